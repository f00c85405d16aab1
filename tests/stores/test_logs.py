"""Writes wait in a log on both stores. No reader may be able to tell."""

import asyncio
import tracemalloc
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from midstream.model.config import make_config
from midstream.model.limits import Limits
from midstream.model.writes import make_blocks, pack
from midstream.stores import memory
from midstream.stores.memory import MemoryStore
from midstream.stores.snapshot import SnapshotStore
from tests.support.fleet import Model, fleet_items
from tests.support.scrapes import Scrape
from tests.support.servers import ok


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("config", [{}, {"algorithm": "exact"}, {"window": None}], ids=["kll", "counter", "no window"])
def test_every_answer_is_that_of_a_list_of_the_writes(serve, clock, config, seed):
    api = serve(max_series=150)
    Model([api], clock, config, max_series=150).wander(np.random.default_rng(seed), steps=120)


def test_a_deleted_series_leaves_nothing_to_the_next_one(api):
    ok(api.ingest(*[{"name": "t", "labels": {"host": host}, "values": [1, 1]} for host in "ab"]))
    api.delete("/v1/sketches/t?label=host=a")
    ok(api.ingest(*[{"name": "t", "labels": {"host": host}, "values": [2]} for host in "ca"]))
    groups = api.ask("t", by="host")["groups"]
    assert [(group["labels"]["host"], group["count"], group["median"]) for group in groups] == [
        ("a", 1, 2),
        ("b", 2, 1),
        ("c", 1, 2),
    ]


def test_a_series_keeps_the_order_of_its_values(api, rng):
    """The remedian's answer depends on it."""
    values = rng.normal(size=(3, 999))
    for name in ("mixed", "alone"):
        api.create(name, algorithm="remedian", base=3)
    for length, part in zip((3, 111), np.split(values, [333], axis=1), strict=True):
        for start in range(0, part.shape[1], length):
            rows = part[:, start : start + length].tolist()
            ok(api.ingest(*[{"name": "mixed", "labels": {"n": str(n)}, "values": rows[n]} for n in (2, 0, 1)]))
        api.count("mixed")
    for n, row in enumerate(values):
        ok(api.push("alone", row, labels={"n": str(n)}))
        assert api.ask("mixed", label=f"n={n}")["median"] == api.ask("alone", label=f"n={n}")["median"]


def test_increments_whose_sum_passes_64_bits(api):
    api.create("c", algorithm="exact")
    for _ in range(2):
        ok(api.ingest(*[{"name": name, "by": 2**63 - 1} for name in ("c", "morris")] * 3))
    assert api.count("c") == 6 * (2**63 - 1)
    assert api.count("morris") == pytest.approx(6 * 2**63, rel=0.01)


def test_the_sum_of_each_series_is_its_own(api):
    items = [{"name": "t", "labels": {"n": str(n)}, "values": [n, 0.5]} for n in range(100)]
    ok(api.ingest(*items, {"name": "t", "labels": {"n": "7"}, "values": [2], "weights": [10]}))
    scrape = Scrape(api)
    assert [scrape("midstream_values_sum", sketch="t", n=n) for n in ("6", "7", "99")] == [6.5, 27.5, 99.5]
    assert [scrape("midstream_values_count", sketch="t", n=n) for n in ("6", "7")] == [2, 12]


def fleet_block(series=300):
    return make_blocks(["t"] * series, [b'{"n":"%d"}' % n for n in range(series)], [[1.0, 2.0]] * series)[0]


@pytest.fixture
def a_series_a_turn(monkeypatch):
    monkeypatch.setattr(memory, "_FOLD_SECONDS", 0)


@pytest.mark.usefixtures("a_series_a_turn")
def test_readers_see_whole_requests_and_a_cancelled_one_loses_nothing(clock):
    async def scenario():
        store = MemoryStore(Limits(), clock)
        config, _ = await store.create("t", make_config({}, Limits()))
        readers = []
        for sent in range(1, 13):
            await store.write(config, fleet_block(), None, False)
            readers.append((sent, asyncio.create_task(store.read("t", config, {}, None))))
            for _ in range(70):
                await asyncio.sleep(0)
            if sent % 3 == 1:
                readers.pop()[1].cancel()
        for sent, reader in readers:
            (count,) = {series.count for series in (await reader).series}
            assert count >= 2 * sent
        return count

    assert asyncio.run(scenario()) == 24


