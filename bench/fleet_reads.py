"""Processor time to read the whole fleet, with a full window, just after every series was written to."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from bench.fleet import ROUTES, SKETCH, SLOT_SECONDS
from bench.options import Options
from bench.processor import Meter, wait_until_idle
from bench.rig import Rig
from bench.rows import Row, expect, medians
from bench.subject import Subject
from tests.support.release import COMMIT

_A_SERIES = "µs a series"

Read = Callable[[Subject], None]


def text_scrape(subject: Subject, encoding: str = "identity") -> None:
    response = subject.server.api.get("/metrics/sketches", headers={"Accept-Encoding": encoding}).raise_for_status()
    counts = re.findall(rb"\nmidstream_values_count\{.*\} (\S+)", response.content)
    expect("The number of series in a scrape", len(counts), subject.hosts * ROUTES)
    expect("The count in a scrape", sum(map(float, counts)), subject.acknowledged)


def _median(subject: Subject) -> None:
    expect("The median's count", subject.server.api.ask(SKETCH, window="5m")["count"], subject.acknowledged)


def _prepared(rig: Rig, hosts: int, read: Read, **kind: bool) -> Subject:
    """Halfway through a slot, with the caches that an earlier read leaves."""
    subject = Subject(rig, hosts, **kind)
    subject.fill_window()
    subject.send_items(SLOT_SECONDS // 2)
    subject.pass_seconds(SLOT_SECONDS // 2)
    wait_until_idle(subject.processes)
    read(subject)
    return subject


def busy(subject: Subject, read: Read) -> float:
    """Seconds, Redis's among them. They include folding the writes that came since the last read."""
    subject.send_items()
    meter = Meter(*subject.processes)
    read(subject)
    wait_until_idle(subject.processes, 0.1)
    return sum(meter.seconds())


def _in_next_slot(subject: Subject, read: Read) -> float:
    """The window has moved, so nothing that was kept about the last one as a whole is of use."""
    subject.pass_seconds(SLOT_SECONDS)
    wait_until_idle(subject.processes)
    return busy(subject, read)


def _gzips(subject: Subject) -> bool:
    response = subject.server.api.get("/metrics/sketches", headers={"Accept-Encoding": "gzip"})
    return response.headers.get("Content-Encoding") == "gzip"


def scrape(options: Options) -> Iterator[Row]:
    scale = 1e6 / (options.hosts * ROUTES)
    with Rig() as rig:
        new, old = (_prepared(rig, options.hosts, text_scrape, old=old) for old in (False, True))
        ways = {"new": partial(busy, new, text_scrape), "old": partial(busy, old, text_scrape)}
        cost = medians(options.rounds, ways | {"gzip": partial(busy, new, partial(text_scrape, encoding="gzip"))})
        work = "Fleet: a busy scrape, in process"
        yield Row(work, _A_SERIES, cost["new"] * scale, COMMIT, cost["old"] * scale, target=5, aim=15)
        gzipped = "gzipped" if _gzips(new) else "asked for gzip but **not gzipped**"
        yield Row(f"The same, {gzipped}", _A_SERIES, cost["gzip"] * scale)
        first, old_first = (_in_next_slot(subject, text_scrape) * scale for subject in (new, old))
        yield Row("The first scrape of a slot, not gzipped", _A_SERIES, first, COMMIT, old_first)


def redis_reads(options: Options) -> Iterator[Row]:
    with Rig() as rig:
        new, old = (_prepared(rig, options.hosts, _median, old=old, on_redis=True) for old in (False, True))
        cost = medians(options.rounds, {"new": partial(busy, new, _median), "old": partial(busy, old, _median)})
        work = "Fleet on Redis: a busy 5-minute median, replica and Redis"
        yield Row(work, "ms", cost["new"] * 1e3, COMMIT, cost["old"] * 1e3, target=3, aim=10)
        cost = medians(options.rounds, {"new": partial(busy, new, text_scrape)})
        scale = 1e6 / (options.hosts * ROUTES)
        yield Row("Fleet on Redis: a busy scrape, replica and Redis", _A_SERIES, cost["new"] * scale)
