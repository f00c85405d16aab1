"""What a recorder holds while the server is away counts at the time when it was recorded."""

import itertools
import random
import threading
import tracemalloc
from array import array
from collections import Counter
from types import SimpleNamespace

import httpx
import pytest

from midstream.client import MidstreamError, Recorder, exchange, recorder, timeline
from tests.support import release
from tests.support.redis_servers import LossyProxy
from tests.support.servers import START, Replica, free_port

in_memory = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@pytest.fixture
def wall(clock, monkeypatch):
    """The sender's clocks run with the server's. Its wall clock is `wall.error` seconds ahead."""
    wall = SimpleNamespace(error=0.0)
    clocks = SimpleNamespace(monotonic=lambda: (clock.now - START) / 1000 + 77.7)
    clocks.time = lambda: clock.now / 1000 + wall.error
    for module in (exchange, recorder):
        monkeypatch.setattr(module, "steady", clocks.monotonic)
    for module in (exchange, timeline):
        monkeypatch.setattr(module, "time", clocks)
    return wall


@pytest.fixture
def network(monkeypatch):
    """While it is not `up`, no connection can be made. A recorder tries again at once."""
    network = SimpleNamespace(up=True, refused=threading.Event(), requests=0)
    handle = httpx.HTTPTransport.handle_request

    def handle_if_up(transport, request):
        if threading.current_thread().name == "midstream-recorder":
            if not network.up or not network.refused.is_set():
                network.refused.set()
                raise httpx.ConnectError("refused")
            network.requests += 1
        return handle(transport, request)

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", handle_if_up)
    monkeypatch.setattr(exchange._jitter, "uniform", lambda *_: 0.002)
    return network


def counts_by_slot(api, name):
    return [point["count"] for point in api.ask(name, "history", **{"from": START / 1000})["points"]]


@in_memory
@pytest.mark.parametrize("errors", [[0], [-86_400], [0, 86_400, -3600, 365 * 86_400]], ids=["right", "wrong", "steps"])
def test_each_slot_gets_its_own_after_nine_minutes(api, clock, wall, network, errors):
    api.create("t")
    api.create("c", algorithm="exact")
    network.up, wall.error = False, errors[0]
    with Recorder(api.url, interval=3600) as measures:
        for tick in range(1060):
            clock.advance(0.25)
            measures.observe("t", tick // 120, {"host": tick % 3})
            measures.increment("c", 2)
            clock.advance(0.25)
            if tick == 0:
                measures.flush(0)
                assert network.refused.wait(30)
            wall.error = errors[tick * len(errors) // 1060]
        # A try that began before the clock last moved has the age of then.
        network.refused.clear()
        network.up = True
        assert measures.flush(60)
    assert (counts_by_slot(api, "t"), measures.dropped) == ([120] * 8 + [100], {})
    assert counts_by_slot(api, "c") == [240] * 8 + [200]
    points = api.ask("t", "history", q=[0, 1], **{"from": START / 1000})["points"]
    assert [[one["value"] for one in point["quantiles"]] for point in points] == [[slot, slot] for slot in range(9)]
    assert network.requests <= 130


@in_memory
def test_a_try_that_was_stored_is_not_stored_again_at_its_new_age(api, clock, wall):
    def lose_two_replies():
        clock.advance(100 * (proxy.lost < 2))
        return proxy.lost < 2

    with LossyProxy(api.base_url.port) as proxy, Recorder(proxy.url.replace("redis", "http")) as measures:
        proxy.lose = lose_two_replies
        measures.observe("t", 1)
        assert measures.flush(60)
    assert (counts_by_slot(api, "t"), measures.dropped) == ([1, 0, 0, 0], {})


@pytest.mark.parametrize(("seconds", "precision"), [(1.5, 0.75), (30, 0.75), (600, 2.5), (1800, 7.5), (7200, 30)])
def test_the_stated_precision_holds_whatever_the_wall_clock_says(clock, wall, seconds, precision):
    choices = random.Random(seconds)
    for _ in range(10):
        wall.error = choices.uniform(-1e6, 1e6)
        buffer, ends, moments = timeline.Timeline(), 0, []
        for step in range(1000):
            clock.now += seconds
            if (now := exchange.steady()) >= ends:
                ends = buffer.begin_span(now)
            buffer.values.setdefault(choices.randrange(step // 50 + 1), array("d")).append(now)
            buffer.events[now] = 2**70 if step == 990 else 1
            moments.append(now)
        batches = list(buffer.batches(now))
        for parts in (lambda batch: itertools.chain(*batch.values.values()), lambda batch: batch.events):
            assert sorted(moment for batch in batches for moment in parts(batch)) == moments
            assert max(abs(moment - batch.made) for batch in batches for moment in parts(batch)) <= precision + 1e-6
        assert sum((Counter(batch.events) for batch in batches), Counter()) == buffer.events


def test_an_outage_costs_many_series_no_room_and_little_memory(clock, wall):
    measures = Recorder(f"http://127.0.0.1:{free_port()}", interval=3600, max_buffered=60_000)
    clock.advance(0.5)
    tracemalloc.start()
    for _ in range(540):
        clock.advance(1)
        for series in range(100):
            measures.observe("t", 1, {"n": series})
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (measures.dropped, held < 60_000 * 12) == ({}, True)
    # Hours with a full buffer do not blur what it holds.
    for _ in range(3000):
        measures.observe("t", 1, {"n": 0})
    for _ in range(3000):
        clock.advance(5)
        measures.observe("t", 1, {"n": 0})
    assert max(len(batch.values["t", (("n", 1),)]) for batch in measures._buffer.batches(0) if batch.values) == 5
    measures.close(0)


@pytest.mark.parametrize(("cause", "goes_on"), [(httpx.ConnectError(""), True), (httpx.ReadTimeout(""), False)])
def test_a_leap_of_the_wall_clock_ends_the_tries_only_if_one_may_be_stored(wall, cause, goes_on):
    retries, error = exchange.Retries(540), MidstreamError("unreachable", "")
    error.__cause__ = cause
    retries.pause_after(error)
    wall.error = 3600
    assert retries.over is not goes_on


def test_the_last_release_takes_what_a_recorder_sends(tmp_path):
    with Replica(tmp_path, program=release.program()) as server, Recorder(server.url) as measures:
        measures.observe("t", 1)
        measures.flush()
        measures.observe("t", 1)
        measures.increment("c")
        measures.flush()
        assert (server.api.count("t"), server.api.count("c"), measures.dropped) == (2, 1, {})
