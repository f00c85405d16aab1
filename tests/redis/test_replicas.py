"""Several replicas on one Redis."""

import asyncio
import struct
from contextlib import ExitStack

import numpy as np
import pytest

from midstream.model.config import make_config
from midstream.model.limits import Limits
from midstream.model.writes import make_blocks
from midstream.sketches import Morris
from midstream.stores.redis import appending, coins
from tests.support.load import Writers
from tests.support.redis_servers import KINDS, redis_store, replica
from tests.support.scrapes import Scrape
from tests.support.servers import Replica, eventually, ok, refused

pytestmark = pytest.mark.parametrize("redis_server", KINDS, indirect=True)


@pytest.fixture
def pair(redis_server, clock):
    with replica(redis_server.url, clock) as one, replica(redis_server.url, clock) as other:
        yield one, other


def test_three_replicas_count_every_write_once_and_agree(redis_server, tmp_path):
    with ExitStack() as stack:
        replicas = [stack.enter_context(Replica(tmp_path, "--redis", redis_server.url)) for _ in range(3)]
        with Writers([one.url for one in replicas], threads=6, size=1000) as writers:
            writers.carry_on(400)
        assert writers.retries == 0
        writers.assert_all_counted_once(replicas[0].api)
        first, *others = (one.api.ask("t", "quantiles") for one in replicas)
        assert others == [first, first]
        assert first["guarantee"]["epsilon"] <= 0.005
        assert replicas[0].api.describe("t")["bytes"] < 1_000_000 < 8 * first["count"]


def test_what_one_replica_does_the_other_sees_at_once(pair):
    one, other = pair
    ok(one.push("t", [1], key="k"))
    assert ok(other.push("t", [1], key="k"))["duplicate"] is True
    assert other.ask("t")["median"] == 1
    one.delete("/v1/sketches/t")
    ok(one.push("t", [2]))
    assert other.ask("t")["median"] == 2
    ok(one.patch("/v1/sketches/t", json={"window": {"keep": "2m"}}))
    ok(other.push("t", [3]))
    refused(other.get("/v1/sketches/t/median?window=5m"), 422, "invalid")
    one.delete("/v1/sketches/t")
    one.create("t", kind="counter")
    refused(other.push("t", [1]), 409, "wrong_kind")
    one.delete("/v1/sketches/t")
    ok(other.push("t", [4]))
    assert one.count("t") == 1


def test_caps_hold_across_replicas(redis_server):
    limits = Limits(max_series=1, max_sketches=1)
    with replica(redis_server.url, limits=limits) as one, replica(redis_server.url, limits=limits) as other:
        ok(one.push("t", [1], labels={"host": "a"}))
        refused(other.push("t", [1], labels={"host": "b"}), 422, "series_limit")
        refused(other.push("u", [1]), 422, "sketch_limit")


def test_time_is_redis_own(redis_server, monkeypatch):
    monkeypatch.setattr("midstream.stores.base.wall_clock", lambda: 0)
    with replica(redis_server.url) as api:
        before = redis_server.client.time()[0]
        ok(api.push("t", [1]))
        answer = api.ask("t", window="1m")
    assert answer["count"] == 1
    assert before <= np.datetime64(answer["window"]["to"][:19]).astype(int) <= redis_server.client.time()[0]


@pytest.mark.parametrize("algorithm", ["morris", "morris-plus", "morris-plus-plus"])
def test_a_counter_never_falls_and_a_fold_never_moves_it(redis_server, clock, pair, algorithm, rng):
    pair[0].create("c", algorithm=algorithm, epsilon=0.3, delta=0.3, window={"keep": "2m"})
    totals = [0]
    for step in range(120):
        ok(pair[step % 2].add("c", int(rng.integers(0, 300))))
        seen = {Scrape(pair[0], "/metrics/sketches")("midstream_events_total", sketch="c")}
        if step % 7 == 0:
            clock.advance(45)
        pair[step % 2].maintain()
        seen.add(pair[1].count("c"))
        if step % 20 == 0:
            with replica(redis_server.url, clock) as restarted:
                seen.add(restarted.count("c"))
        assert len(seen) == 1
        totals += seen
    assert totals == sorted(totals)
    assert len(set(totals)) > 20


def test_a_counter_keeps_its_distribution_through_many_folds(redis_server, clock, rng):
    series, writes, events = 300, 200, 50
    accuracy = {"epsilon": 0.3, "delta": 0.3}
    with replica(redis_server.url, clock) as api:
        api.create("c", algorithm="morris", window=None, **accuracy)
        items = [{"name": "c", "by": events, "labels": {"n": str(n)}} for n in range(series)]
        ledgers = set()
        for _ in range(writes):
            clock.advance(1)
            ok(api.ingest(*items))
            api.maintain()
            ledgers.add(redis_server.client.hget("midstream:{c}:data", "ledger:0"))
        groups = api.ask("c", "count", by="n")["groups"]
    assert len(ledgers) >= 12
    truth = writes * events
    assert np.mean([not group["lower"] <= truth <= group["upper"] for group in groups]) <= accuracy["delta"]
    plain = [Morris(rng=rng, **accuracy) for _ in range(3000)]
    for counter in plain:
        counter.add(truth)
    spread = np.std([counter.estimate().value for counter in plain])
    counts = np.array([group["count"] for group in groups])
    assert abs(counts.mean() - truth) < 4 * spread / np.sqrt(series)
    assert 0.8 < counts.std() / spread < 1.2


