"""Every algorithm and method over HTTP, and the planner."""

import json

import numpy as np
import pytest

from midstream.selection.methods import METHODS
from midstream.sketches.registry import ALGORITHMS
from tests.support.scrapes import Scrape
from tests.support.servers import ok, refused, run_midstream
from tests.support.truth import assert_within_bounds, exact_quantile

COUNTERS = [name for name, cls in ALGORITHMS.items() if cls.kind == "counter"]


@pytest.mark.parametrize("algorithm", ["sample", "log-histogram"])
def test_windows_unions_weights_and_ageing(api, clock, rng, algorithm):
    api.create("t", algorithm=algorithm, epsilon=0.03, window={"keep": "2m"})
    batches = [rng.lognormal(minute / 4, size=4000) for minute in range(6)]
    for minute, batch in enumerate(batches):
        clock.advance(60)
        ok(api.push("t", batch, labels={"host": "ab"[minute % 2]}))
        ok(api.push("t", batch, weights=[2] * len(batch)))
        api.maintain()
    for window, values in [({}, batches), ({"window": "2m"}, batches[-3:])]:
        answer, values = api.ask("t", "quantiles", **window), np.sort(np.repeat(values, 3))
        assert 0 < answer["guarantee"]["epsilon"] <= 0.03
        if algorithm == "sample":
            assert_within_bounds(answer, values)
        for one in answer["quantiles"] if algorithm == "log-histogram" else []:
            assert one["value"] == pytest.approx(exact_quantile(values, one["q"]), rel=answer["guarantee"]["epsilon"])
        rank = api.ask("t", "rank", value=2, **window)
        assert rank["lower"] <= np.mean(values <= 2) <= rank["upper"]
    assert Scrape(api)("midstream_merged_values", sketch="t", q="0.5") == answer["quantiles"][0]["value"]


@pytest.mark.parametrize("algorithm", ["remedian", "munro-paterson"])
def test_the_median_only_algorithms(api, rng, algorithm):
    created = api.create("t", algorithm=algorithm)
    assert (created["window"], created["export"]) == (
        None,
        {"quantiles": [0.5], "window": None, "by": [], "series": True},
    )
    assert api.ask("t")["median"] is None
    values = rng.normal(size=30_000)
    for batch in np.split(values, 30):
        ok(api.push("t", batch, labels={"host": "a"}))
    answer = api.ask("t", "quantiles", q=0.5)
    assert_within_bounds(answer, values)
    assert answer["guarantee"]["assumes"] == ("random_order" if algorithm == "remedian" else "nothing")
    assert ("worst_case_epsilon" in answer["guarantee"]) == (algorithm == "remedian")
    for question in ("quantiles?q=0.9", "rank?value=1", "median?window=5m", "history"):
        refused(api.get(f"/v1/sketches/t/{question}"), 422, "unsupported", "kll")
    refused(api.push("t", [1], weights=[2]), 422, "unsupported", "kll")
    for config in ({"window": {}}, {"export": {"quantiles": [0.9]}}, {"epsilon": 0.1}):
        refused(api.put("/v1/sketches/u", json={"algorithm": algorithm, **config}), 422, "unsupported", "kll")
    ok(api.push("t", [1], labels={"host": "b"}))
    refused(api.get("/v1/sketches/t/median"), 422, "unsupported", "label=", "kll")
    assert api.ask("t", label="host=b")["median"] == 1
    assert api.count("t") == 30_001
    assert Scrape(api)("midstream_values", sketch="t", host="b", quantile="0.5") == 1


@pytest.mark.parametrize("algorithm", COUNTERS)
def test_counters_sum_over_series_and_slots(api, clock, algorithm):
    api.create("c", algorithm=algorithm)
    assert api.count("c") == 0
    for step in range(40):
        ok(api.add("c", 10**12, labels={"host": "ab"[step % 2]}))
        clock.advance(15)
    for params, truth in [({}, 40e12), ({"window": "2m"}, 8e12), ({"label": "host=a"}, 20e12)]:
        answer = api.ask("c", "count", **params)
        assert answer["lower"] <= truth <= (answer["upper"] or np.inf)
        assert (answer["upper"] is None) == (algorithm == "morris-classic")


