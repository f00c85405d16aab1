"""What a fleet costs Redis, in commands and bytes, and what replicas make of the same pages."""

import numpy as np
import pytest

from midstream.model.limits import Limits
from midstream.stores.redis import appending, fetching, tickets
from tests.support.fleet import Model, fleet_items
from tests.support.redis_servers import KINDS, Redis, replica
from tests.support.servers import eventually, ok, refused

HOSTS = 20
REQUEST_BYTES = 100 * 5 * 8


def send_a_second(api, rng, **options):
    for host in range(HOSTS):
        ok(api.ingest(*fleet_items(rng, host, **options)))


def bytes_out(server, action):
    before = server.client.info("stats")["total_net_output_bytes"]
    action()
    return server.client.info("stats")["total_net_output_bytes"] - before


@pytest.mark.parametrize("redis_server", KINDS, indirect=True)
@pytest.mark.parametrize("config", [{}, {"algorithm": "exact"}], ids=["kll", "counter"])
def test_replicas_with_and_without_a_cache_answer_as_a_list_of_the_writes(redis_server, clock, config):
    limits = Limits(max_series=200)
    with (
        replica(redis_server.url, clock, limits) as one,
        replica(redis_server.url, clock, limits) as other,
        replica(redis_server.url, clock, limits, cache_bytes=1) as forgetful,
    ):
        Model([one, other, forgetful], clock, config, max_series=200).wander(np.random.default_rng(7), steps=250)


def test_a_busy_read_fetches_what_is_new_and_one_series_not_the_whole_log(redis_server, clock, rng):
    with replica(redis_server.url, clock) as writer, replica(redis_server.url, clock) as reader:
        for second in range(25):
            if second == 5:
                clock.advance(60)
                writer.maintain()
            send_a_second(writer, rng)
        a_second = HOSTS * REQUEST_BYTES
        assert bytes_out(redis_server, lambda: reader.ask("t", label=["host=h3", "route=/7"])) < 4 * a_second
        assert bytes_out(redis_server, lambda: reader.ask("t", window="5m")) > 20 * a_second
        send_a_second(writer, rng)
        assert bytes_out(redis_server, lambda: reader.ask("t", window="5m")) < 1.6 * a_second
        assert bytes_out(redis_server, lambda: reader.ask("t", window="5m")) < 0.2 * a_second
        assert reader.count("t", window="5m") == 26 * HOSTS * 500


@pytest.mark.parametrize("counter", [False, True], ids=["values", "increments"])
def test_no_script_does_much_whatever_the_request(tmp_path, clock, rng, counter):
    """Counts the commands inside each script, as the slow log has them in order."""
    with Redis(tmp_path, "slowlog-log-slower-than 0", "slowlog-max-len 1000000") as server:
        with replica(server.url, clock) as api:
            api.create("t", kind="counter" if counter else "quantile", expire_after="2h")
            items = [item for host in range(50) for item in fleet_items(rng, host, values=1, counter=counter)]
            for seconds in (0, 60, 3700, 7200):
                clock.advance(seconds)
                api.maintain()
                ok(api.ingest(*items))
            assert api.count("t") == 5000
        commands = [entry["command"].split()[0] for entry in server.client.slowlog_get(-1)]
    scripts = [at for at, command in enumerate(commands) if command.startswith(b"EVAL")]
    assert len(commands) > 50_000
    assert np.diff(scripts).max() < 2500


def test_folds_keep_up_with_large_requests_for_counters(redis_server, clock, rng):
    with replica(redis_server.url, clock) as api:
        items = [item for host in range(20) for item in fleet_items(rng, host, counter=True)]
        sizes = []
        for _ in range(60):
            ok(api.ingest(*items))
            sizes.append(api.describe("t")["bytes"])
        assert api.count("t") == 60 * 2000 * 5
    assert max(sizes) < 30 * sizes[0]


def test_a_read_of_fat_pages_comes_in_pieces_beside_folds(redis_server, clock, rng):
    with replica(redis_server.url, clock) as writer, replica(redis_server.url, clock) as reader:
        for _ in range(8):
            ok(writer.ingest(*fleet_items(rng, 0, routes=64, values=2500)))
            clock.advance(60)
            writer.maintain()
        run, sizes = reader.store._calls.run, []

        async def write_between_calls(script, *arguments, **options):
            reply = await run(script, *arguments, **options)
            if script == "fetch":
                sizes.append(
                    sum(len(cell) for update in reply[-1] for *_, cells in update[-2] for cell in cells if cell)
                )
                ok(writer.push("t", [1] * 700_000, labels={"host": "h0", "route": "/0"}))
                writer.maintain()
            return reply

        reader.store._calls.run = write_between_calls
        count = reader.count("t")
    assert count == 8 * 64 * 2500 + (len(sizes) - 1) * 700_000
    assert sum(sizes) > 2 * max(sizes) > 0


