"""Crashes, lost replies, and a Redis that is away, frozen, full or read-only."""

import itertools
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.load import Writers
from tests.support.redis_servers import KINDS, LossyProxy, Redis, replica
from tests.support.scrapes import Scrape
from tests.support.servers import Replica, eventually, ok, refused

DIES_IN_MID_FOLD = """
import os, signal
from midstream.cli.main import main
from midstream.stores.redis import folding
folding._folded = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main()
"""


def test_a_replica_killed_in_mid_fold(redis_server, tmp_path):
    flags = ("--redis", redis_server.url)
    with (
        Replica(tmp_path, *flags) as survivor,
        Replica(tmp_path, *flags, program=[sys.executable, "-c", DIES_IN_MID_FOLD]) as victim,
    ):
        with Writers([survivor.url, victim.url], size=2000) as writers:
            assert victim.child.wait(60) == -signal.SIGKILL
            writers.carry_on(100)
        writers.assert_all_counted_once(survivor.api)
        eventually(lambda: ok(survivor.api.push("t", [1])) and survivor.api.describe("t")["bytes"] < 400_000)


@pytest.mark.parametrize("kind", KINDS)
def test_redis_killed_under_appendfsync_always(tmp_path, kind):
    with Redis(tmp_path, "appendonly yes", "appendfsync always", kind=kind) as server, replica(server.url) as api:
        with Writers([api.url], size=1000) as writers:
            for _ in range(3):
                writers.carry_on(50)
                server.kill()
                server.start()
            writers.carry_on(50)
        writers.assert_all_counted_once(api)


def test_a_lost_reply_counts_once_even_without_a_key(redis_server):
    with LossyProxy(redis_server.port) as proxy, replica(proxy.url) as api:
        ok(api.push("t", [1]))
        proxy.lose = lambda: proxy.lost < 3
        assert ok(api.push("t", [2, 3])) == {"accepted": 2, "duplicate": False}
        assert (proxy.lost, api.count("t")) == (3, 3)


def test_a_write_whose_replies_are_all_lost_counts_once_under_its_key(redis_server):
    with LossyProxy(redis_server.port) as proxy, replica(proxy.url, timeout=2) as api:
        ok(api.push("t", [1]))
        proxy.lose = lambda: True
        refused(api.push("t", [2, 3], key="k"), 503, "store_unavailable", "Idempotency-Key")
        proxy.lose = lambda: False
        assert ok(api.push("t", [2, 3], key="k"))["duplicate"] is True
        assert api.count("t") == 3


def test_writers_through_a_proxy_that_loses_a_tenth_of_the_replies(redis_server):
    coins = np.random.default_rng(5)
    with LossyProxy(redis_server.port) as proxy, replica(proxy.url) as api:
        proxy.lose = lambda: coins.random() < 0.1
        with Writers([api.url], size=1000) as writers:
            writers.carry_on(250)
        assert proxy.lost > 30
        writers.assert_all_counted_once(api)


