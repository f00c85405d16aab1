"""What goes through `dump` and `restore` comes out the same."""

import json
import shutil

import numpy as np
import pytest

from midstream.cli.backups import restoring
from midstream.model.limits import Limits
from midstream.sketches.registry import ALGORITHMS
from midstream.stores import transfers
from tests.process.test_snapshot import FIXTURES, serving
from tests.support.backups import (
    SLOT,
    answers,
    before_each,
    command,
    fail,
    in_memory,
    names,
    series,
    snapshot,
    succeed,
    table,
)
from tests.support.redis_servers import replica
from tests.support.released import assert_whole, populate
from tests.support.servers import ok


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(transfers, "PIECE_BYTES", 1)


def move(source, target, folder):
    succeed("dump", folder / "file", source)
    succeed("restore", folder / "file", target)


def test_every_algorithm_goes_from_memory_to_redis_and_back(tmp_path, clock, redis_server, rng):
    with in_memory(clock) as first, replica(redis_server.url, clock) as second, in_memory(clock) as third:
        populate(first, clock, ALGORITHMS)
        ok(first.post("/v1/statsd", content="sampled:5|ms|@0.5\nsampled_events:5|c|@0.5"))
        ok(first.push("huge", [1e308, 1e308]))
        first.create("empty")
        first.create("no_window", window=None)
        ok(first.push("no_window", rng.normal(size=9000), labels={"host": "a"}))
        assert first.ask("sampled")["guarantee"]["sampled"]
        move(first, second, tmp_path)
        assert answers(second) == answers(first)
        # These are still in Redis's logs when they are dumped.
        for name, cls in ALGORITHMS.items():
            labels = {"host": "a"} if cls._mergeable else {}
            many = rng.normal(size=500)
            ok(
                second.add(name, 10**7, labels=labels)
                if cls.kind == "counter"
                else second.push(name, many, labels=labels)
            )
        move(second, third, tmp_path)
        assert answers(third) == answers(second) != answers(first)
        with serving(tmp_path / "file", clock) as fourth:
            assert answers(fourth) == answers(second)


@pytest.mark.parametrize("version", [1, 2])
def test_the_snapshot_of_each_release_is_restored_with_its_idempotency_keys(api, clock, version):
    expected = json.loads((FIXTURES / f"snapshot-v{version}.json").read_text())
    clock.now = expected["now"]
    succeed("restore", FIXTURES / f"snapshot-v{version}.bin", api)
    assert_whole(api, expected["answers"])


def test_a_restored_key_repeats_what_was_rejected_and_then_expires(api, tmp_path, clock):
    items = [{"name": "t", "labels": {"host": host}, "values": [1], "time": 1_700_000_000} for host in "ab"]
    with serving(tmp_path / "file", clock, Limits(max_series=1)) as old:
        assert len(ok(old.ingest(*items, key="k"))["rejected"]) == 1
    succeed("restore", tmp_path / "file", api)
    again = ok(api.ingest(*items, key="k"))
    assert (again["duplicate"], again["late"], [one["index"] for one in again["rejected"]]) == (True, 1, [1])
    clock.advance(601)
    assert ok(api.ingest(*items, key="k")) == {"accepted": 2, "duplicate": False, "late": 2}


def test_a_series_and_even_a_slot_may_be_larger_than_a_body(serve, tmp_path, clock, rng):
    with in_memory(clock) as source:
        for _ in range(3):
            clock.advance(60)
            ok(source.push("t", rng.normal(size=1000), labels={"host": "a"}))
        ok(source.ingest(*[{"name": "t", "labels": {"host": str(n)}, "values": [n]} for n in range(150)]))
        move(source, target := serve(max_body_bytes=3000), tmp_path)
        assert answers(target) == answers(source)