@pytest.mark.parametrize("how", ["deleted", "rolled back"])
def test_a_remembered_ticket_never_reaches_another_series(redis_server, clock, how):
    client = redis_server.client
    with replica(redis_server.url, clock) as one, replica(redis_server.url, clock) as other:
        one.create("t")
        empty = {key: client.dump(key) for key in client.scan_iter()}
        ok(one.push("t", [1], labels={"host": "a"}))
        assert one.count("t") == 1
        if how == "deleted":
            other.delete("/v1/sketches/t")
        for key, value in empty.items() if how == "rolled back" else ():
            client.restore(key, 0, value, replace=True)
        ok(other.push("t", [2, 2], labels={"host": "b"}))
        ok(one.push("t", [3], labels={"host": "a"}))
        groups = one.ask("t", by="host")["groups"]
    assert [(group["labels"]["host"], group["count"], group["median"]) for group in groups] == [
        ("a", 1, 3),
        ("b", 2, 2),
    ]


def test_a_cached_log_is_not_trusted_after_a_failover_took_its_end(redis_server, clock):
    client = redis_server.client
    with replica(redis_server.url, clock) as one, replica(redis_server.url, clock) as other:
        ok(one.push("t", [1]))
        earlier = {key: client.dump(key) for key in client.scan_iter()}
        ok(one.push("t", [100] * 5))
        assert one.count("t") == 6
        for key, value in earlier.items():
            client.restore(key, 0, value, replace=True)
        for value in (2, 3):
            ok(other.push("t", [value]))
        assert (one.count("t"), one.ask("t")["median"]) == (3, 2)


@pytest.mark.parametrize("counter", [False, True], ids=["kll", "morris"])
def test_no_two_sketches_share_coins(redis_server, clock, rng, counter):
    """Series that get the same writes must err apart: within a page, across pages, and from one slot to the next."""
    values = rng.normal(size=400).tolist()
    with replica(redis_server.url, clock) as api:
        api.create("t", kind="counter" if counter else "quantile", epsilon=0.2, delta=0.3)
        for _ in range(4):
            payload = {"by": 10**6} if counter else {"values": values}
            ok(api.ingest(*[{"name": "t", "labels": {"n": f"{n:03}"}, **payload} for n in range(128)]))
            clock.advance(60)
            api.maintain()
        groups = api.ask("t", "history", window="4m", by="n", q=0.5)["groups"]
    points = [group["points"][:4] for group in groups]
    answers = np.array([[one["count"] if counter else one["quantiles"][0]["value"] for one in own] for own in points])
    for some, others in [(answers[:-1], answers[1:]), (answers[:64], answers[64:]), (answers[:, :-1], answers[:, 1:])]:
        assert np.mean(some == others) < 0.6


def test_a_refused_write_holds_no_place_under_the_cap(redis_server, clock):
    with replica(redis_server.url, clock, Limits(max_series=2)) as api:
        ok(api.push("t", [1], key="k"))
        refused(api.push("t", [1], key="k", labels={"host": "a"}), 409, "key_conflict")
        ok(api.push("t", [1], labels={"host": "b"}))


def test_a_series_whose_writer_died_is_in_no_answer_and_gives_way(redis_server, clock):
    with replica(redis_server.url, clock, Limits(max_series=1)) as api:
        api.create("t")
        api.call(api.store._tickets.register(api.store._any_handle("t"), [b'{"host":"a"}']))
        assert (api.describe("t")["series"], api.ask("t", by="host")["groups"], api.ask("t", "labels")["labels"]) == (
            0,
            [],
            [],
        )
        clock.advance(61)
        ok(api.push("t", [1], labels={"host": "b"}))


def test_series_that_come_and_go_use_the_same_pages(redis_server, clock, rng):
    with replica(redis_server.url, clock) as api:
        api.create("t", expire_after="90s")
        for host in range(12):
            ok(api.ingest(*fleet_items(rng, host)))
            clock.advance(60)
            api.maintain()
    assert len([field for field in redis_server.client.hkeys("midstream:{t}:meta") if field.startswith(b"page")]) == 4


