"""Writes that come in any order of time, through several replicas."""

import numpy as np
import pytest

from midstream.model.limits import Limits
from midstream.stores.redis import appending, folding
from tests.support.redis_servers import KINDS, replica
from tests.support.servers import START, eventually, ok, refused
from tests.support.truth import TAILS, assert_within_bounds, read_trace

MINUTES, KEEP, REQUESTS = 12, 8, 24
# For each value. So many that `morris` draws coins.
EVENTS = {"exact": 1, "morris": 10**5}


def send_shuffled(apis, clock, rng, values, labels):
    """The trace spans twelve minutes, and is sent over the last six of them and the six after."""
    times = START + np.arange(len(values)) * MINUTES * 60_000 // len(values)
    for name, config in {"t": {}, "exact": {"algorithm": "exact"}, "morris": {"kind": "counter"}}.items():
        apis[0].create(name, window={"keep": f"{KEEP}m"}, **config)
    clock.advance(MINUTES * 30)
    slots, sent, total = np.zeros(len(values), int), np.zeros(len(values), bool), 0
    for number, some in enumerate(np.array_split(rng.permutation(len(values)), REQUESTS)):
        one, other = apis[number % len(apis)], apis[(number + 1) % len(apis)]
        slots[some], sent[some] = np.minimum(times[some], clock.now) // 60_000, True
        oldest = clock.now // 60_000 - KEEP
        heads = [{"labels": {"label": labels[at]}, "time": times[at] / 1000} for at in some.tolist()]
        items = [head | {"name": "t", "values": [value]} for head, value in zip(heads, values[some], strict=True)]
        reply = ok(one.ingest(*items, key=str(number)))
        assert reply.get("late", 0) == np.count_nonzero(slots[some] < oldest)
        assert ok(other.ingest(*items, key=str(number))) == reply | {"duplicate": True}
        ok(one.ingest(*[head | {"name": name, "by": by} for head in heads for name, by in EVENTS.items()]))
        assert total <= (total := other.count("morris")) == one.count("morris")
        if number % 4 == 3:
            points = other.ask("t", "history", q=TAILS, delta=1e-6)["points"]
            events = other.ask("exact", "history")["points"]
            for slot, point, counted in zip(range(oldest, oldest + KEEP + 1), points, events, strict=True):
                own = values[sent & (slots == slot)]
                assert point["count"] == counted["count"] == len(own)
                if len(own):
                    assert_within_bounds(point, own)
            assert_within_bounds(other.ask("t", "quantiles", q=TAILS, delta=1e-6), values[sent])
        clock.advance(MINUTES * 60 / REQUESTS)
        if number % 3:
            other.maintain()
            assert one.count("morris") == total
    assert [(api.count("t"), api.count("exact")) for api in apis] == [(len(values), len(values))] * len(apis)


@pytest.fixture(params=["generated", "jmeter_http.csv"])
def trace(request, rng):
    if request.param == "generated":  # Drifting, so that a value in the wrong slot shows.
        return rng.lognormal(size=24_000) + np.arange(24_000) / 500, ["a"] * 23_000 + list("bc") * 500
    values, labels = zip(*read_trace(request.param)[:24_000], strict=True)
    return np.array(values), labels


@pytest.mark.parametrize("redis_server", KINDS, indirect=True)
def test_a_shuffled_trace_through_two_replicas(redis_server, clock, rng, trace):
    with replica(redis_server.url, clock) as one, replica(redis_server.url, clock, cache_bytes=1) as other:
        send_shuffled([one, other], clock, rng, *trace)


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_a_shuffled_trace_in_one_process(api, clock, rng, trace):
    send_shuffled([api], clock, rng, *trace)


def test_a_backfill_of_every_slot_is_folded_in_bounded_commits(redis_server, clock, monkeypatch):
    commits, fold = [], folding._folded

    def counted(*arguments):
        folded = fold(*arguments)
        commits.append(len(folded.arguments) - 2 if folded else 0)
        return folded

    monkeypatch.setattr(folding, "_folded", counted)
    with replica(redis_server.url, clock) as one, replica(redis_server.url, clock) as other:
        items = [
            {"name": "t", "labels": {"n": str(n)}, "values": [minute], "time": START / 1000 - 60 * minute}
            for n in range(64)
            for minute in range(60)
        ]
        for sent in (1, 2):
            ok(one.ingest(*items))
            assert other.count("t", label="n=7", to=START / 1000 - 3480) == sent
        clock.advance(60)
        one.maintain()
        eventually(lambda: not list(redis_server.client.hscan_iter("midstream:{t}:data", "entry:*", 10**5)))
        assert max(commits) <= 1024 < sum(commits)
        assert [point["count"] for point in other.ask("t", "history")["points"]] == [128] * 60 + [0]
        # A reader of one series must now fetch an old slot of all the page's series, to replay this.
        ok(one.ingest(items[30]))
        with replica(redis_server.url, clock) as fresh:
            assert fresh.count("t", label="n=0") == 121


def test_backfills_wait_for_a_fold_and_leave_room_for_live_writes(redis_server, clock, monkeypatch):
    monkeypatch.setattr(folding.Folder, "start", lambda *_: None)
    monkeypatch.setattr(appending, "_BACKLOG_SECONDS", 0)
    with replica(redis_server.url, clock) as api:
        api.create("t", window={"keep": "3h"})
        items = [
            {"name": "t", "labels": {"n": str(n)}, "values": [1], "time": START / 1000 - 60 * minute}
            for n in range(64)
            for minute in range(156)
        ]
        ok(api.ingest(*items))
        refused(api.ingest(*items[:9]), 503, "store_unavailable")
        ok(api.ingest(*items[:2], {"name": "t", "labels": {"n": "1"}, "values": [1]}, age=1))


def test_a_retry_at_another_replica_counts_once_across_a_change_of_labels(redis_server, clock):
    items = [{"name": "t", "values": [1], "labels": {"pod": pod}} for pod in "abc"]
    with replica(redis_server.url, clock, Limits(max_series=2)) as one, replica(redis_server.url, clock) as other:
        other.create("t", labels={"overflow": True})
        ok(one.ingest(*items, key="k"))
        ok(other.patch("/v1/sketches/t", json={"labels": {"drop": ["pod"]}}))
        assert ok(other.ingest(*items, key="k"))["duplicate"]
        ok(one.ingest(*items, key="next"))  # It still remembers the old configuration.
        assert (other.count("t"), other.count("t", label="pod=a")) == (6, 1)
