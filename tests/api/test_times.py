"""Writes with a time or an age, and reads between two times."""

from datetime import datetime

import numpy as np
import pytest

from midstream.model.errors import Refusal
from midstream.model.times import parse_time
from tests.support.histograms import ACCEPT
from tests.support.servers import START, ok, refused
from tests.support.truth import assert_within_bounds

T = START // 1000
VALUES = "/v1/sketches/t/values"


def counts(api, name="t", **params):
    """Of the slots that have any, by their minutes from the start."""
    points = api.ask(name, "history", **params)["points"]
    return {minutes(one["from"]): one["count"] for one in points if one["count"]}


def minutes(text):
    return (datetime.fromisoformat(text).timestamp() - T) / 60


def covered(answer):
    return minutes(answer["window"]["from"]), minutes(answer["window"]["to"]), answer["count"]


@pytest.mark.parametrize(
    ("given", "after"),
    [
        (T, 0),
        (T + 0.007, 7),
        (T + 59.9999, 59_999),
        (f"{T}.5", 500),
        ("1.7977608e9", 0),
        ("2026-12-20T10:00:00Z", 0),
        ("2026-12-20t10:00:01.9999999z", 1999),
        ("2026-12-20 11:30:00.25+01:30", 250),
        ("2026-12-20T11:00:00 01:00", 0),
        ("2026-12-20T05:00:60-05:00", 59_000),
        ("0001-01-01T00:00:00+01:00", -START),
        (-5, -START),
    ],
)
def test_spellings_of_a_time(given, after):
    assert parse_time(given, "time") == START + after


@pytest.mark.parametrize(
    "given", ["2026-12-20T10:00:00", "2026-12-20", "2026-02-30T10:00:00Z", "now", "", "1e999", "１", True, [1], np.nan]
)
def test_what_is_no_time(given):
    with pytest.raises(Refusal, match="time is"):
        parse_time(given, "time")


def test_every_input_goes_into_the_slot_of_its_time_or_age(api):
    text, age = {"Content-Type": "text/plain"}, {"Midstream-Age": "312.5"}
    api.create("c", algorithm="exact")
    ok(api.push("t", [1], time=T - 1))
    ok(api.push("t", [1, 2], time="2026-12-20T09:58:00Z", weights=[1, 2]))
    ok(api.post(VALUES, params={"time": T - 180}, content="1\n2", headers=text | age))
    ok(api.post(f"{VALUES}?time=2026-12-20T10:56:00+01:00", json=[1]))
    ok(api.post(f"/v1/statsd?time={T - 300}", content="t:1:2|ms\nc:5|c"))
    ok(api.post("/v1/statsd", content="t:1|ms", headers=age))
    ok(api.post(VALUES, content=np.zeros(2).tobytes(), headers={"Content-Type": "application/octet-stream"} | age))
    ok(api.add("c", 7, time=T - 61))
    items = [{"values": [5], "time": T - 600}, {"values": [6, 7], "weights": [2, 3]}, {"values": [8], "time": T + 3600}]
    reply = api.ingest(*[{"name": "t", **item} for item in items], {"name": "c", "by": 9, "time": None}, age=420)
    assert ok(reply) == {"accepted": 5, "duplicate": False}
    assert counts(api) == {-10: 1, -7: 5, -6: 3, -5: 2, -4: 1, -3: 2, -2: 3, -1: 1, 0: 1}
    assert counts(api, "c") == {-7: 9, -5: 5, -2: 7}
    assert (api.ask("t", to=T - 360, **{"from": T - 420})["median"], api.count("t"), api.count("c")) == (7, 19, 21)


@pytest.mark.parametrize("config", [{}, {"algorithm": "exact"}], ids=["kll", "counter"])
def test_a_late_write_is_in_the_lifetime_alone_and_a_retry_gets_the_first_reply(api, clock, config):
    api.create("t", window={"keep": "5m"}, **config)
    one = {"name": "t"} | ({"by": 2} if config else {"values": [1, 2]})
    items, each = [one | {"time": time} for time in (T - 300, T - 301, 0)] + [one], 1 if config else 2
    assert ok(api.ingest(*items, key="k", age=301)) == {"accepted": 4 * each, "duplicate": False, "late": 3 * each}
    ok(api.patch("/v1/sketches/t", json={"window": {"keep": "1h"}}))
    assert (counts(api), api.count("t")) == ({-5: 2}, 8)
    clock.advance(120)
    api.maintain()
    assert ok(api.ingest(*items, key="k", age=1)) == {"accepted": 4 * each, "duplicate": True, "late": 3 * each}
    refused(api.ingest(*items[:3], one | {"time": T}, key="k"), 409, "key_conflict")
    assert ok(api.ingest(one | {"time": T - 400}))["late"] == each  # Its slot has gone, though `keep` now reaches it.
    assert (counts(api), api.count("t")) == ({-5: 2}, 10)


