"""Dumps and restores with several replicas, in a cluster, and while Redis fails."""

import itertools
from contextlib import ExitStack

import httpx
import pytest

from midstream.cli.backups import restoring
from midstream.stores import transfers
from tests.redis.test_topologies import ACL, start_cluster
from tests.support.backups import (
    SLOT,
    answers,
    command,
    fail,
    holds_nothing,
    names,
    send,
    series,
    snapshot,
    succeed,
    table,
    upload_of,
)
from tests.support.redis_servers import KINDS, LossyProxy, Redis, replica
from tests.support.servers import ok, refused


@pytest.fixture
def file(tmp_path, monkeypatch):
    """As a dump of it would be, and taken in many pieces."""
    monkeypatch.setattr(restoring, "_PIECE_BYTES", 3000)
    monkeypatch.setattr(transfers, "PIECE_BYTES", 50_000)
    own = [series(str(n), [SLOT - 2, SLOT - n % 2], [n]) for n in range(70)]
    return snapshot(tmp_path / "file", *[table(*own, name=name, closed=SLOT) for name in "abc"])


def assert_comes_back(file, api):
    succeed("restore", file, api)
    succeed("dump", file.with_name("dump"), api)
    assert file.with_name("dump").read_bytes() == file.read_bytes()


def test_each_request_may_reach_two_replicas(redis_server, clock, file, monkeypatch):
    with ExitStack() as stack:
        replicas = [stack.enter_context(replica(redis_server.url, clock)) for _ in range(3)]
        real, turns = httpx.Client.request, itertools.cycle(replicas)

        def balanced(client, method, url, **options):
            return [real(client, method, next(turns).url + url, **options) for _ in range(2)][-1]

        monkeypatch.setattr(httpx.Client, "request", balanced)
        assert_comes_back(file, replicas[0])
        assert not redis_server.client.exists("midstream:restores")


def test_replies_from_redis_may_be_lost(redis_server, clock, file, rng):
    with LossyProxy(redis_server.port) as proxy, replica(proxy.url, clock) as api:
        proxy.lose = lambda: rng.random() < 0.3
        assert_comes_back(file, api)
        assert proxy.lost > 10


def test_a_cluster_and_the_documented_acl_user_will_do(tmp_path, clock, file):
    with ExitStack() as stack:
        nodes = start_cluster(stack, tmp_path, KINDS[0])
        for node in nodes:
            node.client.execute_command("ACL", "SETUSER", "team", "on", ">secret", *ACL.split())
        api = stack.enter_context(replica(f"redis+cluster://team:secret@{nodes[0].address}", clock, prefix="team:"))
        assert_comes_back(file, api)
        sizes = [node.client.dbsize() for node in nodes]
        assert min(sizes) >= 5
        ok(send(api, upload_of(table(series()))[:-1]))
        clock.advance(301)
        api.maintain()
        assert [node.client.dbsize() for node in nodes] == sizes


def test_another_replica_frees_what_a_dead_one_staged_even_if_it_is_damaged(redis_server, clock):
    with replica(redis_server.url, clock) as first:
        for name in "tu":
            ok(send(first, upload_of(table(series(), name=name))[:-1], name=name))
    redis_server.client.delete("midstream:{u}:data")
    clock.advance(301)
    with replica(redis_server.url, clock) as second:
        second.maintain()
        assert holds_nothing(second)


def test_a_replica_does_not_answer_from_its_copy_of_the_sketch_that_was_there_before(redis_server, clock):
    with replica(redis_server.url, clock) as first, replica(redis_server.url, clock) as second:
        for value in (1, 2):
            first.delete("/v1/sketches/t")
            ok(send(first, upload_of(table(series(values=[value])))))
            assert second.ask("t")["median"] == value


def test_a_restore_that_fills_redis_gives_the_room_back_at_once(tmp_path, clock):
    big = table(*[series(str(n), range(SLOT - 50, SLOT), range(1000)) for n in range(12)])
    with Redis(tmp_path) as server, replica(server.url, clock) as api:
        server.client.config_set("maxmemory", server.client.info("memory")["used_memory"] + 3_000_000)
        fail(command("restore", snapshot(tmp_path / "file", big), api), "t was not restored", "maxmemory")
        assert holds_nothing(api)


def test_a_damaged_sketch_is_not_replaced_and_keeps_a_dump_from_replacing_its_backup(redis_server, clock, file):
    with replica(redis_server.url, clock) as api:
        succeed("restore", file, api)
        before = file.read_bytes()
        redis_server.client.hset("midstream:{b}:data", f"70:{SLOT - 2}", "?")
        fail(command("dump", file, api), "b is damaged", "was not written")
        assert file.read_bytes() == before
        redis_server.client.delete("midstream:{b}:meta")
        fail(command("restore", file, api, "--prefix", "b"), "b exists")
        refused(api.get("/v1/sketches/b"), 500, "damaged")
        api.delete("/v1/sketches/b")
        succeed("restore", file, api, "--prefix", "b")
        assert answers(api)[0]["b"][1]["count"] == 140
        assert names(api) == ["a", "b", "c"]
