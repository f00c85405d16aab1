"""What earlier releases stored in Redis, and their replicas beside today's."""

import json
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from midstream.sketches.registry import ALGORITHMS
from midstream.stores.redis import upgrade
from tests.redis.test_topologies import ACL
from tests.support import release
from tests.support.fleet import fleet_items
from tests.support.load import Writers
from tests.support.redis_servers import KINDS, Redis, replica
from tests.support.released import assert_holds, assert_whole, observe
from tests.support.servers import Clock, Replica, eventually, ok, refused

DIES_IN_MID_UPGRADE = """
import itertools, os, signal
from midstream.cli.main import main
from midstream.stores.redis import upgrade
convert, pages = upgrade._converted, itertools.count()
upgrade._converted = lambda *given: convert(*given) if next(pages) < 2 else os.kill(os.getpid(), signal.SIGKILL)
main()
"""


def load_fixture(server, version):
    fixture = json.loads((Path(__file__).parents[1] / f"fixtures/redis-v{version}.json").read_text())
    for key, fields in fixture["hashes"].items():
        server.client.hset(key, mapping={bytes.fromhex(name): bytes.fromhex(fields[name]) for name in fields})
    for key, scores in fixture["sorted_sets"].items():
        server.client.zadd(key, {bytes.fromhex(member): float(scores[member]) for member in scores})
    return fixture


def contents(server):
    return {key: server.client.dump(key) for key in server.client.keys("*{*")}


@pytest.mark.parametrize("redis_server", KINDS, indirect=True)
@pytest.mark.parametrize("version", [1, 2])
def test_it_opens_whole_takes_writes_ages_and_leaves_nothing(redis_server, version):
    fixture = load_fixture(redis_server, version)
    with replica(redis_server.url, clock := Clock(fixture["now"])) as api:
        assert_whole(api, fixture["answers"])
        names = [name for name in fixture["answers"] if name in ALGORITHMS]
        before = {name: api.count(name) for name in names}
        for name in names:
            labels = {"host": "a"} if ALGORITHMS[name]._mergeable else {}
            counter = ALGORITHMS[name].kind == "counter"
            ok(api.add(name, 7, labels=labels) if counter else api.push(name, range(7), labels=labels))
        clock.advance(3600)
        api.maintain()
        for name in names:
            estimated = name.startswith("morris")
            assert api.count(name) >= before[name] if estimated else api.count(name) == before[name] + 7
        clock.advance(86_400)
        api.maintain()
        for name in names:
            assert api.describe(name)["bytes"] == 0
            assert redis_server.client.hkeys(f"midstream:{{{name}}}:data") == [b""]