def test_late_lines_are_counted_as_accepted_ones_are_and_a_sketch_without_slots_has_none(api):
    api.create("whole", window=None)
    reply = api.post("/v1/statsd", content="c:1|c\nc:1|c\nt:1:2|ms\nwhole:1|ms", headers={"Midstream-Age": "1e9"})
    assert ok(reply) == {"accepted": 5, "duplicate": False, "late": 4}
    assert ok(api.push("whole", [1], time=0)) == {"accepted": 1, "duplicate": False}
    assert (api.count("whole"), api.count("t"), api.count("t", window="1h")) == (2, 2, 0)


def test_a_bad_time_refuses_the_whole_request(api):
    good = {"name": "t", "values": [1], "time": T}
    refused(api.push("t", [1], time=START), 422, "invalid", "milliseconds")
    refused(api.add("c", 1, time=T + 3601), 422, "invalid", "milliseconds")
    refused(api.post(f"/v1/statsd?time={START}", content="t:1|ms"), 422, "invalid", "milliseconds")
    refused(api.ingest(good, good | {"name": "u", "time": 10**30}), 422, "invalid", "items[1]", "milliseconds")
    refused(api.ingest(good, good | {"time": "yesterday"}), 422, "invalid", "items[1]", "RFC 3339")
    refused(api.post(f"{VALUES}?time={T - 1}", json={"values": [1], "time": T}), 422, "invalid", "URL")
    refused(api.post(VALUES, content='{"values":[1],"time":1,"time":2}'), 422, "invalid", "twice")
    for age in ("-1", "5m", "nan", ""):
        refused(api.post(VALUES, json=[1], headers={"Midstream-Age": age}), 422, "invalid", "Midstream-Age")
    assert ok(api.get("/v1/sketches"))["sketches"] == []
    ok(api.ingest(good))
    refused(api.ingest(good, good | {"time": START}), 422, "invalid", "items[1]")
    assert api.count("t") == 1


def test_a_keep_that_is_raised_before_anything_has_aged_takes_a_backfill(api, clock):
    ok(api.push("t", [1]))
    clock.advance(60)
    api.maintain()
    ok(api.patch("/v1/sketches/t", json={"window": {"keep": "24h"}}))
    assert "late" not in ok(api.push("t", [1], time=T - 7200))
    assert counts(api) == {-120: 1, 0: 1}


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_a_late_write_does_not_put_off_the_ageing_of_other_series(api, rng):
    ok(api.ingest(*[{"name": "t", "values": rng.random(900).tolist(), "time": T - 60 * n} for n in range(40)]))
    api.maintain()
    ok(api.patch("/v1/sketches/t", json={"window": {"keep": "1m"}}))
    assert ok(api.push("t", [1], time=0, labels={"a": "b"}))["late"] == 1
    api.maintain()
    assert api.describe("t")["bytes"] < 50_000


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_late_writes_are_held_to_the_cap_on_memory_before_upkeep_has_run(serve, clock, rng):
    api = serve(max_memory_bytes=10**6)
    ok(api.push("t", [1], time=0))
    api.maintain()
    clock.advance(60)
    items = [{"name": "t", "labels": {"n": str(n)}, "values": rng.random(4000).tolist(), "time": 0} for n in range(140)]
    assert {one["code"] for one in ok(api.ingest(*items))["rejected"]} == {"memory_limit"}


def test_a_series_expires_by_arrival(api, clock):
    api.create("t", expire_after="2m")
    ok(api.push("t", [1], time=T - 600))
    clock.advance(119)
    assert api.count("t") == 1
    clock.advance(1)
    assert api.count("t") == 0