def test_a_fold_changes_no_answer_and_replicas_agree_on_a_closed_slot(pair, clock, rng):
    one, other = pair
    for _ in range(3):
        ok(one.push("t", rng.normal(size=2000)))
    before, size = one.ask("t", "quantiles"), one.describe("t")["bytes"]
    one.call(one.store._folder.fold(one.store._any_handle("t"), 0))
    assert one.describe("t")["bytes"] < size * 0.6
    assert one.ask("t", "quantiles") == other.ask("t", "quantiles") == before
    clock.advance(60)
    one.maintain()
    assert one.describe("t")["bytes"] < 10_000
    assert one.ask("t", "quantiles") == other.ask("t", "quantiles") != before


def test_redis_memory_stays_bounded_and_a_delete_leaves_nothing(redis_server, pair, clock, rng):
    api, client = pair[0], redis_server.client
    api.create("t", window={"keep": "3m"}, expire_after="5m")
    fields = []
    for minute in range(30):
        for n in range(3):
            ok(pair[n % 2].push("t", rng.normal(size=500), key=f"{minute}-{n}", labels={"pod": str(n and minute)}))
        clock.advance(60)
        api.maintain()
        fields.append(client.hlen("midstream:{t}:data"))
    assert fields[-1] == fields[15]
    clock.advance(700)
    api.maintain()
    assert api.describe("t")["bytes"] == 0
    assert client.hkeys("midstream:{t}:data") == client.hkeys("midstream:{t}:series") == [b""]
    assert client.zcard("midstream:{t}:written") == client.zcard("midstream:{t}:expiries") == 1
    assert not [field for field in client.hkeys("midstream:{t}:meta") if field.startswith(b"lane")]
    ok(api.push("t", [1], key="k"))
    api.delete("/v1/sketches/t")
    assert client.dbsize() == 0


def test_many_series_are_read_whole_even_with_no_cache(redis_server, clock):
    with replica(redis_server.url, clock, cache_bytes=1) as api:
        for _ in range(2):
            ok(api.ingest(*[{"name": "t", "values": [n] * 400, "labels": {"n": str(n)}} for n in range(700)]))
            clock.advance(60)
        api.maintain()
        groups = api.ask("t", by="n", window="5m")["groups"]
    assert {(int(group["labels"]["n"]), group["median"], group["count"]) for group in groups} == {
        (n, n, 800) for n in range(700)
    }


def hold_commits(api):
    """Gives a list of the commits of its folds, each as a function that sends it at last."""
    calls, run, held = api.store._calls, api.store._calls.run, []

    async def holding(script, *arguments, **options):
        if script != "commit":
            return await run(script, *arguments, **options)
        held.append(lambda: api.call(run(script, *arguments)))
        return b"late"

    calls.run = holding
    return held


@pytest.mark.parametrize("meanwhile", ["another fold", "series deleted", "sketch deleted", "series expired"])
@pytest.mark.parametrize("neighbour", [False, True], ids=["alone", "with a neighbour"])
def test_a_late_fold_changes_nothing(pair, clock, meanwhile, neighbour):
    one, other = pair
    one.create("t", expire_after="30s")
    late = hold_commits(one)
    ok(one.push("t", [1] * 39_000, labels={"a": "b"}))
    eventually(lambda: late)
    if meanwhile.endswith("deleted"):
        ok(other.push("t", [5] * neighbour))
        other.delete("/v1/sketches/t", params={"label": "a=b"} if meanwhile == "series deleted" else {})
        other.put("/v1/sketches/t", json={"expire_after": "30s"})
    else:
        clock.advance(5 if meanwhile == "another fold" else 31)
        ok(other.push("t", [5] * neighbour))
    ok(other.push("t", [2] * 40_000, labels={"a": "b"}))
    other.maintain()
    before = other.ask("t", label="a=b")
    late[0]()
    assert one.ask("t", label="a=b") == before
    assert (before["count"], before["median"]) == (79_000 if meanwhile == "another fold" else 40_000, 2)


def test_a_fold_that_outlasts_its_claim_still_commits_and_keeps_later_writes(pair, clock):
    one, other = pair
    slow, slower = hold_commits(one), hold_commits(other)
    ok(one.push("t", [1] * 40_000))
    eventually(lambda: slow)
    clock.advance(5)
    ok(other.push("t", [2] * 100))
    eventually(lambda: slower)
    assert (slow[0](), slower[0]()) == (b"done", b"late")
    assert (one.count("t"), other.count("t")) == (40_100, 40_100)
    assert one.describe("t")["bytes"] < 30_000


