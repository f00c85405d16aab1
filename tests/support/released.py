"""A little of everything that a store holds, for checking that it opens whole after a restart or an upgrade."""

import numpy as np
import pytest

from midstream.sketches.registry import ALGORITHMS
from tests.support.servers import ok

KEYED = {"values": [1.5, 2.5], "weights": [3, 1], "labels": {"host": 'é"\n'}}


def populate(api, clock, algorithms):
    rng = np.random.default_rng(7)
    for name in algorithms:
        cls = ALGORITHMS[name]
        loose = {"epsilon": 0.2} if "epsilon" in cls._defaults else {}
        window = {"window": {"keep": "2m"}} if cls._mergeable else {}
        api.create(name, algorithm=name, expire_after="1d", **loose, **window)
    for minute in range(5):
        clock.advance(60)
        api.maintain()
        for name in algorithms:
            labels = {"host": "ab"[minute % 2]} if ALGORITHMS[name]._mergeable else {}
            if ALGORITHMS[name].kind == "counter":
                ok(api.add(name, 10**6, labels=labels))
            else:
                ok(api.push(name, rng.normal(size=100), labels=labels))
    ok(api.push("keyed", key="k", **KEYED))


def observe(api):
    answers = {}
    for sketch in ok(api.get("/v1/sketches"))["sketches"]:
        name, question = sketch["name"], "count" if sketch["kind"] == "counter" else "median"
        del sketch["bytes"]
        answers[name] = [sketch, api.ask(name, question, by="host")]
        if sketch["window"]:
            answers[name].append(api.ask(name, "history", window="2m"))
    return answers


def assert_whole(api, answers):
    assert_holds(observe(api), answers)
    assert ok(api.push("keyed", key="k", **KEYED))["duplicate"] is True


def assert_holds(found, expected):
    """Equal, but for fields that have been added since, and for the last digits of another machine's logarithm."""
    if isinstance(expected, dict):
        for name in expected:
            assert_holds(found[name], expected[name])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-9) if isinstance(expected, float) else expected)
