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
from midstream.sketches.batch import Batch, Integers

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
    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.01}

    def __init__(self, *, epsilon: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.count = 0
        scales = [scale for scale in range(log_buckets.MAX_SCALE + 1) if log_buckets.relative_error(scale) <= epsilon]
        if not scales:
            raise ValueError(f"epsilon {epsilon} is finer than the finest grid; loosen it")
        self._scale = scales[0]
        self._capacity = max(_LEAST_CAPACITY, _OCTAVES << self._scale)
        self._keys: Integers = np.empty(0, np.int64)
        self._counts: Integers = self._keys
        self._minimum = math.inf
        self._maximum = -math.inf

    def _absorb(self, batch: Batch) -> None:
        if not batch.count:
            return
        self.count += batch.count
        self._minimum = min(self._minimum, float(batch.values.min()))
        self._maximum = max(self._maximum, float(batch.values.max()))
        keys = log_buckets.keys_of(batch.values, self._scale)
        keys, counts = np.unique(keys, return_counts=True) if batch.weights is None else (keys, batch.weights)
        self._settle(*_tally([self._keys, keys], [self._counts, counts]))

    def _merge(self, other: Self) -> None:
        union = self._summarise([self, other])
        self.count, self._scale, self._minimum, self._maximum = union.count, union.scale, union.minimum, union.maximum
        self._settle(union.keys, union.counts)

    def _settle(self, keys: Integers, counts: Integers) -> None:
        while len(keys) > self._capacity:
            self._scale -= 1
            keys, counts = _tally([log_buckets.coarser(keys, 1)], [counts])
        self._keys, self._counts = keys, counts

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> "_Buckets":
        scale = min(part._scale for part in parts)
        keys = [
            part._keys if part._scale == scale else log_buckets.coarser(part._keys, part._scale - scale)
            for part in parts
        ]
        return _Buckets(
            *_tally(keys, [part._counts for part in parts]),
            scale=scale,
            count=sum(part.count for part in parts),
            minimum=min(part._minimum for part in parts),
            maximum=max(part._maximum for part in parts),
        )

    def _size(self) -> int:
        return codec.ENVELOPE_BYTES + struct.calcsize(_HEAD) + _BUCKET_BYTES * len(self._keys)

    def _plan(self, count: int) -> Plan:
        parameters = {"scale": self._scale, "max_buckets": self._capacity}
        guarantee = Guarantee("relative", log_buckets.relative_error(self._scale), 0.0)
        return Plan(parameters, 64 + _BUCKET_BYTES * min(count, self._capacity), guarantee)

    # ε f64 | minimum f64 | maximum f64 | scale u8 | buckets u32 | their keys, i32 | their counts, i64
    def _encode(self) -> bytes:
        head = struct.pack(_HEAD, self.epsilon, self._minimum, self._maximum, self._scale, len(self._keys))
        return head + self._keys.astype("<i4").tobytes() + self._counts.astype("<i8").tobytes()

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, minimum, maximum, scale, buckets = reader.unpack(_HEAD)
        sketch = cls(epsilon=epsilon, rng=rng)
        sketch._minimum, sketch._maximum, sketch._scale = minimum, maximum, scale
        sketch._keys = np.frombuffer(reader.take(4 * buckets), "<i4").astype(np.int64)
        sketch._counts = np.frombuffer(reader.take(8 * buckets), "<i8").astype(np.int64)
        sketch.count = int(sketch._counts.sum())
        return sketch


def _tally(keys: Sequence[Integers], counts: Sequence[Integers]) -> tuple[Integers, Integers]:
    """The different keys in order, each with the sum of its counts."""
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    sums = np.zeros(len(distinct), np.int64)
    np.add.at(sums, places, np.concatenate(counts))
    return distinct, sums


@dataclass(slots=True)
class _Buckets:
    keys: Integers
    counts: Integers
    scale: int
    count: int
    minimum: float
    maximum: float

    def guarantee(self, delta: float | None) -> Guarantee:
        epsilon = log_buckets.relative_error(self.scale) if self.minimum < self.maximum else 0.0
        return Guarantee("relative", epsilon * (2 if log_buckets.is_subnormal(self.keys, self.scale) else 1), 0.0)

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]:
        guarantee, running = self.guarantee(delta), np.cumsum(self.counts)
        estimates = []
        for q in qs:
            rank = nearest_rank(q, self.count)
            if not self.count:
                estimates.append(Estimate(None, None, None, guarantee))
                continue
            bounds = log_buckets.bucket(int(self.keys[running.searchsorted(rank)]), self.scale)
            if rank in (1, self.count):
                bounds = (self.minimum if rank == 1 else self.maximum,) * 3
            lower, value, upper = (min(max(bound, self.minimum), self.maximum) for bound in bounds)
            estimates.append(Estimate(value, lower, upper, guarantee))
        return estimates

    def rank(self, value: float, delta: float | None) -> Estimate:
        if not self.count:
            return Estimate(None, None, None, Guarantee("rank", 0.0, 0.0))
        if self.minimum <= value < self.maximum:
            (key,) = log_buckets.keys_of(np.array([value], np.float64), self.scale)
            upper = int(self.counts[self.keys <= key].sum()) / self.count
            lower = int(self.counts[self.keys < key].sum()) / self.count if key else upper
        else:
            lower = upper = float(value >= self.maximum)
        return Estimate((lower + upper) / 2, lower, upper, Guarantee("rank", (upper - lower) / 2, 0.0))
