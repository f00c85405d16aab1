"""The counts that a replica keeps between scrapes of histograms: always right, and seldom counted again."""

import asyncio
import socket
import threading
from collections import defaultdict

import numpy as np
import pytest

from midstream.model.config import make_config
from midstream.model.labels import matches
from midstream.model.limits import Limits
from midstream.service import exporting
from midstream.sketches.kll import KLL
from midstream.stores.base import Series
from tests.support.histograms import MEDIA, scrape_histograms, true_buckets
from tests.support.redis_servers import KINDS, replica
from tests.support.servers import ok

on_redis = pytest.mark.parametrize("make_store", KINDS[:1], indirect=True)


class Senders:
    """Writes to the sketch `t`, and knows what its histograms should be."""

    def __init__(self, api, clock, rng, hosts="abc"):
        self.api, self.clock, self.rng, self.hosts = api, clock, rng, hosts
        self.sent = defaultdict(list)

    def send(self, size=20):
        items = {host: self.rng.lognormal(3, 1, size).tolist() for host in self.hosts}
        ok(self.api.ingest(*[{"name": "t", "labels": {"host": host}, "values": items[host]} for host in items]))
        for host, values in items.items():
            self.sent[host] += values

    def fill(self, slots):
        for _ in range(slots):
            self.send()
            self.clock.advance(60)
        self.api.maintain()

    def check(self, api=None):
        found = {labels[0][1]: one.buckets for labels, one in scrape_histograms(api or self.api).items()}
        assert found == {host: true_buckets(values, 5) for host, values in self.sent.items()}


@pytest.fixture
def senders(api, clock, rng):
    return Senders(api, clock, rng)


@pytest.fixture
def counted(monkeypatch):
    """Grows by the count of each sketch that a scrape counts."""
    counts, contents = [], KLL._contents
    monkeypatch.setattr(KLL, "_contents", lambda sketch: counts.append(sketch.count) or contents(sketch))
    return counts


def lifetimes_read(api, monkeypatch):
    """Grows by the number of series in each reading of lifetimes."""
    sizes, read = [], api.store.read

    async def noted(name, config, selector, window):
        reading = await read(name, config, selector, window)
        if window is None:
            sizes.append(len(reading.series))
        return reading

    monkeypatch.setattr(api.store, "read", noted)
    return sizes


@pytest.mark.parametrize("algorithm", ["kll", "log-histogram"])
def test_counts_stay_exact_as_slots_close_and_age_on_any_replica(serve, make_store, clock, rng, algorithm):
    api = serve()
    replicas = [api, serve()] if api.store.calls_at_once > 1 else [api]
    api.create("t", algorithm=algorithm, window={"keep": "5m"})
    senders = Senders(api, clock, rng, "ab")
    for _ in range(30):
        senders.send(int(rng.choice([1, 30, 1100], p=[0.4, 0.4, 0.2])))
        clock.advance(int(rng.choice([0, 15, 45, 60, 130, 400])))
        if rng.random() < 0.7:
            api.maintain()
        senders.check(replicas[rng.integers(len(replicas))])


def test_a_scrape_counts_only_the_latest_slots(api, clock, senders, counted, monkeypatch):
    senders.fill(30)
    senders.check()
    lifetimes = lifetimes_read(api, monkeypatch)
    for pause in (0, 15, 45, 15, 60, 60, 300, 15):
        counted.clear()
        senders.send()
        clock.advance(pause)
        api.maintain()
        senders.check()
        assert 0 < len(counted) <= 2 * len(senders.hosts)
    assert lifetimes == []


def test_a_slot_that_takes_a_write_and_ends_during_a_read_is_not_settled(api, clock, senders, counted, monkeypatch):
    senders.fill(10)
    senders.check()
    read = api.store.read

    async def slow_read(*arguments):
        reading = await read(*arguments)
        await asyncio.to_thread(senders.send)
        clock.advance(60)
        return reading._replace(now=clock())

    with monkeypatch.context() as patch:
        patch.setattr(api.store, "read", slow_read)
        scrape_histograms(api)
    counted.clear()
    senders.check()
    assert len(counted) == len(senders.hosts)


@pytest.mark.parametrize("query", ["", "?label=host=a"])
def test_a_series_that_was_deleted_starts_again(api, clock, senders, query):
    senders.fill(5)
    senders.check()
    assert api.delete(f"/v1/sketches/t{query}").is_success
    for host in "a" if query else senders.hosts:
        del senders.sent[host]
    senders.send()
    senders.check()


