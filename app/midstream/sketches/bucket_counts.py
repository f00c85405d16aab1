"""Exact counts of values on the grid of `log_buckets`, as `kll` and `log-histogram` keep them."""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from midstream.sketches import codec, log_buckets, rising
from midstream.sketches.batch import Floats, Integers

# A total must stay below this.
MOST_COUNT = 2**63

# Scale, buckets, first key, the keys that are skipped after it, and the total less the buckets.
_HEAD = struct.Struct("<BIiIQ")
_NONE = np.empty(0, np.int64)
# So many buckets are joined at a time, which bounds the memory that a large union takes.
_AT_ONCE = 1 << 18
_MOST_WAITING = 8192


class BucketCounts(NamedTuple):
    """The rising keys of the buckets that hold something, and how much each holds."""

    scale: int
    keys: Integers = _NONE
    counts: Integers = _NONE

    @classmethod
    def of_values(cls, values: Floats, weights: Integers | None, scale: int) -> Self:
        return cls(scale, *tally(log_buckets.keys_of(values, scale), weights))

    @classmethod
    def of_sorted(cls, run: Floats, scale: int) -> Self:
        """The same as `of_values`, and quicker where buckets are fewer than values."""
        found = log_buckets.upper_bounds(run.item(0), run.item(-1), scale, most=len(run)) if len(run) else None
        if found is None:
            return cls.of_values(run, None, scale)
        keys, bounds = found
        through = run.searchsorted(bounds, "right")
        counts = through[1:] - through[:-1]
        filled = counts.nonzero()[0]
        return cls(scale, keys[filled], counts[filled])

    @property
    def size(self) -> int:
        """That of `packed()`."""
        buckets, _, skipped, surplus = self._shape()
        return _HEAD.size + _body_size(buckets, skipped, surplus)

    def coarsened(self, scale: int) -> "BucketCounts":
        if scale >= self.scale:
            return self
        return BucketCounts(scale, *tally(log_buckets.coarser(self.keys, self.scale - scale), self.counts))

    def within(self, most_buckets: int) -> "BucketCounts":
        """At the finest scale that needs no more."""
        found = self
        while len(found.keys) > most_buckets:
            found = found.coarsened(found.scale - 1)
        return found

    def keys_at(self, ranks: Sequence[int]) -> list[int]:
        """The bucket of the value at each rank, from 1."""
        keys: list[int] = self.keys[self.counts.cumsum().searchsorted(ranks)].tolist()
        return keys

    def rank_range(self, value: float) -> tuple[int, int]:
        """The least and the most values that can be at or below `value`."""
        (key,) = log_buckets.keys_of(np.array([value], np.float64), self.scale)
        most = int(self.counts[self.keys <= key].sum())
        return int(self.counts[self.keys < key].sum()) if key else most, most

    def unpacked(self) -> Self:
        return self

    def packed(self) -> "PackedCounts":
        shape = self._shape()
        head = _HEAD.pack(self.scale, *shape)
        if not len(self.keys):
            return PackedCounts(head)
        steps = np.arange(len(self.keys))
        sequences = self.keys - shape[1] - steps, self.counts.cumsum() - 1 - steps
        packed = PackedCounts(b"".join([head, *map(rising.pack_rising, sequences)]))
        _latest[0] = packed, self
        return packed

    def _shape(self) -> tuple[int, int, int, int]:
        buckets = len(self.keys)
        if not buckets:
            return 0, 0, 0, 0
        first = int(self.keys[0])
        return buckets, first, int(self.keys[-1]) - first + 1 - buckets, int(self.counts.sum()) - buckets