FAULTS = {
    "away": (lambda server: server.stop(), lambda server: server.start(), "cannot be used"),
    "frozen": (
        lambda server: server.child.send_signal(signal.SIGSTOP),
        lambda server: server.child.send_signal(signal.SIGCONT),
        "in time",
    ),
    "full": (
        lambda server: server.client.config_set("maxmemory", 1),
        lambda server: server.client.config_set("maxmemory", 0),
        "full",
    ),
    "read-only": (
        lambda server: server.client.replicaof("127.0.0.1", server.port),
        lambda server: server.client.replicaof("NO", "ONE"),
        "read-only",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_a_503_and_passes_without_a_restart(tmp_path, fault, kind):
    begin, end, words = FAULTS[fault]
    with Redis(tmp_path, "appendonly yes", kind=kind) as server, replica(server.url, timeout=2) as api:
        ok(api.push("t", [1]))
        begin(server)
        with ThreadPoolExecutor(10) as pool:
            for response in pool.map(lambda _: api.push("t", [2], key="k"), range(10)):
                refused(response, 503, "store_unavailable", words)
                assert response.headers["Retry-After"] == "1"
        refused(api.get("/readyz"), 503, "store_unavailable", words)
        ok(api.get("/healthz"))
        assert Scrape(api)("midstream_store_errors_total", reason="store_unavailable") >= 11
        if fault in ("away", "frozen"):
            refused(api.get("/metrics/sketches"), 503, "store_unavailable")
            refused(api.get("/readyz?need=reads"), 503, "store_unavailable")
        else:
            assert api.count("t") == 1
            ok(api.get("/readyz?need=reads"))
        end(server)
        eventually(lambda: api.get("/readyz").is_success)
        ok(api.push("t", [2], key="k"))
        assert api.count("t") == 2


def test_a_full_redis_still_lets_sketches_be_deleted(tmp_path):
    with Redis(tmp_path) as server, replica(server.url) as api:
        ok(api.push("t", [1]))
        server.client.config_set("maxmemory", 1)
        assert api.delete("/v1/sketches/t").status_code == 204
        assert server.client.dbsize() == 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_full_redis_still_folds_and_expires(tmp_path, clock, kind):
    with Redis(tmp_path, kind=kind) as server, replica(server.url, clock) as api:
        api.create("t", expire_after="5m")
        ok(api.push("t", range(20_000)))
        server.client.config_set("maxmemory", 1)
        clock.advance(60)
        api.maintain()
        assert (api.count("t"), api.describe("t")["bytes"] < 30_000) == (20_000, True)
        clock.advance(300)
        api.maintain()
        assert api.describe("t")["bytes"] == 0


def test_a_sketch_is_restored_as_the_docs_say(redis_server, clock):
    client = redis_server.client
    with replica(redis_server.url, clock) as api:
        ok(api.push("t", [1, 2]))
        backup = {key: client.dump(key) for key in client.keys("*{t}*")}
        ok(api.push("t", [3]))
        assert api.count("t") == 3
        for deleted in (False, True):
            assert not deleted or api.delete("/v1/sketches/t").status_code == 204
            with client.pipeline() as together:
                for key, dump in backup.items():
                    together.restore(key, 0, dump, replace=True)
                together.execute()
            api.describe("t")
            api.maintain()
            assert Scrape(api)("midstream_values_count", sketch="t") == 2
            ok(api.push("t", [4, 5]))
            assert api.count("t") == 4


def test_script_flush_and_flushall(redis_server):
    with replica(redis_server.url) as api:
        ok(api.push("t", [1]))
        redis_server.client.script_flush()
        ok(api.push("t", [2]))
        assert api.count("t") == 2
        redis_server.client.flushall()
        ok(api.push("t", [3]))
        assert Scrape(api)("midstream_values_count", sketch="t") == 1


def test_it_starts_before_redis_and_logs_the_outage_without_the_password(tmp_path):
    with Redis(tmp_path, "requirepass hunter2") as server:
        server.kill()
        with Replica(tmp_path, env={"MIDSTREAM_REDIS": f"redis://:hunter2@{server.address}"}) as midstream:
            refused(midstream.api.get("/readyz"), 503, "store_unavailable")
            eventually(lambda: "Upkeep failed" in midstream.output())
            server.start()
            eventually(lambda: "works again" in midstream.output())
            ok(midstream.api.push("t", [1]))
            assert midstream.stop() == 0
            assert "hunter2" not in midstream.output()


def lose_one_reply(proxy, skipping, meanwhile):
    """After `skipping` replies, lose one, and run `meanwhile` before the call can come again."""
    replies = itertools.count()
    proxy.lose = lambda: next(replies) == skipping and (meanwhile() or True)


def test_a_lost_reply_counts_once_though_the_sketch_is_changed_meanwhile(redis_server):
    with LossyProxy(redis_server.port) as proxy, replica(proxy.url) as api, replica(redis_server.url) as other:
        ok(api.push("t", [1]))
        lose_one_reply(proxy, 0, lambda: ok(other.patch("/v1/sketches/t", json={"expire_after": "1d"})))
        ok(api.push("t", [2]))
        assert (proxy.lost, api.count("t")) == (1, 2)


@pytest.mark.parametrize(("query", "skipping"), [("", 2), ("?label=a=b", 2)], ids=["sketch", "series"])
def test_a_delete_whose_reply_is_lost_spares_what_is_written_after_it(redis_server, query, skipping):
    with LossyProxy(redis_server.port) as proxy, replica(proxy.url) as api, replica(redis_server.url) as other:
        for _ in range(2):  # The first round loads the scripts.
            api.delete(f"/v1/sketches/t{query}")
            ok(api.push("t", [1], labels={"a": "b"}))
        api.count("t")
        lose_one_reply(proxy, skipping, lambda: ok(other.push("t", [2, 2], labels={"a": "b"})))
        assert api.delete(f"/v1/sketches/t{query}").status_code == 204
        assert (proxy.lost, Scrape(api)("midstream_values_count", sketch="t", a="b")) == (1, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_call_that_comes_again_still_waits_for_replicas(tmp_path, kind):
    with (
        Redis(tmp_path, "repl-diskless-sync-delay 0", kind=kind) as primary,
        Redis(tmp_path, f"replicaof 127.0.0.1 {primary.port}", kind=kind) as follower,
        LossyProxy(primary.port) as proxy,
        replica(proxy.url, wait=1, timeout=3) as api,
    ):
        eventually(lambda: api.push("t", [1]).is_success)
        follower.child.send_signal(signal.SIGSTOP)
        lose_one_reply(proxy, 0, lambda: None)
        refused(api.push("t", [2]), 503, "store_unavailable")
        refused(api.get("/readyz"), 503, "store_unavailable", "0 of 1")