def test_a_span_is_widened_to_slots_and_cut_to_keep(api, clock):
    api.create("t", window={"keep": "10m"})
    clock.advance(30)
    ok(api.ingest(*[{"name": "t", "values": [n], "time": T - 60 * n} for n in range(15)]))

    def between(start, end=None, question="median", **more):
        times = {name: T + seconds for name, seconds in (("from", start), ("to", end)) if seconds is not None}
        return api.ask("t", question, **times, **more)

    for _ in range(2):
        assert covered(between(-300, -120)) == (-5, -2, 3)
        assert covered(between(-299, -119)) == (-5, -1, 4)
        assert covered(between(-60)) == covered(between(-60, 10**6)) == (-1, 0.5, 2)
        assert covered(between(-9000, -480)) == covered(between(None, -480)) == (-10, -8, 2)
        assert covered(between(-9000, -8000)) == (-10, -10, 0)
        assert covered(between(600)) == (0.5, 0.5, 0)
        assert between(-300, -120)["median"] == 4
        assert between(-300, -120, "rank", value=3)["rank"] == 1 / 3
        assert [between(-300, -120, question)["count"] for question in ("quantiles", "count", "histogram")] == [3] * 3
        assert [one["count"] for one in between(-300, -120, "history")["points"]] == [1] * 3
        assert between(-9000, -8000, "history")["points"] == []
        api.maintain()
    api.create("whole", window=None)
    for name, params, code, word in [
        ("t", {"from": T, "window": "5m"}, "invalid", "window"),
        ("t", {"from": T, "to": T}, "invalid", "not after"),
        ("t", {"from": START, "to": START + 1000}, "invalid", "milliseconds"),
        ("t", {"from": T - 60, "to": START}, "invalid", "milliseconds"),
        ("t", {"to": "noon"}, "invalid", "to is"),
        ("t", {"start": T}, "invalid", "start"),
        ("whole", {"from": T}, "unsupported", "lifetime"),
    ]:
        refused(api.get(f"/v1/sketches/{name}/median", params=params), 422, code, word)


def test_steps_are_aligned_to_the_epoch_and_cut_to_the_span(api, clock):
    clock.advance(90)
    ok(api.ingest(*[{"name": "t", "values": [n], "time": T - 60 * n} for n in range(-1, 15)]))
    points = api.ask("t", "history", window="13m", step="5m")["points"]
    found = [(minutes(one["from"]), minutes(one["to"]), one["count"], one["quantiles"][0]["value"]) for one in points]
    assert found == [(-12, -10, 2, 11), (-10, -5, 5, 8), (-5, 0, 5, 3), (0, 1.5, 2, -1)]
    refused(api.get("/v1/sketches/t/history?step=90s"), 422, "invalid", "whole number", "1m")


def test_times_are_the_senders_after_the_clock_has_gone_back(api, clock):
    clock.advance(86_400 + 120)
    ok(api.push("t", [1]))
    clock.now = START
    for _ in range(3):
        api.maintain()
        clock.advance(20)
    clock.now = START + 600_000
    assert ok(api.ingest(*[{"name": "t", "values": [1], "time": T + time} for time in (-600, 250, 310)]))["late"] == 1
    assert counts(api) == {4: 1, 5: 1}
    for _ in range(2):  # On Redis, from the log and then from the cells.
        assert covered(api.ask("t", to=T + 300, **{"from": T + 240})) == (4, 5, 1)
        clock.advance(60)
        api.maintain()
    assert counts(api, step="5m") == {0: 1, 5: 1}


def test_a_closed_slot_stays_small_and_right_under_late_writes(api, clock, rng):
    values = rng.lognormal(size=(9, 4000))
    for row in values:
        ok(api.push("t", row.tolist(), time=T))
        clock.advance(60)
        api.maintain()
    # It has just doubled for the third time, and then had a little more.
    assert api.describe("t")["bytes"] < 28_000
    ok(api.push("t", (more := rng.lognormal(size=40_000)).tolist(), time=T))
    clock.advance(60)
    api.maintain()
    assert api.describe("t")["bytes"] < 9000
    assert_within_bounds(api.ask("t", "quantiles", to=T + 60), np.append(values, more))


def test_a_scrape_of_histograms_sees_late_writes_and_a_series_that_was_made_anew(serve, clock):
    api = serve()

    def scraped():
        return api.get("/metrics/histograms", headers=ACCEPT).content

    def afresh():
        return api.get("/metrics/histograms?schema=8", headers=ACCEPT).content

    def settle():
        for _ in range(3):
            clock.advance(60)
            api.maintain()
            scraped()

    api.create("t", epsilon=0.02)  # Its own grid is no finer than either schema, so both give the same bytes.
    ok(api.push("t", [1, 2]))
    settle()
    ok(api.push("t", [40], time=T))
    assert scraped() == afresh()
    clock.advance(3600)  # So that the other schema's counts are forgotten.
    settle()
    api.delete("/v1/sketches/t")
    api.create("t", epsilon=0.02)
    ok(api.push("t", [500, 600, 700], time=clock.now / 1000 - 600))
    ok(api.push("t", [1]))
    assert api.count("t") == 4  # The three settled values, and one more.
    assert scraped() == afresh()
