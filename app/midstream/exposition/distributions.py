"""Counting each series' lifetime for a scrape of histograms, from its settled counts and its latest slots."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from midstream.exposition.histograms import HistogramFamily
from midstream.exposition.settled import Settled, SettledCounts, SettledSketch
from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.model.labels import Selector
from midstream.service.catalog import with_config
from midstream.service.exporting import lifetime_portions, read_each
from midstream.service.steps import run_steps
from midstream.sketches.base import QuantileSketch
from midstream.sketches.bucket_counts import MOST_COUNT
from midstream.sketches.bucket_rows import BucketRows, Contents
from midstream.stores.base import Reading, Series, Store

# A step takes about so many values and buckets, which keeps its arrays in the processor's cache.
_STEP_WORK = 1 << 16
# What a sketch costs beside its values, and about the most that one costs, in the same unit.
_PART_WORK, _MOST_PART_WORK = 50, 2000


class _Source(NamedTuple):
    """A reading of some series of a sketch."""

    name: str
    config: Config
    # A stored sketch coarsens at this limit. To hold each histogram to it too makes the schema depend on the values
    # alone, and not on which of them a replica counted before they aged. A schema that rose would be a counter reset.
    most_buckets: int
    reading: Reading
    # None for a sketch without slots.
    settled: SettledSketch | None
    # The slots before this one had ended when the read began.
    open_slot: int


class _Row(NamedTuple):
    """Each value of a series is in one of `base`, `ended` and `open`."""

    source: _Source
    series: Series
    base: Settled | None
    ended: Sequence[Any]
    open: Sequence[Any]


async def render_histograms(
    store: Store, counts: SettledCounts, prefix: str, schema: int
) -> tuple[list[bytes], list[Refusal]]:
    """The body of a scrape, and what is wrong with the damaged sketches."""
    sources, damaged = await read_each(store, prefix, partial(_read_latest, store, counts, schema))
    counts.drop_unread({source.settled for source in sources if source.settled})
    family = HistogramFamily()
    # Those that are quick come first, so that a scrape which runs out of time has still kept them up to date.
    unknown: dict[str, list[Series]] = {source.name: [] for source in sources}
    await run_steps(_count(_rows(sources, unknown), schema, family))
    for source in sources:
        try:
            await _count_afresh(store, source, unknown[source.name], schema, family)
        except Refusal as refusal:
            if refusal.code == "store_unavailable":
                raise
            if refusal.code == "damaged":
                damaged.append(refusal)
    return family.pieces(), damaged


async def _read_latest(store: Store, counts: SettledCounts, schema: int, name: str, config: Config) -> _Source | None:
    if not isinstance(blank := config.blank(), QuantileSketch) or not blank._bucketed or not config.export_series:
        return None
    most_buckets = blank._most_buckets()
    if config.window is None:
        return _Source(name, config, most_buckets, await store.read(name, config, {}, None), None, 0)
    settled = counts.of(name, config, config.window, schema)
    # Only a read tells the store's time, so the first may turn out not to go back far enough.
    for _ in range(2):
        open_slot, first = settled.open_slot, settled.first_needed()
        reading = await store.read(name, config, {}, settled.span_from(first))
        settled.note(reading)
        if (reading.first_slot or 0) <= first:
            break
    return _Source(name, config, most_buckets, reading, settled, min(open_slot, settled.open_slot))


async def _count_afresh(
    store: Store, source: _Source, wanted: list[Series], schema: int, family: HistogramFamily
) -> None:
    """Reads the lifetimes of a few series at a time, and keeps what it has counted if it is cancelled."""
    name, config, most_buckets, everything, settled, _ = source
    if not settled or not wanted:
        return

    async def read(selector: Selector, latest: Config) -> Reading | None:
        return await store.read(name, latest, selector, None) if settled.is_of(latest) else None

    portions = lifetime_portions(config, wanted, everything.series)
    while portion := await asyncio.to_thread(next, portions, None):
        open_slot = settled.open_slot
        reading = await with_config(store, name, partial(read, portion.selector))
        if reading is None:
            return
        settled.now = reading.now
        source = _Source(name, config, most_buckets, reading, settled, min(open_slot, settled.open_slot))
        rows = [_whole_row(source, one) for one in reading.series if one.labels in portion.chosen]
        await run_steps(_count(rows, schema, family))


def _rows(sources: Iterable[_Source], unknown: dict[str, list[Series]]) -> Iterator[_Row]:
    """A series with values that are neither settled nor in its reading goes into `unknown`."""
    for source in sources:
        first, held = source.reading.first_slot or 0, source.settled.series if source.settled else {}
        for series in source.reading.series:
            base = held.get(series.labels)
            if base and base.before_slot >= first:
                ended, still_open = _slots_from(series, base.before_slot, source.open_slot)
                if base.fits(series, sum([part.count for part in ended + still_open])):
                    yield _Row(source, series, base, ended, still_open)
                    continue
            # The memory store gives a series whole, whatever the window. So does any store if the series is new.
            row = _whole_row(source, series)
            if not source.settled or sum([part.count for part in (*row.ended, *row.open)]) == series.count:
                yield row
            else:
                source.settled.forget([series.labels])
                unknown[source.name].append(series)


def _whole_row(source: _Source, series: Series) -> _Row:
    ended, still_open = _slots_from(series, 0, source.open_slot)
    if series.lifetime:
        (ended if source.settled else still_open).append(series.lifetime)
    return _Row(source, series, None, ended, still_open)


def _slots_from(series: Series, first: int, open_slot: int) -> tuple[list[Any], list[Any]]:
    """Its sketches from slot `first` on: those before `open_slot`, and the rest."""
    ended: list[Any] = []
    still_open: list[Any] = []
    for slot, sketch in reversed(series.slots):
        if slot < first:
            break
        (ended if slot < open_slot else still_open).append(sketch)
    return ended, still_open


def _count(rows: Iterable[_Row], schema: int, family: HistogramFamily) -> Iterator[None]:
    """Does the work as it is iterated, a short step at a time."""
    some, work = [], 0
    for row in rows:
        some.append(row)
        work += _PART_WORK + (len(row.base.buckets.keys) if row.base and row.base.buckets else 0)
        work += sum([_PART_WORK + min(part.count, _MOST_PART_WORK) for part in (*row.ended, *row.open)])
        if work >= _STEP_WORK:
            _write(some, _settle(some, schema), schema, family)
            some, work = [], 0
            yield
    _write(some, _settle(some, schema), schema, family)


def _settle(rows: Sequence[_Row], schema: int) -> list[Settled]:
    """For each row, the counts of all but its open slots. They are kept for the next scrape."""
    bases, counting = [], []
    for source, series, old, ended, _ in rows:
        if old and not ended:
            old.before_slot = max(old.before_slot, source.open_slot)
            old.last_count, old.last_total = series.count, series.total
            bases.append(old)
            continue
        count = (old.count if old else 0) + sum([part.count for part in ended])
        bases.append(base := Settled(source.open_slot, count, None, series.origin, series.count, series.total))
        if (contents := _contents(old, ended, count)) is not None:
            counting.append((base, contents, source.most_buckets))
    if counting:
        counted, unions, limits = zip(*counting, strict=True)
        for base, buckets in zip(counted, BucketRows.of(unions, schema, limits).apart(), strict=True):
            base.buckets = buckets
    for row, base in zip(rows, bases, strict=True):
        if row.source.settled and base is not row.base:
            row.source.settled.keep(row.series.labels, base)
    return bases


def _write(rows: Sequence[_Row], bases: Sequence[Settled], schema: int, family: HistogramFamily) -> None:
    written = []
    for row, base in zip(rows, bases, strict=True):
        count = base.count + sum([part.count for part in row.open])
        if count and (contents := _contents(base, row.open, count)) is not None:
            written.append((row.source.name, row.series, contents, row.source.most_buckets))
    if written:
        names, series, unions, limits = zip(*written, strict=True)
        family.add(names, series, BucketRows.of(unions, schema, limits))


def _contents(base: Settled | None, parts: Sequence[Any], count: int) -> list[Contents] | None:
    """None unless every value can be counted."""
    contents = [part._contents() for part in parts]
    if base:
        contents.append(base.buckets and (b"", base.buckets))
    return contents if all(contents) and count < MOST_COUNT else None
