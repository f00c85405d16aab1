"""Writes that are stored but not yet in their series' sketches.

Both stores append a block to a *log* as one *entry*, which costs little for each item. To *fold* a log is to sort its
items by series and give each sketch all that is new to it at once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import BytesIO
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from midstream.model.writes import NUMBER_BYTES, WEIGHT
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import FLOAT, Batch, Floats, Integers
from midstream.sketches.binned import Binned

SERIES = np.dtype("<u8")
LENGTH = np.dtype("<u4")

# Items that are this long on average are moved whole, and shorter ones a value at a time, in one call.
_LONG_ITEM = 40


class Entry(NamedTuple):
    """A block whose items all have numbers, and whose series are named by whatever number the store gave them."""

    slot: int
    # A `SERIES` and a `LENGTH` for each item.
    series: bytes
    lengths: bytes
    # As in a block.
    numbers: bytes
    weights: bytes
    sampled: bool
    binned: bool = False

    @property
    def size(self) -> int:
        return len(self.series) + len(self.lengths) + len(self.numbers) + len(self.weights)


def by_slot(entries: Iterable[Entry]) -> list[tuple[int, list[Entry]]]:
    """Oldest first."""
    slots = defaultdict(list)
    for entry in entries:
        slots[entry.slot].append(entry)
    return sorted(slots.items())


def series_of(entry: Entry) -> list[int]:
    series: list[int] = np.frombuffer(entry.series, SERIES).tolist()
    return series


def sampled_series(entries: Sequence[Entry]) -> set[int]:
    return {series for entry in entries if entry.sampled for series in series_of(entry)}


def sum_events(entries: Sequence[Entry]) -> Iterator[tuple[int, int]]:
    """Each series of a counter's entries, with its events. It comes again where they are more than one increment."""
    sums: dict[int, int] = {}
    for entry in entries:
        for series, events in zip(series_of(entry), np.frombuffer(entry.numbers, "<u8").tolist(), strict=True):
            if (total := sums.get(series, 0) + events) > MAX_INCREMENT:
                yield series, total - events
                total = events
            sums[series] = total
    yield from sums.items()


def sort_values(entries: Sequence[Entry]) -> Iterator[tuple[int, Batch | Binned, float]]:
    """Each series of the entries, with its values in the order in which they came, and their sum.

    It comes again for those that a sender has binned.
    """
    if not (binned := [entry for entry in entries if entry.binned]):
        return _sort_plain(entries)
    plain = [entry for entry in entries if not entry.binned]
    return chain(_sort_plain(plain) if plain else (), _sort_binned(binned))


def _sort_binned(entries: Sequence[Entry]) -> Iterator[tuple[int, Binned, float]]:
    records = defaultdict(list)
    for entry in entries:
        numbers = BytesIO(entry.numbers)
        for series, length in zip(series_of(entry), np.frombuffer(entry.lengths, LENGTH).tolist(), strict=True):
            records[series].append(numbers.read(NUMBER_BYTES * length))
    for series, own in records.items():
        points = Binned.read(b"".join(own))
        yield series, points, points.total


def _sort_plain(entries: Sequence[Entry]) -> Iterator[tuple[int, Batch, float]]:
    named = b"".join([entry.series for entry in entries])
    if named == named[: SERIES.itemsize] * (len(named) // SERIES.itemsize) and not any(e.weights for e in entries):
        # One busy series is folded often, and would feel the fixed cost of what follows.
        values = np.frombuffer(b"".join([entry.numbers for entry in entries]), FLOAT)
        total = float(_quietly(np.add.reduce, values))
        return iter([(int.from_bytes(named[: SERIES.itemsize], "little"), Batch(values, None, len(values)), total)])
    series = np.frombuffer(named, SERIES)
    lengths = np.frombuffer(b"".join([entry.lengths for entry in entries]), LENGTH).astype(np.int64)
    order = series.argsort(kind="stable")
    series, values = series[order], _reordered([entry.numbers for entry in entries], FLOAT, lengths, order)
    firsts = np.flatnonzero(np.concatenate([[True], series[1:] != series[:-1]]))
    sizes = np.add.reduceat(lengths[order], firsts)
    starts = sizes.cumsum() - sizes
    spans, weighted = pairwise([*starts.tolist(), len(values)]), values
    if any(entry.weights for entry in entries):
        pieces = [entry.weights or bytes(len(entry.numbers) // 2) for entry in entries]
        weights = np.maximum(_reordered(pieces, WEIGHT, lengths, order), 1, dtype=np.int64)
        weighted = _quietly(np.multiply, values, weights)
        batches = (
            Batch(values[start:end], weights[start:end] if count > end - start else None, count)
            for (start, end), count in zip(spans, np.add.reduceat(weights, starts).tolist(), strict=True)
        )
    else:
        batches = (Batch(values[start:end], None, end - start) for start, end in spans)
    totals = _quietly(np.add.reduceat, weighted, starts).tolist()
    return zip(series[firsts].tolist(), batches, totals, strict=True)


def _quietly(operation: Callable[..., Floats], *arguments: NDArray[Any]) -> Floats:
    with np.errstate(all="ignore"):  # A sum may overflow, and is then infinite.
        return operation(*arguments)


def _reordered(pieces: list[bytes], dtype: np.dtype[Any], lengths: NDArray[Any], order: NDArray[Any]) -> NDArray[Any]:
    """The column that `pieces` make up, with its items in `order`."""
    column = np.frombuffer(b"".join(pieces), dtype)
    if (order[1:] > order[:-1]).all():
        return column
    if len(column) >= _LONG_ITEM * len(order):
        ends = list(accumulate(lengths.tolist(), initial=0))
        return np.concatenate([column[ends[item] : ends[item + 1]] for item in order.tolist()])
    moved = lengths[order]
    sources: Integers = np.repeat(lengths.cumsum()[order] - moved.cumsum(), moved) + np.arange(len(column))
    return column[sources]