@pytest.mark.parametrize("past", [False, True])
def test_as_many_other_values_do_not_pass_for_the_deleted_ones(api, clock, senders, past):
    """They come before the settled counts end, as when the clock steps back, or in slots that age unseen."""
    api.create("t", window={"keep": "5m"})
    senders.fill(3)
    senders.check()
    assert api.delete("/v1/sketches/t").is_success
    senders.sent.clear()
    clock.advance(-180 * past)
    api.create("t", window={"keep": "5m"})
    senders.fill(3)
    clock.advance(0 if past else 300)
    api.maintain()
    ok(api.patch("/v1/sketches/t", json={"window": {"keep": "1h"}}))
    senders.send(0 if past else 1)
    senders.check()


def test_the_same_values_in_a_sketch_of_another_accuracy_have_its_schema(api, clock):
    for epsilon, schema in [(0.1, 3), (0.005, 5)]:
        api.create("t", epsilon=epsilon)
        ok(api.push("t", [1, 2, 3]))
        clock.advance(60)
        assert [one.schema for one in scrape_histograms(api).values()] == [schema]
        assert api.delete("/v1/sketches/t").is_success
        clock.advance(-60)


@on_redis
def test_a_long_gap_is_not_read_for_all_series_at_once(api, senders, monkeypatch):
    senders.fill(1)
    senders.check()
    senders.fill(30)
    lifetimes = lifetimes_read(api, monkeypatch)
    monkeypatch.setattr(exporting, "_MOST_SERIES", 1)
    senders.check()
    assert lifetimes == [1, 1, 1]


def test_replicas_agree_on_the_schema_of_a_lifetime_that_coarsens(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        api.create("t", algorithm="log-histogram", window={"keep": "5m"})
        for start in (0, 50, 100):
            ok(api.push("t", 2 ** np.arange(start + 0.001, start + 50, 1 / 64)))
            clock.advance(60)
        for _ in range(7):
            kept = scrape_histograms(api, schema=8)
            clock.advance(60)
            api.maintain()
        with replica(redis_server.url, clock) as other:
            assert scrape_histograms(other, schema=8) == kept
        assert [one.schema for one in kept.values()] == [4]


def test_series_that_do_not_fit_are_counted_afresh_and_those_that_are_gone_make_room(serve, clock, rng, counted):
    api = serve(max_histogram_bytes=6000)
    senders = Senders(api, clock, rng, "abcd")

    def afresh():
        senders.check()
        counted.clear()
        senders.check()
        return len(counted) // 5

    senders.fill(5)
    assert afresh() == 2
    for query, hosts in [("?label=host=a&label=host=b&label=host=c&label=host=d", "ef"), ("", "gh")]:
        assert api.delete(f"/v1/sketches/t{query}").is_success
        senders.sent.clear()
        senders.hosts = hosts
        senders.fill(5)
        assert afresh() == 0
    clock.advance(660)
    scrape_histograms(api, schema=4)
    scrape_histograms(api, schema=4)
    counted.clear()
    scrape_histograms(api, schema=4)
    assert counted == []


@on_redis
def test_counting_afresh_reads_a_few_series_at_a_time_and_survives_a_timeout(api, clock, rng, monkeypatch):
    monkeypatch.setattr(exporting, "_MOST_SERIES", 2)
    senders = Senders(api, clock, rng, "abcdefghij")
    senders.fill(5)
    lifetimes, stuck = lifetimes_read(api, monkeypatch), threading.Event()
    read = api.store.read

    async def stuck_read(*arguments):
        if len(lifetimes) == 3:
            stuck.set()
            await asyncio.Event().wait()
        return await read(*arguments)

    with monkeypatch.context() as patch, socket.create_connection(("127.0.0.1", api.base_url.port)) as connection:
        patch.setattr(api.store, "read", stuck_read)
        connection.sendall(f"GET /metrics/histograms HTTP/1.1\r\nHost: localhost\r\nAccept: {MEDIA}\r\n\r\n".encode())
        assert stuck.wait(30)
    senders.fill(1)
    senders.check()
    assert lifetimes == [2] * 5


def test_portions_cover_the_wanted_series_once_and_match_few_others(rng, monkeypatch):
    monkeypatch.setattr(exporting, "_MOST_SERIES", 8)
    rows = rng.integers(0, 6, (500, 4)).tolist()
    label_sets = {
        (),
        *(tuple((name, str(value)) for name, value in zip("abcd", row, strict=True) if value) for row in rows),
    }
    everything = [Series(labels, 0, 0.0, None, ()) for labels in sorted(label_sets)]
    for wanted in (everything, everything[::7]):
        portions = list(exporting.lifetime_portions(make_config({}, Limits()), wanted, everything))
        assert sorted(labels for one in portions for labels in one.chosen) == [one.labels for one in wanted]
        for selector, chosen in portions:
            matched = {labels for labels in label_sets if matches(selector, labels)}
            assert chosen <= matched
            assert len(matched) <= 16