class PackedCounts(NamedTuple):
    """Bucket counts as they are stored, and as they are held while they do not change: 1 to 3 bytes a bucket.

    scale u8 | buckets u32 | first key i32 | keys skipped u32 | total less buckets u64 |
    how many keys were skipped up to each bucket | the running total less the buckets so far; both as in `rising`
    """

    data: bytes

    @classmethod
    def read(cls, reader: codec.Reader) -> Self:
        head = reader.take(_HEAD.size)
        _, buckets, _, skipped, surplus = _HEAD.unpack(head)
        return cls(head + reader.take(_body_size(buckets, skipped, surplus)))

    @property
    def size(self) -> int:
        return len(self.data)

    def packed(self) -> Self:
        return self

    def unpacked(self) -> BucketCounts:
        packed, source = _latest[0]
        if packed is self:
            return source
        scale, buckets, first, skipped, surplus = _HEAD.unpack_from(self.data)
        if not buckets:
            return BucketCounts(scale)
        middle = _HEAD.size + rising.packed_size(buckets, skipped)
        keys = rising.unpack_rising(self.data[_HEAD.size : middle], buckets, skipped)
        running = rising.unpack_rising(self.data[middle:], buckets, surplus)
        counts = running + 1
        counts[1:] -= running[:-1]
        return BucketCounts(scale, keys + np.arange(first, first + buckets), counts)


# What was packed last. One very busy series is packed after each fold, only to be unpacked in the next.
_latest = [(PackedCounts(b""), BucketCounts(0))]


class GrowingCounts(NamedTuple):
    """Counts, and a few values that wait to be counted together: a join costs as much for a few as for thousands."""

    counted: BucketCounts
    waiting: tuple[Floats, ...]
    most_buckets: int

    @property
    def size(self) -> int:
        return self.unpacked().size

    def packed(self) -> PackedCounts:
        return self.unpacked().packed()

    def unpacked(self) -> BucketCounts:
        more = BucketCounts.of_values(np.concatenate(self.waiting), None, self.counted.scale)
        return _join([self.counted, more]).within(self.most_buckets)


# Each has `size`, `packed` and `unpacked`.
Counts = BucketCounts | PackedCounts | GrowingCounts


def with_run(counts: Counts, run: Floats, most_buckets: int) -> Counts:
    """With the sorted values of `run` too, which must not change afterwards."""
    counted, waiting = counts[:2] if isinstance(counts, GrowingCounts) else (counts.unpacked(), ())
    if not waiting and len(run) > _MOST_WAITING // 2:
        return _join([counted, BucketCounts.of_sorted(run, counted.scale)]).within(most_buckets)
    growing = GrowingCounts(counted, (*waiting, run), most_buckets)
    return growing if sum(map(len, growing.waiting)) < _MOST_WAITING else growing.unpacked()


def most_packed_size(buckets: int, count: int, scale: int) -> int:
    return _HEAD.size + rising.most_bytes(buckets, log_buckets.key_count(scale)) + rising.most_bytes(buckets, count)


def joined(parts: Iterable[Counts], scale: int) -> BucketCounts:
    """All together, at `scale` or at that of the coarsest part."""
    waiting, buckets = [BucketCounts(scale)], 0
    for part in parts:
        waiting.append(part.unpacked())
        if (buckets := buckets + len(waiting[-1].keys)) > _AT_ONCE:
            waiting, buckets = [_join(waiting)], 0
    return _join(waiting)


def _join(parts: list[BucketCounts]) -> BucketCounts:
    scale = min([part.scale for part in parts])
    parts = [part.coarsened(scale) for part in parts if len(part.keys)]
    if len(parts) <= 1:
        return parts[0] if parts else BucketCounts(scale)
    keys, counts = np.concatenate([part.keys for part in parts]), np.concatenate([part.counts for part in parts])
    return BucketCounts(scale, *tally(keys, counts))


def tally(keys: Integers, weights: Integers | None) -> tuple[Integers, Integers]:
    """The different keys in order, each with the sum of its weights, none of which is 0."""
    if not len(keys):
        return _NONE, _NONE
    first = int(keys.min())
    span = int(keys.max()) - first + 1
    if span <= 8 * len(keys) + 2048:
        sums = np.zeros(span, np.int64)
        np.add.at(sums, keys - first, 1 if weights is None else weights)
        filled = (sums != 0).nonzero()[0]
        return filled + first, sums[filled]
    order = keys.argsort(kind="stable" if weights is not None else None)
    keys = keys[order]
    starts = np.concatenate([[True], keys[1:] != keys[:-1]]).nonzero()[0]
    return keys[starts], np.diff(starts, append=len(keys)) if weights is None else np.add.reduceat(
        weights[order], starts
    )


def _body_size(buckets: int, skipped: int, surplus: int) -> int:
    return rising.packed_size(buckets, skipped) + rising.packed_size(buckets, surplus) if buckets else 0
