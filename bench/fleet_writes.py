"""The rows for the fleet's writes."""

from collections.abc import Callable, Iterator

from bench.fleet import SKETCH, VALUES
from bench.options import Options
from bench.rig import Rig
from bench.rows import Row
from bench.slot import Cost, MidstreamSlot, costs
from bench.subject import Subject
from bench.tdigest import TDigestSlot
from bench.victoria import VictoriaSlot
from tests.support.release import COMMIT
from tests.support.servers import ok

_AN_ITEM = "µs an item"


def _new_and_old(options: Options, send: Callable[[Subject], None], *peers: type, **kind: bool) -> list[Cost]:
    """And then each of the peers."""
    with Rig() as rig:
        new = MidstreamSlot(Subject(rig, options.hosts, old=False, **kind), send)
        old = MidstreamSlot(Subject(rig, options.release_hosts, old=True, **kind), send)
        return costs([new, old, *(peer(rig, options.hosts) for peer in peers)])


def _release(options: Options) -> str:
    return COMMIT if options.release_hosts == options.hosts else f"{COMMIT}, {options.release_hosts} hosts"


def ingest(options: Options) -> Iterator[Row]:
    new, old, victoria, tdigest = _new_and_old(options, Subject.send_items, VictoriaSlot, TDigestSlot)
    work = "Fleet: keyed `/v1/ingest`, in process"
    yield Row(work, _AN_ITEM, new.server, _release(options), old.server)
    yield Row(work, _AN_ITEM, new.server, "VictoriaMetrics", victoria.server, target=1)
    yield Row(work, _AN_ITEM, new.server, "Redis `TDIGEST.ADD`", tdigest.server, aim=1)


def _statsd(options: Options, work: str, send: Callable[[Subject], None]) -> Row:
    new, old = _new_and_old(options, send)
    return Row(work, "µs a line", new.server / VALUES, _release(options), old.server / VALUES, target=6, aim=15)


def statsd_http(options: Options) -> Iterator[Row]:
    yield _statsd(options, "Fleet: StatsD by HTTP", Subject.send_lines)


def statsd_udp(options: Options) -> Iterator[Row]:
    yield _statsd(options, "Fleet: StatsD by UDP", Subject.send_datagrams)


def _on_redis(options: Options, work: str, counters: bool, **goals: float) -> Iterator[Row]:
    new, old = _new_and_old(options, Subject.send_items, on_redis=True, counters=counters)
    yield Row(f"{work} on Redis: the replica", _AN_ITEM, new.server, _release(options), old.server, **goals)
    yield Row(f"{work} on Redis: Redis", _AN_ITEM, new.redis, _release(options), old.redis, **goals)


def redis_ingest(options: Options) -> Iterator[Row]:
    yield from _on_redis(options, "Fleet", counters=False, target=3, aim=10)


def _pods(options: Options, on_redis: bool) -> Iterator[Row]:
    policies = {"drops `pod`": {"drop": ["pod"]}, "overflows": {"overflow": True}}
    with Rig() as rig:
        steady, *subjects = (Subject(rig, options.hosts, old=False, on_redis=on_redis) for _ in range(3))
        for subject, labels in zip(subjects, policies.values(), strict=True):
            ok(subject.server.api.patch(f"/v1/sketches/{SKETCH}", json={"labels": labels}))
        slots = [MidstreamSlot(subject, Subject.send_pods, filled=False) for subject in subjects]
        fleet, *found = costs([MidstreamSlot(steady, Subject.send_items), *slots])
        for policy, cost, subject in zip(policies, found, subjects, strict=True):
            work = f"100,000 pods, in a sketch that {policy}, {'on Redis' if on_redis else 'in process'}"
            yield Row(work, _AN_ITEM, sum(cost), "The fleet", sum(fleet), target=1)
            yield Row(f"{work}: the server", "MB", subject.server.resident_bytes() / 1e6)


def pods(options: Options) -> Iterator[Row]:
    yield from _pods(options, on_redis=False)


def redis_pods(options: Options) -> Iterator[Row]:
    yield from _pods(options, on_redis=True)


def counters(options: Options) -> Iterator[Row]:
    new, old = _new_and_old(options, Subject.send_items, counters=True)
    yield Row("Fleet of counters, in process", _AN_ITEM, new.server, _release(options), old.server)


def redis_counters(options: Options) -> Iterator[Row]:
    yield from _on_redis(options, "Fleet of counters", counters=True)
