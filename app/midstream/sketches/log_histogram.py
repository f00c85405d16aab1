"""Quantiles with a relative error in the value, for far tails."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec, log_buckets
from midstream.sketches.answers import Assumption, Estimate, Guarantee, check_fraction, nearest_rank
from midstream.sketches.base import Plan, QuantileSketch, Rng
from midstream.sketches.batch import Batch
from midstream.sketches.binned import Binned, Extent, widest
from midstream.sketches.bucket_counts import BucketCounts, joined
from midstream.sketches.bucket_rows import Contents

# Room for so many powers of two at the configured scale, and never for fewer buckets than scale 0 has in all.
_OCTAVES = 64
_LEAST_CAPACITY = 4200
_HEAD = "<dddBI"
_OF_BINNED = "<??d"
_BUCKET_BYTES = 12


class LogHistogram(QuantileSketch):
    """Counts in exponential buckets, on the grid of Prometheus native histograms.

    Guarantee: the answer v for a quantile whose true value is x has |v − x| ≤ ε·|x|, always: δ = 0. It holds
    for zeros and negative values, in any order and after merges. If the values fill more buckets than there
    is room for, neighbours are joined and the stated ε doubles. A rank is bracketed by its bucket, and has
    no bound known in advance.
    """

    algorithm = "log-histogram"
    _tag = 5
    _bucketed = True
    _overhead = 1000
    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.01}

    def __init__(self, *, epsilon: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.count = 0
        scales = [scale for scale in range(log_buckets.MAX_SCALE + 1) if log_buckets.relative_error(scale) <= epsilon]
        if not scales:
            raise ValueError(f"epsilon {epsilon} is finer than the finest grid; loosen it")
        self._capacity = max(_LEAST_CAPACITY, _OCTAVES << scales[0])
        self._buckets = BucketCounts(scales[0])
        self._minimum = math.inf
        self._maximum = -math.inf
        # None until it takes values that a sender has binned. Then it is what the last two are the ends of.
        self._binned: Extent | None = None

    @property
    def _extent(self) -> Extent:
        return self._binned or Extent(self._minimum, self._maximum)

    def _absorb(self, batch: Batch | Binned) -> None:
        if isinstance(batch, Binned):
            more = joined(batch.buckets(), self._buckets.scale)
            self._add(more, batch.count, batch.extent.minimum, batch.extent.maximum, batch.extent)
        elif batch.count:
            more = BucketCounts.of_values(batch.values, batch.weights, self._buckets.scale)
            self._add(more, batch.count, float(batch.values.min()), float(batch.values.max()), None)

    def _merge(self, other: Self) -> None:
        self._add(other._buckets, other.count, other._minimum, other._maximum, other._binned)

    def _add(self, buckets: BucketCounts, count: int, minimum: float, maximum: float, binned: Extent | None) -> None:
        self._buckets = joined([self._buckets, buckets], self._buckets.scale).within(self._capacity)
        self.count += count
        if binned or self._binned:
            self._binned = widest([self._extent, binned or Extent(minimum, maximum)])
        self._minimum, self._maximum = min(self._minimum, minimum), max(self._maximum, maximum)

    @classmethod
    def _distribution(cls, parts: Sequence[Self]) -> BucketCounts:
        return joined([part._buckets for part in parts], parts[0]._buckets.scale)

    def _contents(self) -> Contents | None:
        """Those who ask take the zero bucket to hold zeros alone."""
        return None if self._binned and self._binned.zero_width else (b"", self._buckets)

    def _most_buckets(self) -> int:
        return self._capacity

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> "_Summary":
        buckets, count = cls._distribution(parts), sum(part.count for part in parts)
        if any(part._binned for part in parts):
            return _Summary(buckets, count, widest(part._extent for part in parts), "sender_buckets")
        extent = Extent(min(part._minimum for part in parts), max(part._maximum for part in parts))
        return _Summary(buckets, count, extent, "nothing")

    def _flags(self) -> int:
        return super()._flags() | (codec.BINNED if self._binned else 0)

    def _size(self) -> int:
        size = codec.ENVELOPE_BYTES + struct.calcsize(_HEAD) + _BUCKET_BYTES * len(self._buckets.keys)
        return size + (1 + struct.calcsize(_OF_BINNED) if self._binned else self._sampled)

    def _plan(self, count: int) -> Plan:
        parameters = {"scale": self._buckets.scale, "max_buckets": self._capacity}
        guarantee = Guarantee("relative", log_buckets.relative_error(self._buckets.scale), 0.0)
        return Plan(parameters, 64 + _BUCKET_BYTES * min(count, self._capacity), guarantee)

    # ε f64 | minimum f64 | maximum f64 | scale u8 | buckets u32 | their keys, i32 | their counts, i64 |
    # with the flag `BINNED`: whether the minimum is loose u8 | the same for the maximum u8 | zero width f64
    def _encode(self) -> bytes:
        scale, keys, counts = self._buckets
        head = struct.pack(_HEAD, self.epsilon, self._minimum, self._maximum, scale, len(keys))
        tail = struct.pack(_OF_BINNED, *self._binned[2:]) if self._binned else b""
        return head + keys.astype("<i4").tobytes() + counts.astype("<i8").tobytes() + tail

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, minimum, maximum, scale, buckets = reader.unpack(_HEAD)
        sketch = cls(epsilon=epsilon, rng=rng)
        keys = np.frombuffer(reader.take(4 * buckets), "<i4").astype(np.int64)
        counts = np.frombuffer(reader.take(8 * buckets), "<i8").astype(np.int64)
        sketch._minimum, sketch._maximum, sketch._buckets = minimum, maximum, BucketCounts(scale, keys, counts)
        sketch.count = int(counts.sum())
        if reader.flags & codec.BINNED:
            sketch._binned = Extent(minimum, maximum, *reader.unpack(_OF_BINNED))
        return sketch


@dataclass(slots=True)
class _Summary:
    buckets: BucketCounts
    count: int
    extent: Extent
    assumes: Assumption

    def guarantee(self, delta: float | None) -> Guarantee:
        (scale, keys, _), (minimum, maximum, loose_minimum, loose_maximum, zero_width) = self.buckets, self.extent
        epsilon = log_buckets.relative_error(scale) if minimum < maximum or loose_minimum or loose_maximum else 0.0
        epsilon *= 2 if log_buckets.is_subnormal(keys, scale) else 1
        # Within a wide zero the answer is 0, which is off by all of the true value.
        return Guarantee("relative", 1.0 if zero_width else epsilon, 0.0, self.assumes)

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]:
        guarantee, ranks = self.guarantee(delta), [nearest_rank(q, self.count) for q in qs]
        if not self.count:
            return [Estimate(None, None, None, guarantee) for _ in qs]
        ranges = map(self._range_at, self.buckets.keys_at(ranks), ranks)
        return [Estimate(value, lower, upper, guarantee) for lower, value, upper in ranges]

    def _range_at(self, key: int, rank: int) -> Sequence[float]:
        """The lower bound, the answer and the upper bound for the value at `rank`, which is counted under `key`."""
        minimum, maximum, loose_minimum, loose_maximum, zero_width = self.extent
        if rank == 1 and not loose_minimum:
            return (minimum,) * 3
        if rank == self.count and not loose_maximum:
            return (maximum,) * 3
        lower, value, upper = log_buckets.bucket(key, self.buckets.scale)
        if zero_width and lower <= zero_width and -zero_width <= upper:
            lower, value, upper = min(lower, -zero_width), 0.0, max(upper, zero_width)
        return [min(max(bound, minimum), maximum) for bound in (lower, value, upper)]

    def rank(self, value: float, delta: float | None) -> Estimate:
        if not self.count:
            return Estimate(None, None, None, Guarantee("rank", 0.0, 0.0))
        minimum, maximum, *_, width = self.extent
        if not minimum <= value < maximum:
            lower = upper = float(value >= maximum)
        elif -width <= value < width:
            lower = self.buckets.rank_range(-width)[0] / self.count
            upper = self.buckets.rank_range(width)[1] / self.count
        else:
            lower, upper = (end / self.count for end in self.buckets.rank_range(value))
        return Estimate((lower + upper) / 2, lower, upper, Guarantee("rank", (upper - lower) / 2, 0.0, self.assumes))