def test_a_late_fold_that_only_ages_changes_nothing(pair, clock):
    one = pair[0]
    one.create("t", window={"keep": "2m"})
    for _ in range(2):
        ok(one.push("t", [1]))
        clock.advance(60)
        one.maintain()
    late = hold_commits(one)
    for api in pair:
        clock.advance(60)
        api.maintain()
    assert (late[0](), one.count("t")) == (b"late", 2)


def test_a_fold_stores_nothing_for_a_series_that_was_deleted_meanwhile(redis_server, pair, clock):
    one, other = pair
    slow = hold_commits(one)
    ok(one.ingest(*[{"name": "t", "labels": {"host": host}, "values": [1]} for host in "ab"]))
    clock.advance(60)
    one.maintain()
    other.delete("/v1/sketches/t?label=host=a")
    assert (slow[0](), other.count("t")) == (b"done", 1)
    other.delete("/v1/sketches/t?label=host=b")
    assert redis_server.client.hkeys("midstream:{t}:data") == [b""]


def test_a_log_is_bounded_while_its_folder_is_stuck(pair, clock, monkeypatch):
    monkeypatch.setattr(appending, "_BACKLOG_SECONDS", 0.05)
    one, other = pair
    one.store._folder.start = lambda *job: None
    values = [1] * (appending.MOST_BACKLOG // 14)
    ok(one.push("t", values))
    ok(other.push("t", values))
    refused(other.push("t", [1]), 503, "store_unavailable", "folded")
    monkeypatch.undo()
    clock.advance(3)
    ok(other.push("t", [1]))
    assert other.count("t") == 2 * len(values) + 1


def test_concurrent_writes_share_calls(redis_server, clock):
    async def scenario():
        store = redis_store(redis_server.url, clock)
        config, _ = await store.create("t", make_config({}, Limits()))
        first, *blocks = (make_blocks(["t"], [b"{}"], [[n]])[0] for n in range(100))
        await store.write(config, first, None, False)
        redis_server.client.config_resetstat()
        await asyncio.gather(*[store.write(config, block, None, False) for block in blocks])
        calls = redis_server.client.info("commandstats")["cmdstat_evalsha"]["calls"]
        (series,) = (await store.read("t", config, {}, None)).series
        await store.close()
        return calls, series.count, series.total

    assert asyncio.run(scenario()) == (1, 100, 4950)


def test_writes_that_share_a_call_have_their_own_coins_and_outlive_a_cancelled_one(redis_server, clock):
    async def scenario():
        store = redis_store(redis_server.url, clock)
        config, _ = await store.create("t", make_config({}, Limits()))
        (block,) = make_blocks(["t"], [b"{}"], [[1]])
        await store.write(config, block, None, False)
        cancelled, *others = [asyncio.create_task(store.write(config, block, None, False)) for _ in range(5)]
        await asyncio.sleep(0)
        cancelled.cancel()
        await asyncio.gather(*others)
        (series,) = (await store.read("t", config, {}, None)).series
        await store.close()
        return series.count

    assert asyncio.run(scenario()) == 6
    records = redis_server.client.hscan_iter("midstream:{t}:data", "received:*")
    assert len({record[:16] for _, record in records}) == 6


def test_a_name_left_by_a_crash_is_cleared_and_a_lost_one_restored(redis_server, pair):
    api, client = pair[0], redis_server.client
    ok(api.push("t", [1]))
    client.delete("midstream:sketches")
    client.hset("midstream:sketches", "ghost", "token")
    api.maintain()
    assert client.hkeys("midstream:sketches") == [b"t"]


def test_the_coins_of_a_seed_are_the_same_in_every_numpy(redis_server):
    generator = coins.seeded(struct.pack("<Q", 1))
    assert [generator.random(), generator.binomial(10**12, 0.001), generator.binomial(20, 0.5)] == [
        0.7422725358314396,
        999988882,
        13,
    ]


@pytest.mark.parametrize(("trials", "chance"), [(5, 0.5), (100, 1 / 32), (512, 0.5), (513, 0.5), (40, 0.3)])
def test_stored_coins_are_fair_and_their_draws_independent(redis_server, trials, chance):
    generators = [coins.coins_for("stamp", item, 0) for item in range(4000)]
    first, second = np.transpose([[one.binomial(trials, chance) for _ in range(2)] for one in generators])
    variance = trials * chance * (1 - chance)
    assert abs(first.mean() - trials * chance) < 4 * np.sqrt(variance / 4000)
    assert first.var() == pytest.approx(variance, rel=0.1)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.07


def test_a_sweep_ends_though_slots_pass_faster_than_it_walks(redis_server):
    with replica(redis_server.url) as api:
        api.create("t", window={"slot": "1ms", "keep": "1s"})
        ok(api.ingest(*[{"name": "t", "values": [1], "labels": {"n": str(n)}} for n in range(300)]))
        redis_server.client.config_resetstat()
        api.maintain()
        assert redis_server.client.info("commandstats")["cmdstat_evalsha"]["calls"] < 100
