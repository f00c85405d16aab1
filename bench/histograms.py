"""Processor time for a scrape of native histograms beside that for the text, of series with a full hour of slots."""

from collections.abc import Iterator
from functools import partial

from bench.fleet import ROUTES, SLOT_SECONDS, VALUES
from bench.fleet_reads import busy, text_scrape
from bench.options import Options
from bench.processor import wait_until_idle
from bench.rig import Rig
from bench.rows import Row, expect, medians
from bench.subject import Subject
from tests.support.histograms import ACCEPT, decode

_HOSTS = 10
_KEEP_SLOTS = 60
_MOST_TIMES_TEXT = 3
# Values to a series and slot: the fleet's own, and enough for a slot to be compacted.
_SLOTS = {"thin slots": VALUES * SLOT_SECONDS, "compacted slots": 1200}


def _histogram_scrape(subject: Subject) -> None:
    response = subject.server.api.get("/metrics/histograms", headers=ACCEPT).raise_for_status()
    found = decode(response.content).values()
    expect("The number of histograms", len(found), subject.hosts * ROUTES)
    expect("The count in the histograms", sum(sum(one.buckets.values()) for one in found), subject.acknowledged)


def _costs(subject: Subject, each: int, rounds: int) -> Iterator[tuple[str, float, float]]:
    """What was measured, and its seconds for the histograms and for the text."""
    seconds = each // VALUES
    for _ in range(_KEEP_SLOTS + 2):
        subject.send_items(seconds)
        subject.pass_seconds(SLOT_SECONDS)
    subject.send_items(seconds // 2)
    wait_until_idle(subject.processes)
    # Both gzipped, as Prometheus asks for them.
    reads = {"histograms": _histogram_scrape, "text": partial(text_scrape, encoding="gzip")}
    cold = {name: busy(subject, read) for name, read in reversed(reads.items())}
    yield "the first", cold["histograms"], cold["text"]
    cost = medians(rounds, {name: partial(busy, subject, read) for name, read in reads.items()})
    yield "busy", cost["histograms"], cost["text"]

    def moved(name: str) -> float:
        """Each has a slot of its own, since the first to read a slot pays for fetching it."""
        subject.send_items(seconds // 2)
        subject.pass_seconds(SLOT_SECONDS)
        subject.send_items(seconds // 2)
        wait_until_idle(subject.processes)
        spent = busy(subject, reads[name])
        for other in reads.keys() - {name}:
            reads[other](subject)
        return spent

    cost = medians(rounds, {name: partial(moved, name) for name in reads})
    yield "in the next slot", cost["histograms"], cost["text"]


def measure(options: Options) -> Iterator[Row]:
    hosts = min(options.hosts, _HOSTS)
    for store in ("in process", "on Redis"):
        for slots, each in _SLOTS.items():
            with Rig() as rig:
                subject = Subject(rig, hosts, old=False, on_redis=store == "on Redis")
                for when, ours, text in _costs(subject, each, options.rounds):
                    work = f"A scrape of histograms {store}, {slots}: {when}"
                    yield Row(work, "µs a series", ours * 1e6 / (hosts * ROUTES))
                    target = None if when == "the first" else _MOST_TIMES_TEXT
                    yield Row("The same, beside the text scrape", "times its cost", ours / text, target=target)
