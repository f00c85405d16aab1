"""What an answer says of itself: its bound on the value, closed slots, and sampled StatsD lines."""

import numpy as np
import pytest

from midstream.client import Client
from midstream.sketches.registry import ALGORITHMS
from tests.support.servers import ok
from tests.support.truth import TAILS, TRACES, assert_within_bounds, read_trace


def statsd(api, *lines):
    return ok(api.post("/v1/statsd", content="\n".join(lines)))


def test_only_quantiles_from_kll_have_a_value_bound(api, rng):
    api.create("h", algorithm="log-histogram")
    for name in ("t", "h"):
        ok(api.push(name, rng.lognormal(size=5000)))
    point = api.ask("t", "history", window="1m")["points"][-1]
    for answer in (api.ask("t"), api.ask("t", "quantiles"), api.ask("t", by="a")["groups"][0], point):
        assert 0.005 < answer["guarantee"]["value_epsilon"] <= 0.0055
    for answer in (api.ask("h"), api.ask("t", "count"), api.ask("t", "rank", value=1)):
        assert answer["guarantee"].keys() == {"error", "epsilon", "delta", "assumes"}
    with Client(api.url) as client:
        assert client.median("t").guarantee.value_epsilon == point["guarantee"]["value_epsilon"]


@pytest.mark.parametrize("source", ["heavy tail", *TRACES])
def test_tails_stay_sharp_as_slots_close_and_age(api, clock, rng, source):
    values = rng.pareto(0.7, 30_000) if source == "heavy tail" else [value for value, _ in read_trace(source)]
    api.create("t", window={"keep": "2m"})
    batches = np.array_split(values, 4)
    for minute, batch in enumerate(batches):
        ok(api.push("t", batch[:100], labels={"host": "thin"}))
        ok(api.push("t", batch[100:], labels={"host": "fat"}))
        for seconds in (0, 60):
            clock.advance(seconds)
            api.maintain()
            lifetime = api.ask("t", "quantiles", q=TAILS, delta=1e-6)
            assert_within_bounds(lifetime, np.concatenate(batches[: minute + 1]))
            assert lifetime["guarantee"]["value_epsilon"] <= 0.0055
    assert_within_bounds(api.ask("t", "quantiles", q=TAILS, delta=1e-6, window="2m"), np.concatenate(batches[2:]))


@pytest.mark.parametrize("count", [1000, 1001, 3000, 60_000])
def test_a_slot_shrinks_when_it_closes_and_not_before(api, clock, rng, count):
    """The longest is folded at once on Redis, so that no log is left to bring its page to the sweep."""
    values = rng.lognormal(size=count)
    ok(api.push("t", values))
    clock.advance(59)
    api.maintain()
    assert (api.ask("t")["guarantee"]["epsilon"] == 0) == (count <= 3000)
    before = api.ask("t")["guarantee"]["epsilon"]
    clock.advance(16)
    api.maintain()
    answer = api.ask("t", "quantiles", q=TAILS)
    assert_within_bounds(answer, values)
    assert (answer["guarantee"]["epsilon"] > before) == (count > 1000)
    assert api.describe("t")["bytes"] <= (8100 if count == 1000 else 7600)
    clock.advance(60)
    api.maintain()
    assert api.ask("t", "quantiles", q=TAILS) == answer


def test_sampled_counts_are_rounded_once_for_each_series(api):
    api.create("n", algorithm="exact")
    for _ in range(5):
        statsd(api, *["n:1|c|@0.4", "n:0.25|c|#a:b"] * 100)
    groups = api.ask("n", "count", by="a")["groups"]
    assert [(group["count"], group["guarantee"]["sampled"]) for group in groups] == [(5 * 250, True), (5 * 25, True)]


def test_sampled_values_are_within_one_rank_in_any_order(api, rng):
    counts = set()
    for run in range(25):
        statsd(api, *[f"t{run}:{value}|ms|@0.7" for value in rng.permutation(np.arange(1, 102))])
        answer = api.ask(f"t{run}")
        assert (abs(answer["median"] - 51) <= 1, answer["guarantee"]["sampled"]) == (True, True)
        counts.add(answer["count"])
    assert counts <= {144, 145}


@pytest.mark.parametrize("algorithm", [name for name, cls in ALGORITHMS.items() if cls._mergeable])
def test_sampled_goes_with_the_data_through_slots_and_lifetimes(api, clock, algorithm):
    api.create("t", algorithm=algorithm, window={"keep": "2m"})
    kind, question = ("c", "count") if ALGORITHMS[algorithm].kind == "counter" else ("ms", "quantiles")

    def sampled(**parameters):
        return api.ask("t", question, **parameters)["guarantee"].get("sampled", False)

    statsd(api, f"t:1|{kind}|@0.5|#host:a")
    statsd(api, f"t:1|{kind}|@1|#host:b", f"t:2|{kind}|#host:a", f"other:1|{kind}|@0.5")
    for _ in range(2):
        assert (sampled(), sampled(window="2m"), sampled(label="host=b")) == (True, True, False)
        clock.advance(60)
        api.maintain()
    clock.advance(120)
    statsd(api, f"t:1|{kind}|#host:a")
    api.maintain()
    assert (sampled(), sampled(window="1m"), sampled(label="host=b")) == (True, False, False)
    with Client(api.url) as client:
        assert client.count("t").guarantee.sampled is True
