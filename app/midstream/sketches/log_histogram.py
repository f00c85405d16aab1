"""Quantiles with a relative error in the value, for far tails."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec, log_buckets
from midstream.sketches.answers import Estimate, Guarantee, check_fraction, nearest_rank
from midstream.sketches.base import Plan, QuantileSketch, Rng
from midstream.sketches.batch import Batch
from midstream.sketches.bucket_counts import BucketCounts, joined
from midstream.sketches.bucket_rows import Contents

# Room for so many powers of two at the configured scale, and never for fewer buckets than scale 0 has in all.
_OCTAVES = 64
_LEAST_CAPACITY = 4200
_HEAD = "<dddBI"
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

    def _absorb(self, batch: Batch) -> None:
        if batch.count:
            more = BucketCounts.of_values(batch.values, batch.weights, self._buckets.scale)
            self._add(more, batch.count, float(batch.values.min()), float(batch.values.max()))

    def _merge(self, other: Self) -> None:
        self._add(other._buckets, other.count, other._minimum, other._maximum)

    def _add(self, buckets: BucketCounts, count: int, minimum: float, maximum: float) -> None:
        self._buckets = joined([self._buckets, buckets], self._buckets.scale).within(self._capacity)
        self.count += count
        self._minimum, self._maximum = min(self._minimum, minimum), max(self._maximum, maximum)

    @classmethod
    def _distribution(cls, parts: Sequence[Self]) -> BucketCounts:
        return joined([part._buckets for part in parts], parts[0]._buckets.scale)

    def _contents(self) -> Contents:
        return b"", self._buckets

    def _most_buckets(self) -> int:
        return self._capacity

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> "_Summary":
        return _Summary(
            cls._distribution(parts),
            count=sum(part.count for part in parts),
            minimum=min(part._minimum for part in parts),
            maximum=max(part._maximum for part in parts),
        )

    def _size(self) -> int:
        return codec.ENVELOPE_BYTES + self._sampled + struct.calcsize(_HEAD) + _BUCKET_BYTES * len(self._buckets.keys)

    def _plan(self, count: int) -> Plan:
        parameters = {"scale": self._buckets.scale, "max_buckets": self._capacity}
        guarantee = Guarantee("relative", log_buckets.relative_error(self._buckets.scale), 0.0)
        return Plan(parameters, 64 + _BUCKET_BYTES * min(count, self._capacity), guarantee)

    # ε f64 | minimum f64 | maximum f64 | scale u8 | buckets u32 | their keys, i32 | their counts, i64
    def _encode(self) -> bytes:
        scale, keys, counts = self._buckets
        head = struct.pack(_HEAD, self.epsilon, self._minimum, self._maximum, scale, len(keys))
        return head + keys.astype("<i4").tobytes() + counts.astype("<i8").tobytes()

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, minimum, maximum, scale, buckets = reader.unpack(_HEAD)
        sketch = cls(epsilon=epsilon, rng=rng)
        keys = np.frombuffer(reader.take(4 * buckets), "<i4").astype(np.int64)
        counts = np.frombuffer(reader.take(8 * buckets), "<i8").astype(np.int64)
        sketch._minimum, sketch._maximum, sketch._buckets = minimum, maximum, BucketCounts(scale, keys, counts)
        sketch.count = int(counts.sum())
        return sketch


@dataclass(slots=True)
class _Summary:
    buckets: BucketCounts
    count: int
    minimum: float
    maximum: float

    def guarantee(self, delta: float | None) -> Guarantee:
        scale, keys, _ = self.buckets
        epsilon = log_buckets.relative_error(scale) if self.minimum < self.maximum else 0.0
        return Guarantee("relative", epsilon * (2 if log_buckets.is_subnormal(keys, scale) else 1), 0.0)

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]:
        guarantee, ranks = self.guarantee(delta), [nearest_rank(q, self.count) for q in qs]
        if not self.count:
            return [Estimate(None, None, None, guarantee) for _ in qs]
        ranges = [
            log_buckets.bucket_within(key, self.buckets.scale, rank, self.count, (self.minimum, self.maximum))
            for key, rank in zip(self.buckets.keys_at(ranks), ranks, strict=True)
        ]
        return [Estimate(value, lower, upper, guarantee) for lower, value, upper in ranges]

    def rank(self, value: float, delta: float | None) -> Estimate:
        if not self.count:
            return Estimate(None, None, None, Guarantee("rank", 0.0, 0.0))
        if self.minimum <= value < self.maximum:
            lower, upper = (end / self.count for end in self.buckets.rank_range(value))
        else:
            lower = upper = float(value >= self.maximum)
        return Estimate((lower + upper) / 2, lower, upper, Guarantee("rank", (upper - lower) / 2, 0.0))
