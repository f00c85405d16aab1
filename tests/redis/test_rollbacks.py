"""A failover that loses the end of history, under replicas that have seen that end."""

import numpy as np
import pytest

from tests.redis.test_replicas import hold_commits
from tests.support.redis_servers import KINDS, replica
from tests.support.servers import eventually, ok

pytestmark = pytest.mark.parametrize("redis_server", KINDS, indirect=True)


@pytest.fixture
def pair(redis_server, clock):
    with replica(redis_server.url, clock) as one, replica(redis_server.url, clock) as other:
        yield one, other


def replicate(server):
    """Gives a function that fails over to Redis as it is now."""
    client = server.client
    earlier = {key: client.dump(key) for key in client.scan_iter()}
    return lambda: [client.restore(key, 0, value, replace=True) for key, value in earlier.items()]


def counts(api):
    return {group["labels"]["host"]: group["count"] for group in api.ask("t", "count", by="host")["groups"]}


def write_two_series(api, counter=False):
    api.create("t", algorithm="exact" if counter else "kll")
    for host, count in [("a", 3), ("b", 2)]:
        ok(api.add("t", count, labels={"host": host}) if counter else api.push("t", [1] * count, labels={"host": host}))


def test_a_read_has_the_entries_of_a_fold_that_was_lost(redis_server, pair):
    one, other = pair
    commits = hold_commits(one)
    ok(one.push("t", [1] * 39_000))
    eventually(lambda: commits)
    ok(one.push("t", [2]))
    fail_over = replicate(redis_server)
    assert (commits[0](), other.count("t")) == (b"done", 39_001)
    fail_over()
    assert other.count("t") == 39_001


@pytest.mark.parametrize("counter", [False, True], ids=["values", "increments"])
@pytest.mark.parametrize("folded", ["never", "before", "before and after"])
def test_a_series_whose_delete_was_lost_is_read_whole(redis_server, pair, clock, folded, counter):
    one, other = pair
    write_two_series(one, counter)
    if folded != "never":
        clock.advance(60)
        one.maintain()
    fail_over = replicate(redis_server)
    one.delete("/v1/sketches/t?label=host=a")
    assert counts(other) == {"b": 2}
    if folded == "before and after":
        ok(one.add("t", 1, labels={"host": "b"}) if counter else one.push("t", [1], labels={"host": "b"}))
        clock.advance(60)
        one.maintain()
        assert counts(other) == {"b": 3}
    fail_over()
    assert other.count("t", window="10m") == 5
    assert counts(other) == {"a": 3, "b": 2}


def test_a_fold_does_not_empty_a_series_whose_delete_was_lost(redis_server, pair, clock):
    one, other = pair
    write_two_series(one)
    fail_over, commits = replicate(redis_server), hold_commits(one)
    one.delete("/v1/sketches/t?label=host=a")
    clock.advance(60)
    one.maintain()
    fail_over()
    commits[0]()
    assert counts(other) == {"a": 3, "b": 2}


def test_no_window_claims_a_slot_that_aged_though_the_sweep_was_lost(redis_server, pair, clock):
    one, other = pair
    one.create("t", window={"keep": "2m"})
    ok(one.push("t", [1]))
    written = clock.now
    clock.advance(300)
    fail_over, commits = replicate(redis_server), hold_commits(one)
    one.maintain()
    fail_over()
    assert commits[0]() == b"done"
    ok(other.patch("/v1/sketches/t", json={"window": {"keep": "1h"}}))
    answer = other.ask("t", window="1h")
    assert (answer["count"], other.count("t")) == (0, 1)
    assert 1000 * np.datetime64(answer["window"]["from"][:19]).astype(int) > written


def test_a_fold_of_entries_that_were_lost_spares_those_in_their_place(redis_server, pair):
    one, other = pair
    ok(one.push("t", [1]))
    fail_over, commits = replicate(redis_server), hold_commits(one)
    ok(one.push("t", [1] * 39_000))
    eventually(lambda: commits)
    fail_over()
    ok(other.push("t", [2] * 5))
    assert (commits[0](), other.count("t")) == (b"late", 6)


def test_a_lifetime_that_was_fetched_without_a_series_is_not_used_again(redis_server, pair, clock):
    one, other = pair
    one.create("t", window={"keep": "2m"})
    for seconds in (200, 60):
        ok(one.ingest(*[{"name": "t", "labels": {"host": host}, "values": [1]} for host in "ab"]))
        clock.advance(seconds)
        one.maintain()
    fail_over = replicate(redis_server)
    one.delete("/v1/sketches/t?label=host=a")
    assert counts(other) == {"b": 2}
    clock.advance(200)
    one.maintain()
    other.count("t", window="1m")
    fail_over()
    other.count("t", window="1m")
    assert counts(other) == {"a": 2, "b": 2}