def test_a_restored_sketch_of_many_steps_and_pages_goes_on_as_any_other(api, tmp_path, clock, monkeypatch):
    slots = range(SLOT - 19, SLOT + 1)
    own = [series(str(n), slots[n % 3 :: 1 + n % 2], [n, n + 1]) for n in range(130)]
    shutil.copy(snapshot(tmp_path / "file", table(*own)), tmp_path / "twin")
    monkeypatch.setattr(restoring, "_PIECE_BYTES", 100_000)
    succeed("restore", tmp_path / "file", api)
    with serving(tmp_path / "twin", clock) as twin:
        assert api.describe("t") == twin.describe("t")
        for one in (api, twin):
            assert one.delete("/v1/sketches/t", params={"label": "host=70"}).status_code == 204
            ok(one.ingest(*[{"name": "t", "labels": {"host": str(n)}, "values": [7]} for n in range(120, 200)]))
        clock.advance(50 * 60)
        for one in (api, twin):
            one.maintain()
        assert answers(api) == answers(twin)
        assert api.describe("t") == twin.describe("t")


def test_a_slot_that_was_open_is_closed_when_it_ends(serve, tmp_path, clock, rng):
    source = serve()
    ok(source.push("t", rng.normal(size=3000)))
    succeed("dump", tmp_path / "file", source)
    source.delete("/v1/sketches/t")
    succeed("restore", tmp_path / "file", source)
    assert source.ask("t")["guarantee"]["epsilon"] == 0
    clock.advance(60)
    source.maintain()
    assert source.describe("t")["bytes"] < 12_000


def again(api, folder):
    """Through a file, back into the same service."""
    succeed("dump", folder / "file", api)
    api.delete("/v1/sketches/t")
    succeed("restore", folder / "file", api)