@pytest.mark.parametrize(
    ("key", "field"),
    [("meta", "config"), ("meta", "state"), ("series", r"\{.*"), ("data", r"\d+"), ("data", r"\d+:\d+:\d+")],
    ids=["configuration", "header", "series", "list of slots", "tail"],
)
def test_damage_in_version_1_is_reported_and_left_as_it_is(redis_server, key, field):
    fixture, client, key = load_fixture(redis_server, 1), redis_server.client, f"midstream:{{kll}}:{key}"
    field = max(
        (name for name in client.hkeys(key) if re.fullmatch(field.encode(), name)),
        key=lambda name: client.hstrlen(key, name),
    )
    whole = client.hget(key, field)
    client.hset(key, field, whole[:-1])
    with replica(redis_server.url, Clock(fixture["now"])) as api:
        refused(api.get("/v1/sketches/kll/median"), 500, "damaged", "kll is damaged")
        assert client.hget(key, field) == whole[:-1]
        client.hset(key, field, whole)
        assert_whole(api, fixture["answers"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_full_redis_is_upgraded_by_the_documented_acl_user(tmp_path, kind):
    with Redis(tmp_path, f"user team on >word {ACL.replace('team:', 'midstream:')}", kind=kind) as server:
        fixture = load_fixture(server, 1)
        server.client.config_set("maxmemory", 1)
        with replica(f"redis://team:word@{server.address}", Clock(fixture["now"])) as api:
            assert_holds(observe(api), fixture["answers"])


@pytest.fixture
def old(redis_server, tmp_path):
    with Replica(tmp_path, "--redis", redis_server.url, program=release.program()) as process:
        yield process


def lifetimes(api):
    """Without the windows, since the clock is Redis's own here."""
    return {name: answers[:2] for name, answers in observe(api).items()}


def test_a_fleet_is_upgraded_whole_by_several_replicas_of_which_one_dies(redis_server, old, tmp_path, rng):
    for _ in range(3):
        for host in range(6):
            ok(old.api.ingest(*fleet_items(rng, host), *fleet_items(rng, host, 20, 10**6, counter=True, name="c")))
    ok(old.api.push("t", rng.normal(size=5000), labels={"host": "fat"}))
    before = lifetimes(old.api)
    assert old.stop() == 0
    with Replica(tmp_path, "--redis", redis_server.url, program=[sys.executable, "-c", DIES_IN_MID_UPGRADE]) as victim:
        victim.child.wait(60)
    with replica(redis_server.url) as one, replica(redis_server.url) as other, ThreadPoolExecutor(2) as pool:
        for found in pool.map(lifetimes, [one, other]):
            assert_holds(found, before)


def test_two_upgraders_that_convert_other_series_for_the_same_page(redis_server, old, rng):
    for host in range(3):
        ok(old.api.ingest(*fleet_items(rng, host)))
    before = lifetimes(old.api)
    with replica(redis_server.url) as api:
        run, cursors = api.store._calls.run, []

        async def overtaken(script, handle, arguments=(), **options):
            if script == "upgrade_put" and len(cursors) == 1:
                cursor = cursors[0]
                for _ in range(2):  # One take may end with series that the next starts with.
                    *_, page, cursor, taken = await run("upgrade_take", handle, [cursor])
                assert await run(script, handle, upgrade._converted(handle.config, page, taken, "1" * 16))
            reply = await run(script, handle, arguments, **options)
            if script == "upgrade_take" and len(reply) > 1:
                cursors.append(reply[-2])
            return reply

        api.store._calls.run = overtaken
        assert_holds(lifetimes(api), before)


def test_expired_series_many_slots_long_tails_and_empty_sketches(redis_server, tmp_path, clock, rng):
    with Replica(tmp_path, "--redis", redis_server.url, program=release.program(clocked=True)) as old:
        old.api.create("empty")
        old.api.create("t", window={"keep": "1d"}, expire_after="150m")
        old.api.create("c", kind="counter")
        for minute in range(200):
            ok(old.api.push("t", rng.normal(size=5), labels={"host": "expired" if minute == 51 else "steady"}))
            old.child.send_signal(signal.SIGUSR1)
            clock.advance(60)
            ok(old.api.get("/healthz"))
        ok(old.api.ingest(*[{"name": "c", "by": 10**6}] * 100, *[{"name": "t", "values": [1, 2]}] * 100))
        before = observe(old.api)
    with replica(redis_server.url, clock) as api:
        assert_holds(observe(api), before)
    assert len(redis_server.client.hkeys("midstream:{t}:series")) == 4
    clock.advance(120)
    with replica(redis_server.url, clock) as api:
        for name in ("empty", "t"):
            ok(api.push(name, [1], labels={"host": "expired"}))
            assert api.count(name, label="host=expired") == 1
        clock.advance(60)
        api.maintain()
        assert api.count("t") == 199 * 5 + 200 + 1


def test_an_old_replica_changes_nothing_of_an_upgraded_or_a_new_sketch(redis_server, old):
    items = [{"name": name, "values": [1]} for name in ("upgraded", "new")]
    ok(old.api.push("upgraded", [1, 2, 3], labels={"a": "b"}))
    with replica(redis_server.url) as api:
        for name in ("upgraded", "new"):
            ok(api.push(name, [4], labels={"a": "b"}))
        before = contents(redis_server)
        for name in ("upgraded", "new"):
            path = f"/v1/sketches/{name}"
            for response in [
                old.api.push(name, [1]),
                old.api.ingest(*items, key="k"),
                old.api.post("/v1/statsd", content=f"{name}:1|ms"),
                old.api.get(f"{path}/median"),
                old.api.get("/metrics/sketches"),
                old.api.put(path),
                old.api.patch(path, json={"expire_after": "1ms"}),
                old.api.delete(f"{path}?label=a=b"),
            ]:
                refused(response, 503, "store_unavailable")
        eventually(lambda: "Upkeep failed" in old.output())
        assert contents(redis_server) == before
        assert [one["name"] for one in ok(api.get("/v1/sketches"))["sketches"]] == ["new", "upgraded"]
        assert old.api.delete("/v1/sketches/new").status_code == 204
        ok(old.api.push("new", [9, 9]))
        ok(api.push("new", [9], labels={"a": "b"}))
        assert (api.count("upgraded"), api.count("new")) == (4, 3)


def test_a_rolling_upgrade_under_retrying_writers_counts_each_write_once(redis_server, old, tmp_path):
    with Replica(tmp_path, "--redis", redis_server.url) as new:
        new.kill()
        with Writers([old.url, new.url], names=["a", "b"], size=1000) as writers:
            writers.carry_on(100)
            new.start()
            writers.carry_on(200)
        writers.assert_all_counted_once(new.api)


def test_a_key_from_the_old_replica_is_known_to_the_new(redis_server, old):
    items = [
        {"name": "t", "values": [1.5, 2], "labels": {"b": "é", "a": "1"}},
        {"name": "c", "by": 2**63 - 1},
        {"name": "t", "values": [3], "weights": [1]},
        {"name": "t", "values": []},
        {"name": "c", "by": 0, "labels": {"a": ""}},
    ]
    lines = "t:1|ms|#a:1\nc:2|c\nt:2:3|ms|@0.5|#a:1\nt:4|h|#a:1\nc:3|c|@0.1\ng:1|g"
    requests = [
        lambda api: api.ingest(*items, key="ingest"),
        lambda api: api.post("/v1/statsd", content=lines, headers={"Idempotency-Key": "statsd"}),
        lambda api: api.push("t", [1, 2], key="values", weights=[3, 4]),
        lambda api: api.add("c", 5, key="increment"),
    ]
    first = [ok(request(old.api)) for request in requests]
    with replica(redis_server.url) as api:
        assert [ok(request(api)) for request in requests] == [reply | {"duplicate": True} for reply in first]
