"""Values that their sender has *binned*: it counted them in buckets of our grid, and sent only the counts.

A *point* is one such set of counts. Its record is whole 8-byte words, so blocks and logs carry it as they do numbers:

    count u64 | sum f64 | minimum f64 | maximum f64 | zero width f64 | buckets u32 | scale u8 |
    whether the minimum is loose u8 | the same for the maximum u8 | 0 u8 | for each bucket: key i64 | count i64
"""

import math
import struct
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from midstream.sketches import log_buckets
from midstream.sketches.bucket_counts import BucketCounts, tally

# So that it takes billions of points to fill a sketch's 63 bits.
MOST_IN_A_POINT = 2**32

_HEAD = struct.Struct("<QddddIB??x")
_BUCKET = struct.Struct("<qq")


class Extent(NamedTuple):
    """No value is below `minimum` or above `maximum`. One of them that is *loose* need not be a value itself."""

    minimum: float = math.inf
    maximum: float = -math.inf
    loose_minimum: bool = False
    loose_maximum: bool = False
    # A value that is counted as zero may be this far from it.
    zero_width: float = 0.0


def widest(extents: Iterable[Extent]) -> Extent:
    """That of all their values. Where bounds tie, one that is a value is the extreme."""
    minima, maxima, loose_minima, loose_maxima, widths = zip(*extents, strict=True)
    minimum, loose_minimum = min(zip(minima, loose_minima, strict=True))
    maximum, loose_maximum = max(zip(maxima, loose_maxima, strict=True), key=lambda end: (end[0], not end[1]))
    return Extent(minimum, maximum, loose_minimum, loose_maximum, max(widths))


class Side(NamedTuple):
    """The counts of neighbouring buckets of sizes. At a scale's base b, bucket i is above b^i and up to b^(i + 1)."""

    first: int
    counts: Sequence[int]


@dataclass(slots=True)
class Point:
    """As its sender states it. None stands for what it left out."""

    scale: int
    count: int
    negative: Side
    zeros: int
    positive: Side
    zero_width: float = 0.0
    total: float | None = None
    minimum: float | None = None
    maximum: float | None = None

    def record(self) -> bytes:
        """Empty if it has no values. A ValueError says why no sketch can take it."""
        counted = sum(self.negative.counts) + self.zeros + sum(self.positive.counts)
        if counted != self.count:
            raise ValueError(f"its count is {self.count:,}, but its buckets hold {counted:,}")
        if counted > MOST_IN_A_POINT:
            raise ValueError(f"it counts {counted:,} values, and the most for one point is {MOST_IN_A_POINT:,}")
        if not 0 <= self.zero_width < math.inf:
            raise ValueError(f"its zero threshold is {self.zero_width}, and must be finite and 0 or more")
        if not counted:
            return b""
        # Zeros are the same on every grid, so they need not coarsen what they join.
        scale = log_buckets.MAX_SCALE if self.zeros == counted else min(self.scale, log_buckets.MAX_SCALE)
        buckets = [(-key, count) for key, count in reversed(self._buckets(self.negative, scale))]
        buckets += [(0, self.zeros)] if self.zeros else []
        buckets += self._buckets(self.positive, scale)
        least, greatest, *loose, zero_width = self._extent(buckets[0][0], buckets[-1][0], scale)
        total = math.nan if self.total is None else self.total
        head = _HEAD.pack(counted, total, least, greatest, zero_width, len(buckets), scale, *loose)
        return head + struct.pack(f"<{2 * len(buckets)}q", *chain.from_iterable(buckets))

    def _buckets(self, side: Side, scale: int) -> list[tuple[int, int]]:
        """The key and the count of each that holds something. A key repeats if `scale` is below the sender's."""
        if not any(side.counts):
            return []
        one, steps = log_buckets.key_of_power(0, scale), self.scale - scale
        found = [((index >> steps) + 1 + one, count) for index, count in enumerate(side.counts, side.first) if count]
        smallest = log_buckets.key_of_power(sys.float_info.min_exp - sys.float_info.mant_dig, scale)
        if found[0][0] < smallest or found[-1][0] > log_buckets.key_of_power(sys.float_info.max_exp, scale):
            raise ValueError(f"at scale {self.scale}, its buckets from index {side.first:,} reach beyond any float64")
        return found

    def _extent(self, first_key: int, last_key: int, scale: int) -> Extent:
        """The sender's extremes, unless the buckets or the other one contradict either. Then the buckets' bounds."""
        least, greatest, width = self.minimum, self.maximum, self.zero_width if self.zeros else 0.0
        clash = (
            least is not None and greatest is not None and (least > greatest or (self.count == 1 and least < greatest))
        )
        if clash or not (_fits(least, first_key, scale, width) and _fits(greatest, last_key, scale, width)):
            least = greatest = None
        minimum, loose_minimum = _lowest(least, first_key, scale, width)
        negated, loose_maximum = _lowest(None if greatest is None else -greatest, -last_key, scale, width)
        return Extent(minimum, 0.0 - negated, loose_minimum, loose_maximum, width)


def _fits(stated: float | None, key: int, scale: int, zero_width: float) -> bool:
    if stated is None or not key:
        return stated is None or abs(stated) <= zero_width
    lower, _, upper = log_buckets.bucket(key, scale)
    return lower < stated <= upper if key > 0 else lower <= stated < upper


def _lowest(stated: float | None, key: int, scale: int, zero_width: float) -> tuple[float, bool]:
    """A bound on values whose first bucket is `key`, and whether it is loose."""
    if not key:
        return 0.0 - zero_width, zero_width > 0
    if stated is not None:
        return stated, False
    lower = log_buckets.bucket(key, scale)[0]
    return min(lower, -zero_width) if zero_width else lower, True


@dataclass(slots=True)
class Binned:
    """Some points together, as a sketch takes them."""

    count: int
    # NaN if a sender left its sum out.
    total: float
    extent: Extent
    # For each scale, the points' buckets as their records have them.
    by_scale: dict[int, list[bytes]]

    @classmethod
    def read(cls, records: bytes) -> Self:
        """One or more, end to end."""
        count, total, extents, by_scale, end = 0, 0.0, [], defaultdict(list), 0
        while end < len(records):
            own_count, own_total, least, greatest, width, buckets, scale, *loose = _HEAD.unpack_from(records, end)
            start, end = end + _HEAD.size, end + _HEAD.size + _BUCKET.size * buckets
            count, total = count + own_count, total + own_total
            extents.append(Extent(least, greatest, loose[0], loose[1], width))
            by_scale[scale].append(records[start:end])
        return cls(count, total, widest(extents), by_scale)

    def buckets(self) -> list[BucketCounts]:
        pairs = {scale: np.frombuffer(b"".join(own), "<i8").reshape(-1, 2) for scale, own in self.by_scale.items()}
        return [BucketCounts(scale, *tally(own[:, 0], own[:, 1])) for scale, own in pairs.items()]