def test_writes_into_past_slots_are_kept(api, tmp_path, clock):
    for folded in (True, False):
        for age in (0, 600, 7200):
            ok(api.push("t", [age], time=clock.now // 1000 - age))
        if folded:
            clock.advance(60)
            api.maintain()
    before = answers(api)
    again(api, tmp_path)
    assert answers(api) == before
    assert (api.count("t"), api.count("t", window="1h")) == (6, 4)


def test_a_sketch_at_its_caps_comes_back_with_its_overflow_series(serve, tmp_path):
    api = serve(max_series=2, max_total_series=2)
    api.create("t", labels={"overflow": True, "drop": ["pod"]}, export={"by": ["host"]})
    ok(api.ingest(*[{"name": "t", "labels": {"host": host}, "values": [1]} for host in "abcd"]))
    before = answers(api)
    again(api, tmp_path)
    assert (answers(api), api.describe("t")["series"]) == (before, 3)


def test_a_full_store_comes_back_with_each_sketchs_overflow_series_and_no_more(tmp_path, clock):
    with in_memory(clock, max_total_series=4) as full, in_memory(clock, max_total_series=4) as same:
        for host in "abc":
            for name in "tu":
                full.put(f"/v1/sketches/{name}", json={"labels": {"overflow": True}})
                ok(full.push(name, [1], labels={"host": host}))
        ok(full.patch("/v1/sketches/u", json={"labels": {"overflow": False}}))
        move(full, same, tmp_path)
        assert (answers(same), same.store.census().series) == (answers(full), 6)
    with in_memory(clock, max_total_series=3) as smaller:
        fail(command("restore", tmp_path / "file", smaller), "u was not restored", "--max-total-series")


def test_a_series_still_expires_by_its_last_write(api, tmp_path, clock):
    api.create("t", expire_after="10m")
    for host in "abc":
        ok(api.push("t", [1], labels={"host": host}))
        clock.advance(240)
    again(api, tmp_path)
    for seconds, count in ((119, 2), (1, 1), (239, 1), (1, 0)):
        clock.advance(seconds)
        assert api.count("t") == api.describe("t")["series"] == count


def test_slots_that_have_aged_stay_out_of_a_longer_window(api, tmp_path, clock):
    api.create("t", window={"keep": "2m"})
    ok(api.push("t", [1]))
    clock.advance(300)
    api.maintain()
    ok(api.patch("/v1/sketches/t", json={"window": {"keep": "1h"}}))
    again(api, tmp_path)
    assert api.ask("t", window="1h")["window"]["from"] == "2026-12-20T10:03:00Z"


def test_the_lead_on_a_clock_that_went_back_is_kept(api, tmp_path, clock):
    ok(api.push("t", [1]))
    for step in (-86_400, 30):
        clock.advance(step)
        api.maintain()
    ok(api.push("t", [2]))
    before = api.ask("t", window="5m")
    again(api, tmp_path)
    assert (api.ask("t", window="5m"), before["count"]) == (before, 1)


def test_writes_and_ageing_during_a_dump_lose_and_double_nothing(api, tmp_path, clock, monkeypatch, small_pieces):
    hosts = [str(n) for n in range(6)]
    api.create("t", window={"keep": "3m"})
    api.create("u", algorithm="exact", window={"keep": "3m"})
    minutes, taken = [], {"t": [], "u": []}

    def pass_a_minute(_, name=None, cursor=None):
        clock.advance(60)
        api.maintain()
        minutes.append(len(minutes))
        ok(api.ingest(*[{"name": "t", "labels": {"host": host}, "values": [minutes[-1]]} for host in hosts]))
        ok(api.ingest(*[{"name": "u", "labels": {"host": host}, "by": 1} for host in hosts]))
        taken.get(name, []).append(len(minutes))

    for number in range(4):
        pass_a_minute(number)
    with before_each(monkeypatch, "dump", pass_a_minute):
        succeed("dump", tmp_path / "file", api)
    with in_memory(clock) as target:
        succeed("restore", tmp_path / "file", target)
        ok(target.patch("/v1/sketches/u", json={"window": {"keep": "1h"}}))
        target.maintain()
        for name, counts in taken.items():
            assert [group["count"] for group in target.ask(name, "count", by="host")["groups"]] == counts
        ranks = [target.ask("t", "rank", label="host=5", value=minute)["rank"] for minute in range(10)]
        assert ranks == pytest.approx(np.arange(1, 11) / 10)
        # The last series had lost these slots by the time that it was taken, so no window may claim them.
        assert target.ask("u", "count", window="1h")["window"]["from"] == "2026-12-20T10:13:00Z"


def test_deletes_during_a_dump(api, tmp_path, clock, monkeypatch, small_pieces):
    for name in ("anew", "gone", "moved"):
        ok(api.ingest(*[{"name": name, "labels": {"host": host}, "values": [1]} for host in "abc"]))
    done = set()

    def meddle(_, name, cursor):
        if cursor and name not in done:
            done.add(name)
            api.delete(f"/v1/sketches/{name}", params={"label": "host=a"} if name == "moved" else {})
            for host in {"anew": "xy", "gone": "", "moved": "da"}[name]:
                ok(api.push(name, [5, 5], labels={"host": host}))

    with before_each(monkeypatch, "dump", meddle), in_memory(clock) as target:
        move(api, target, tmp_path)
        assert names(target) == ["anew", "moved"]
        assert target.ask("anew", by="host") == api.ask("anew", by="host")
        assert [target.count("moved", label=f"host={host}") for host in "abc"] == [1, 1, 1]


def test_restored_counters_draw_coins_of_their_own(api, tmp_path):
    """Across series, and across two restores of one file."""
    items = [{"name": "t", "labels": {"host": str(n)}, "by": 1} for n in range(70)]
    ok(api.ingest(*items))
    succeed("dump", tmp_path / "file", api)
    counts = []
    for _ in range(2):
        api.delete("/v1/sketches/t")
        succeed("restore", tmp_path / "file", api)
        ok(api.ingest(*[item | {"by": 10**12} for item in items]))
        counts += [group["count"] for group in api.ask("t", "count", by="host")["groups"]]
    assert len(set(counts)) > 100