def test_fields_that_an_algorithm_cannot_honour(api):
    for config, word in [
        ({"base": 5}, "remedian"),
        ({"algorithm": "log-histogram", "delta": 0.1}, "delta"),
        ({"algorithm": "morris-classic", "epsilon": 0.1}, "morris-plus"),
        ({"algorithm": "sample", "expected_count": 5}, "munro-paterson"),
    ]:
        refused(api.put("/v1/sketches/t", json=config), 422, "unsupported", word)
    refused(api.put("/v1/sketches/t", json={"algorithm": "remedian", "base": 4}), 422, "invalid", "odd")
    for algorithm, cls in ALGORITHMS.items():
        for epsilon in (1e-9, 5e-324) if "epsilon" in cls._defaults else ():
            refused(api.put("/v1/sketches/t", json={"algorithm": algorithm, "epsilon": epsilon}), 422, "invalid")


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
class TestStateless:
    def test_the_median_of_posted_values(self, api, rng):
        ok(api.push("t", [1]))
        values = rng.permutation(50_001).astype(float)
        for method in METHODS:
            headers = {"Content-Type": "application/octet-stream"}
            answer = ok(api.post(f"/v1/median?method={method}&delta=1e-9", content=values.tobytes(), headers=headers))
            assert answer.keys() - {"method"} == api.ask("t").keys()
            assert (answer["count"], answer["lower"] <= 25_000 <= answer["upper"]) == (50_001, True)
            assert ok(api.post(f"/v1/median?method={method}", json={"values": [4, 3, 2, 1]}))["median"] == 2
        assert ok(api.post("/v1/median", json=[]))["median"] is None
        refused(api.post("/v1/median?method=mean", json=[1]), 422, "invalid", "sentinel")
        refused(api.post("/v1/median?size=5", json=[1]), 422, "unsupported", "sample")
        refused(api.post("/v1/median", json={"values": [1], "weights": [2]}), 422, "unsupported", "kll")
        refused(api.post("/v1/median", content="[1, NaN]"), 422, "invalid", "values[1]")
        assert len(ok(api.get("/v1/sketches"))["sketches"]) == 1

    @pytest.mark.parametrize("kind", ["quantile", "counter"])
    def test_each_plan_can_be_created_and_is_kept(self, api, kind, rng):
        answer = ok(api.get("/v1/plan", params={"kind": kind, "epsilon": 0.02, "delta": 0.05, "count": 100_000}))
        assert [one["algorithm"] for one in answer["plans"]] == [
            name for name in ALGORITHMS if ALGORITHMS[name].kind == kind
        ]
        for one in answer["plans"]:
            api.create(name := one["algorithm"], **one["config"])
            ok(api.add(name, 100_000) if kind == "counter" else api.push(name, rng.lognormal(size=100_000)))
            achieved = api.ask(name, "count" if kind == "counter" else "median")["guarantee"]["epsilon"]
            assert achieved <= one["guarantee"]["epsilon"]
            assert one["meets"] == (name not in ("munro-paterson", "morris-classic"))
            assert achieved <= 0.02 or not one["meets"]
            assert api.describe(name)["bytes"] <= one["bytes"] * (2 if kind == "counter" else 1)

    def test_the_papers_sizes_and_the_command(self, api):
        answer = ok(api.get("/v1/plan?epsilon=0.01&delta=0.01"))
        assert [(one["size"], one["ours"]) for one in answer["papers"][:2]] == [(370_883, 26_492), (158_950, 26_492)]
        assert json.loads(run_midstream("plan", "--epsilon", 0.01, "--delta", 0.01, "--json").stdout) == answer
        assert "Pick kll" in run_midstream("plan", "--count", "1e9").stdout
        refused(api.get("/v1/plan?epsilon=1e-9"), 422, "invalid", "epsilon")
