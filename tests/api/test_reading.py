import math

import numpy as np
import pytest

from midstream.model.durations import format_time
from tests.support.servers import START, ok, refused
from tests.support.truth import assert_within_bounds


def test_the_shape_of_a_median(api, clock):
    clock.advance(331)
    ok(api.push("t", [4, 3, 2, 1]))
    assert api.ask("t", window="5m") == {
        "name": "t",
        "window": {"from": "2026-12-20T10:00:00Z", "to": "2026-12-20T10:05:31Z"},
        "count": 4,
        "median": 2,
        "lower": 2,
        "upper": 2,
        "guarantee": {"error": "rank", "epsilon": 0, "delta": 0.01, "assumes": "nothing", "value_epsilon": 0},
        "groups": [],
    }
    assert api.ask("t")["window"] is None


def test_quantiles_are_by_decimal_nearest_rank_in_the_order_asked(api):
    ok(api.push("t", range(1, 101)))
    answer = api.ask("t", "quantiles", q=[0.99, 0.55, 0.07, 0.55, 0.551])
    assert [one["value"] for one in answer["quantiles"]] == [99, 55, 7, 55, 56]


def test_rank(api, rng):
    values = rng.normal(size=50_000)
    ok(api.push("t", values))
    ok(api.push("narrow", 1000 + values / 100))
    for name, value in [("t", 0.6), ("narrow", 1000.006)]:
        answer = api.ask(name, "rank", value=value)
        assert answer["lower"] < np.mean(values <= 0.6) < answer["upper"]
    assert answer["upper"] - answer["rank"] == pytest.approx(answer["guarantee"]["epsilon"])
    assert api.ask("t", "rank", value=0.5, label="no=such")["rank"] is None


def test_delta_restates_the_bound_and_reading_changes_nothing(api, rng):
    ok(api.push("t", rng.normal(1000, 0.01, 50_000)))  # All in one bucket, which then narrows no interval.
    usual, strict = api.ask("t"), api.ask("t", delta=1e-9)
    ratio = math.sqrt(math.log(2e9) / math.log(200))
    assert strict["guarantee"]["epsilon"] == pytest.approx(usual["guarantee"]["epsilon"] * ratio)
    assert strict["guarantee"]["delta"] == 1e-9
    assert strict["lower"] < usual["lower"] < usual["median"] == strict["median"] < usual["upper"] < strict["upper"]
    assert api.ask("t") == usual


def test_selectors_and_groups(api):
    for size, labels in [(1, {"dc": "x", "host": "a"}), (2, {"dc": "x", "host": "b"}), (4, {"dc": "y"}), (8, {})]:
        ok(api.push("t", [size] * size, labels=labels))
    for selector, count in [
        (["dc=x"], 3),
        (["dc=x", "dc=y"], 7),
        (["dc=x", "host=b"], 2),
        (["dc=x", "dc=y", "host=a"], 1),
        (["host="], 12),
        (["dc=z"], 0),
    ]:
        assert api.count("t", label=selector) == count
    assert api.ask("t", "labels")["labels"] == [{"name": "dc", "values": 2}, {"name": "host", "values": 2}]
    answer = api.ask("t", by="dc")
    assert (answer["count"], answer["median"]) == (15, 8)
    groups = [(group["labels"], group["median"]) for group in answer["groups"]]
    assert groups == [({}, 8), ({"dc": "x"}, 2), ({"dc": "y"}, 4)]
    assert len(api.ask("t", by=["dc", "host"], label="dc=x")["groups"]) == 2


def test_a_window_takes_every_slot_that_it_overlaps(api, clock):
    ok(api.push("t", [1]))
    ok(api.add("c", 1))
    clock.advance(359.999)
    assert (api.count("t", window="5m"), api.count("c", window="5m")) == (1, 1)
    clock.advance(0.001)
    assert (api.count("t", window="5m"), api.count("c", window="5m")) == (0, 0)
    assert (api.count("t", window="1h"), api.count("c")) == (1, 1)


def test_aged_slots_stay_in_the_lifetime_and_take_no_more_room(api, clock, rng):
    api.create("t", window={"slot": "1m", "keep": "3m"})
    api.create("c", kind="counter", window={"slot": "1m", "keep": "3m"})
    batches = [rng.normal(minute, size=4000) for minute in range(25)]
    for batch in batches:
        clock.advance(60)
        ok(api.push("t", batch))
        ok(api.add("c", 10**6))
        before = api.count("c")
        api.maintain()
        assert api.count("c") == before
    assert_within_bounds(api.ask("t", "quantiles"), np.concatenate(batches))
    assert_within_bounds(api.ask("t", "quantiles", window="3m"), np.concatenate(batches[-4:]))
    assert api.count("c", window="3m") == pytest.approx(4e6, rel=0.01)
    assert api.describe("t")["bytes"] < 5 * 33_000