@pytest.mark.usefixtures("a_series_a_turn")
def test_a_snapshot_in_mid_fold_has_each_write_once(clock, tmp_path):
    async def scenario():
        store = SnapshotStore(tmp_path / "state", 5000, Limits(), clock)
        config, _ = await store.create("t", make_config({}, Limits()))
        await store.write(config, fleet_block(), None, False)
        reader = asyncio.create_task(store.read("t", config, {}, None))
        for _ in range(100):
            await asyncio.sleep(0)
        reader.cancel()
        await store.write(config, fleet_block(), None, False)
        await store._save()
        reopened = SnapshotStore(tmp_path / "state", 5000, Limits(), clock)
        await reopened.open()
        readings = [await one.read("t", one.recall("t"), {}, None) for one in (store, reopened)]
        await reopened.close()
        return [[series.count for series in reading.series] for reading in readings]

    assert asyncio.run(scenario()) == [[4] * 300] * 2


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
@pytest.mark.parametrize("algorithm", ["kll", "sample", "log-histogram", "morris-plus"])
def test_the_cap_on_memory_covers_what_is_not_folded_yet(serve, rng, algorithm):
    cap = 1_500_000
    api = serve(max_memory_bytes=cap)
    api.create("t", algorithm=algorithm)
    stored = defaultdict(int)
    for host in range(200):
        items = fleet_items(rng, host % 40, routes=20, values=50, counter=algorithm == "morris-plus")
        for item in items if algorithm == "sample" else []:
            item["weights"] = [10] * 50
        reply = ok(api.ingest(*items))
        stored[bool(reply["accepted"])] += 1
        assert {one["code"] for one in reply.get("rejected", [])} == (set() if reply["accepted"] else {"memory_limit"})
        assert api.store._usage.memory + api.store._usage.reserved <= cap
    api.count("t")
    assert 0.9 * cap < api.store._usage.memory <= cap
    assert stored[False]


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_a_log_that_nobody_reads_stays_short(api, rng):
    for _ in range(40):
        ok(api.push("t", rng.normal(size=12_000)))
        assert api.store._tables["t"]._log.size < 2**21 + 100_000


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_series_that_come_and_go_use_the_same_places(api, rng):
    for host in range(20):
        ok(api.ingest(*fleet_items(rng, host)))
        api.delete(f"/v1/sketches/t?label=host=h{host}")
        api.count("t")
    assert len(api.store._tables["t"].series) == 100
    api.delete("/v1/sketches/t")
    assert (api.store._usage.memory, api.store._usage.reserved) == (0, 0)


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_what_is_held_back_for_other_logs_refuses_no_write(serve):
    api = serve(max_memory_bytes=3_000_000)
    for number in range(100):
        items = [{"name": f"s{number}", "labels": {"n": str(n)}, "by": 1} for n in range(100)]
        if api.ingest(*items).json().get("accepted") != 100:
            break
    assert (api.store._usage.reserved, 2_800_000 < api.store._usage.memory <= 3_000_000) == (0, True)


def heavy_block(series):
    labels = [b'{"n":"%d"}' % n for n in range(series)]
    (block,) = make_blocks(["t"] * series, labels, [[1.0]] * series)
    return replace(block, weights=pack("I", [10**6] * series))


@pytest.mark.parametrize(("series", "fits"), [(10, True), (2000, False)])
def test_a_write_near_the_cap_holds_little_and_lets_others_go_on(clock, series, fits):
    """Each series would take 0.2 MB."""

    async def scenario():
        limits = Limits(max_memory_bytes=20_000_000 if not fits else 2_600_000)
        store = MemoryStore(limits, clock)
        config, _ = await store.create("t", make_config({"algorithm": "sample"}, limits))
        write, turns = asyncio.create_task(store.write(config, heavy_block(series), None, False)), 0
        while not write.done():
            turns += 1
            await asyncio.sleep(0)
        return write.exception(), turns, store

    tracemalloc.start()
    try:
        refusal, turns, store = asyncio.run(scenario())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (refusal and refusal.code, store.census().series) == ((None, series) if fits else ("memory_limit", 0))
    assert turns > 5
    assert peak < 8_000_000


def test_a_fold_keeps_no_second_copy_of_its_series(clock):
    async def scenario():
        store = MemoryStore(Limits(), clock)
        config, _ = await store.create("t", make_config({"algorithm": "sample"}, Limits()))
        for _ in range(2):
            await store.write(config, heavy_block(60), None, False)
            await store.describe("t")
        return store._usage.memory

    tracemalloc.start()
    try:
        held = asyncio.run(scenario())
        assert held < tracemalloc.get_traced_memory()[1] < 1.5 * held
    finally:
        tracemalloc.stop()


def test_a_repeated_list_of_series_follows_deletes_and_expiry(api, clock, rng):
    api.create("t", expire_after="1m")
    items = fleet_items(rng, 0, routes=10)
    for _ in range(3):
        ok(api.ingest(*items))
        clock.advance(40)
    assert api.count("t") == 150
    api.delete("/v1/sketches/t?label=host=h0")
    ok(api.ingest(*fleet_items(rng, 1, routes=10)))
    ok(api.ingest(*items))
    assert [group["count"] for group in api.ask("t", by="host")["groups"]] == [50, 50]
