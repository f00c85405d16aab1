"""Exact counts by bucket."""

from itertools import pairwise

import numpy as np
import pytest

from tests.support.old_data import serving_version_1
from tests.support.servers import ok, refused


def assert_counts(answer, values):
    assert answer["count"] == sum(bucket["count"] for bucket in answer["buckets"]) == len(values)
    assert all(one["upper"] <= other["lower"] for one, other in pairwise(answer["buckets"]))
    for bucket in answer["buckets"]:
        near, far = sorted([bucket["lower"], bucket["upper"]], key=abs)
        inside = (values == far) | ((bucket["lower"] < values) & (values < bucket["upper"]))
        assert bucket["count"] == inside.sum() > 0
        assert far == pytest.approx(near * 2 ** (2 ** -answer["schema"]))


@pytest.mark.parametrize(("algorithm", "finest"), [("kll", 7), ("log-histogram", 6)])
def test_counts_are_exact_for_any_window_label_group_and_schema(api, clock, rng, algorithm, finest):
    api.create("t", algorithm=algorithm, window={"keep": "2m"})
    old, new = rng.pareto(0.7, 8000), np.append(rng.normal(size=5000), [0, 0, 1, 2, -2, -4, 1e300])
    ok(api.push("t", old, labels={"host": "a"}))
    clock.advance(300)
    api.maintain()
    ok(api.push("t", new, labels={"host": "b"}))
    for asked, given in [({}, 5), ({"schema": 0}, 0), ({"schema": 8}, finest)]:
        answer = api.ask("t", "histogram", by="host", **asked)
        assert answer["guarantee"] == {"error": "relative", "epsilon": 0, "delta": 0, "assumes": "nothing"}
        for part, values in zip([answer, *answer["groups"]], [np.append(old, new), old, new], strict=True):
            assert part["schema"] == given
            assert_counts(part, values)
    assert_counts(api.ask("t", "histogram", window="1m"), new)
    assert_counts(api.ask("t", "histogram", label="host=a"), old)
    assert_counts(api.ask("t", "histogram", label="host=none"), [])


def test_sampled_lines_count_by_their_weight_and_say_so(api):
    ok(api.post("/v1/statsd", content="t:3|ms|@0.25"))
    answer = api.ask("t", "histogram", schema=0)
    assert (answer["buckets"], answer["guarantee"]["sampled"]) == ([{"lower": 2, "upper": 4, "count": 4}], True)


def test_the_buckets_of_the_whole_and_of_every_group_are_points(serve):
    api = serve(max_points=4)
    for host, values in [("a", [3, 4]), ("b", [5, 7])]:
        ok(api.push("t", values, labels={"host": host}))
    assert len(api.ask("t", "histogram")["buckets"]) == 4
    assert len(api.ask("t", "histogram", by="host", schema=0)["groups"]) == 2
    refused(api.get("/v1/sketches/t/histogram?by=host"), 422, "answer_limit", "4 points", "lower schema=")


def test_refusals(api):
    ok(api.push("t", [1]))
    ok(api.add("c", 1))
    for algorithm in ("sample", "remedian", "munro-paterson"):
        api.create(algorithm, algorithm=algorithm)
        refused(api.get(f"/v1/sketches/{algorithm}/histogram"), 422, "unsupported", algorithm, "kll and log-histogram")
    refused(api.get("/v1/sketches/c/histogram"), 409, "wrong_kind")
    for query in ("schema=9", "schema=-1", "schema=1.5", "schema=1&schema=2", "scale=1"):
        refused(api.get(f"/v1/sketches/t/histogram?{query}"), 422, "invalid", query.partition("=")[0])


def test_data_without_counts_is_refused_and_a_later_window_is_not(tmp_path):
    with serving_version_1(tmp_path) as (api, clock):
        clock.advance(180)
        ok(api.push("kll", [1, 2]))
        refused(api.get("/v1/sketches/kll/histogram"), 422, "unsupported", "no bucket counts", "window=")
        assert_counts(api.ask("kll", "histogram", window="1m"), np.array([1, 2]))