def test_an_idle_sketch_is_not_written_to(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        api.create("t", window={"keep": "2m"})
        ok(api.push("t", [1]))
        clock.advance(700)
        api.maintain()
        before = redis_server.client.info("persistence")["rdb_changes_since_last_save"]
        for _ in range(3):
            clock.advance(60)
            api.maintain()
        assert redis_server.client.info("persistence")["rdb_changes_since_last_save"] == before


def test_a_write_waits_for_a_fold_and_is_then_stored(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        values = [1] * (appending.MOST_BACKLOG // 7)
        for _ in range(3):
            ok(api.push("t", values))
        assert api.count("t") == 3 * len(values)
        eventually(lambda: api.describe("t")["bytes"] < 30_000)


def after_the_first_fetch(api, action):
    run, waiting = api.store._calls.run, [action]

    async def running(script, *arguments, **options):
        reply = await run(script, *arguments, **options)
        if script == "fetch" and waiting:
            waiting.pop()()
        return reply

    api.store._calls.run = running


@pytest.fixture
def two_pages(redis_server, clock, monkeypatch):
    """A writer and a reader of 65 series, with a call for each page."""
    monkeypatch.setattr(fetching, "_PAGES_A_CALL", 1)
    with replica(redis_server.url, clock) as writer, replica(redis_server.url, clock) as reader:
        writer.create("t", expire_after="30s")
        ok(writer.ingest(*[{"name": "t", "labels": {"n": str(n)}, "values": [1]} for n in range(65)]))
        yield writer, reader


def test_a_series_made_anew_on_another_page_during_a_read_is_in_it_once(two_pages):
    writer, reader = two_pages

    def move():
        writer.delete("/v1/sketches/t?label=n=0")
        for n in ("takes its place", "0"):
            ok(writer.push("t", [2, 2], labels={"n": n}))

    after_the_first_fetch(reader, move)
    assert {group["labels"]["n"]: group["count"] for group in reader.ask("t", by="n")["groups"]}["0"] == 2


def test_a_series_that_is_written_in_time_does_not_expire_during_a_read(two_pages, clock):
    writer, reader = two_pages

    def write():
        ok(writer.push("t", [1], labels={"n": "0"}))
        clock.advance(2)

    clock.advance(29)
    after_the_first_fetch(reader, write)
    assert "0" in [group["labels"]["n"] for group in reader.ask("t", by="n")["groups"]]


def test_a_label_that_looks_like_a_line_of_a_roster(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        for host in "ab":
            ok(api.push("twin", [1], labels={"host": host}))
        lookalike = redis_server.client.hget("midstream:{twin}:series", '{"host":"b"}').decode() + "{"
        for host in (lookalike, "b"):
            ok(api.push("t", [1], labels={"host": host}))
        assert api.delete("/v1/sketches/t?label=host=b").status_code == 204
        assert [group["labels"]["host"] for group in api.ask("t", by="host")["groups"]] == [lookalike]


def test_many_aged_slots_are_each_fetched_once(redis_server, clock, rng):
    with replica(redis_server.url, clock) as api:
        api.create("t", window={"keep": "2h"})
        for _ in range(120):
            ok(api.push("t", rng.normal(size=1000)))
            clock.advance(60)
            api.maintain()
    with replica(redis_server.url, clock) as api:
        stored = api.describe("t")["bytes"]
        clock.advance(7300)
        assert bytes_out(redis_server, api.maintain) < 1.5 * stored
        assert api.describe("t")["bytes"] < stored / 10
        assert api.count("t") == 120_000


def test_long_labels_make_calls_take_fewer_series(redis_server, clock):
    """Lua takes the checksum of each roster that it reads, whether or not it sends it."""
    long = {f"l{n}": "x" * 1000 for n in range(8)}
    items = [{"name": "t", "labels": long | {"n": str(n)}, "values": [1]} for n in range(6 * 64)]
    with replica(redis_server.url, clock) as writer, replica(redis_server.url, clock) as reader:
        sent, pages = [], []

        def watch(calls, run):
            async def running(script, handle, arguments=(), **options):
                reply = await run(script, handle, arguments, **options)
                if script == "register":
                    sent.append(sum(map(len, arguments[1:])))
                if script == "fetch":
                    pages.append(len(reply[-1]))
                return reply

            calls.run = running

        for api in (writer, reader):
            watch(api.store._calls, api.store._calls.run)
        ok(writer.ingest(*items))
        reader.count("t")
        clock.advance(60)
        writer.maintain()
        assert reader.count("t") == len(items)
    assert (max(pages), max(sent) < 300_000) == (2, True)


def test_a_read_of_a_fat_page_ends_with_no_cache(redis_server, clock, rng):
    with replica(redis_server.url, clock, cache_bytes=1) as api:
        for _ in range(8):
            ok(api.ingest(*fleet_items(rng, 0, routes=64, values=2500)))
            clock.advance(60)
            api.maintain()
        run, calls = api.store._calls.run, iter(range(10))

        async def at_most_ten(*arguments, **options):
            next(calls)
            return await run(*arguments, **options)

        api.store._calls.run = at_most_ten
        assert api.count("t") == 8 * 64 * 2500


def test_a_remembered_ticket_does_not_revive_an_expired_series(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        api.create("t", expire_after="30s")
        ok(api.push("t", [1, 1]))
        clock.advance(30)
        ok(api.push("t", [2]))
        assert api.count("t") == 1


def test_a_slot_and_the_lifetime_of_a_counter_have_their_own_coins(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        ok(api.ingest(*[{"name": "c", "labels": {"n": str(n)}, "by": 10**9} for n in range(10)]))
        assert api.count("c") != api.count("c", window="1m")


def test_what_a_replica_remembers_is_bounded_as_series_come_and_go(redis_server, clock, rng, monkeypatch):
    monkeypatch.setattr(tickets, "_MOST_BYTES", 100_000)
    with replica(redis_server.url, clock, cache_bytes=500_000) as api:
        for host in range(30):
            ok(api.ingest(*fleet_items(rng, host, name=f"t{host}")))
            api.count(f"t{host}")
            api.delete(f"/v1/sketches/t{host}")
        assert sum(map(len, api.store._tickets._known.values())) < 700
        assert sum(size for _, size in api.store._reader._cache._held.values()) <= 500_000