def test_a_longer_keep_does_not_claim_slots_that_have_left(api, clock):
    api.create("t", window={"keep": "2m"})
    ok(api.push("t", [1]))
    clock.advance(600)
    api.maintain()
    ok(api.patch("/v1/sketches/t", json={"window": {"keep": "1h"}}))
    answer = api.ask("t", window="1h")
    assert (answer["count"], answer["window"]["from"]) == (0, "2026-12-20T10:08:00Z")


def test_a_clock_that_steps_back_loses_nothing(api, clock):
    ok(api.push("t", [1]))
    clock.advance(-7200)
    ok(api.push("t", [2]))
    assert api.count("t", window="1m") == 2
    clock.advance(7260)
    api.maintain()
    assert api.count("t", window="1m") == 2


@pytest.mark.parametrize("algorithm", ["kll", "exact"])
def test_a_clock_that_jumps_a_day_ahead_and_comes_back(api, clock, caplog, algorithm):
    def write(**options):
        return ok(api.push("t", [1], **options) if algorithm == "kll" else api.add("t", 1, **options))

    api.create("t", algorithm=algorithm)
    api.create("right", algorithm=algorithm)
    for step in (0, 86_400, 3 - 86_400, 15, 15):
        clock.advance(step)
        write()
        api.count("t", window="5m")
        api.maintain()
    assert "clock went back 23h59m" in caplog.text
    clock.advance(60)
    write(key="k")
    assert api.ask("t", "count", window="1m")["window"] == api.ask("right", "count", window="1m")["window"]
    assert api.ask("t", "history", window="5m")["points"][0]["from"] == format_time(START)
    clock.advance(120)
    api.maintain()
    assert (api.count("t", window="1m"), api.count("t", window="5m"), api.count("t")) == (0, 1, 6)
    assert write(key="k")["duplicate"] is True
    clock.advance(600)
    assert write(key="k")["duplicate"] is False


def test_history(api, clock):
    for value, pause in [(1, 120), (3, 30)]:
        ok(api.push("t", [value], labels={"host": f"h{value}"}))
        ok(api.add("c", value))
        clock.advance(pause)
    answer = api.ask("t", "history", window="2m", q=[0.5, 1], by="host")
    assert [(point["from"][14:], point["to"][14:], point["count"]) for point in answer["points"]] == [
        ("00:00Z", "01:00Z", 1),
        ("01:00Z", "02:00Z", 0),
        ("02:00Z", "02:30Z", 1),
    ]
    assert [point["quantiles"][1]["value"] for point in answer["points"]] == [1, None, 3]
    assert [[point["count"] for point in group["points"]] for group in answer["groups"]] == [[1, 0, 0], [0, 0, 1]]
    points = api.ask("c", "history")["points"]
    assert (len(points), [point["upper"] for point in points[-3:]]) == (61, [1, 0, 3])


def test_what_cannot_be_answered(serve):
    api = serve(max_points=100)
    api.create("plain", window=None)
    for host in "ab":
        ok(api.push("t", [1], labels={"host": host}))
    for path, status, code in [
        ("none/median", 404, "unknown_sketch"),
        ("t/mean", 404, "not_found"),
        ("t/median?window=2h", 422, "invalid"),
        ("t/median?window=5", 422, "invalid"),
        ("t/median?window=", 422, "invalid"),
        ("t/median?window=1m&window=2m", 422, "invalid"),
        ("t/median?by=a,b", 422, "invalid"),
        ("t/rank", 422, "invalid"),
        ("t/history?by=host", 422, "answer_limit"),
        ("t/values", 405, "method_not_allowed"),
        ("plain/median?window=1m", 422, "unsupported"),
        ("plain/history", 422, "unsupported"),
    ]:
        refused(api.get(f"/v1/sketches/{path}"), status, code)


def test_every_v1_route_refuses_an_unknown_parameter(api):
    ok(api.push("t", [1]))
    paths = {path: methods for path, methods in ok(api.get("/openapi.json"))["paths"].items() if "/v1/" in path}
    assert len(paths) >= 10
    for path, methods in paths.items():
        for method in methods:
            params = {"windw": "5m"} | ({"value": 1} if path.endswith("rank") else {})
            response = api.request(method, path.replace("{name}", "t"), params=params, json={})
            if path in ("/v1/traces", "/v1/metrics"):  # OTLP has its own statuses and errors.
                assert ok(response, 400)["message"].startswith("invalid: 'windw'")
            else:
                refused(response, 422, "invalid", "windw")
