"""Quantiles from a uniform sample."""

import math
import struct
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec
from midstream.sketches.answers import Guarantee, check_fraction, log_two_over
from midstream.sketches.base import Plan, QuantileSketch, Rng
from midstream.sketches.batch import FLOAT, Batch, Floats, Integers
from midstream.sketches.weighted import WeightedRuns, rank_epsilon, sorted_run

_HEAD = "<ddddQ"


def sample_size(epsilon: float, delta: float) -> int:
    """At most 2^62, which no array reaches: a larger sample would be exact too."""
    return min(2**62, math.ceil(log_two_over(delta) / 2 / max(epsilon, 1e-12) ** 2 * (1 + 1e-12)))


class Sample(QuantileSketch):
    """Any quantile of any stream, from a reservoir of t = ⌈ln(2/δ)/(2ε²)⌉ values.

    Guarantee: with probability at least 1 − δ, the answer v for quantile q of n values has
    #(x < v) ≤ (q + ε)n and #(x ≤ v) ≥ (q − ε)n, in any order, under ties and after merges. Up to t values
    it is exact. `KLL` promises the same from far fewer values.
    """

    algorithm = "sample"
    _tag = 4
    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.01, "delta": 0.01}

    def __init__(self, *, epsilon: float = 0.01, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.delta = check_fraction("delta", delta)
        self.count = 0
        self._capacity = sample_size(epsilon, delta)
        self._kept = b""
        self._minimum = math.inf
        self._maximum = -math.inf

    def _absorb(self, batch: Batch) -> None:
        if not batch.count:
            return
        self._minimum = min(self._minimum, float(batch.values.min()))
        self._maximum = max(self._maximum, float(batch.values.max()))
        if batch.weights is None:
            self._stream(batch.values)
        elif batch.count <= 4 * self._capacity:
            self._stream(batch.values.repeat(batch.weights))
        else:
            drawn = np.cumsum(batch.weights).searchsorted(self._distinct_below(batch.count), "right")
            self._combine(batch.values[drawn], batch.count)

    def _stream(self, values: Floats) -> None:
        """Value number i takes a place drawn from 0 to i − 1, if the reservoir has such a place."""
        room = max(0, self._capacity - self.count)
        self._kept += values[:room].tobytes()
        late = values[room:]
        if len(late):
            places = self._rng.random(len(late)) * (np.arange(1.0, len(late) + 1) + float(self.count + room))
            # Newest first, because `unique` finds the first to want a place, and the last must get it.
            entering = np.flatnonzero(places < self._capacity)[::-1]
            if len(entering):
                taken, winners = np.unique(places[entering].astype(np.int64), return_index=True)
                kept = self._values().copy()
                kept[taken] = late[entering[winners]]
                self._kept = kept.tobytes()
        self.count += len(values)

    def _distinct_below(self, limit: int) -> Integers:
        """A reservoir's worth of different whole numbers, where `limit` is several times as many."""
        drawn = np.empty(0, np.int64)
        while (missing := self._capacity - len(drawn)) > 0:
            # Several times quicker than `union1d`.
            drawn = np.sort(np.concatenate([drawn, (self._rng.random(missing) * limit).astype(np.int64)]))
            drawn = drawn[np.diff(drawn, prepend=-1) > 0]
        return drawn

    def _merge(self, other: Self) -> None:
        self._minimum = min(self._minimum, other._minimum)
        self._maximum = max(self._maximum, other._maximum)
        self._combine(other._values(), other.count)

    def _combine(self, theirs: Floats, their_count: int) -> None:
        """Give every value of both streams a random key, and keep those with the smallest."""
        ours = self._values()
        if len(ours) + len(theirs) > self._capacity:
            keys = [self._least_keys(len(ours), self.count), self._least_keys(len(theirs), their_count)]
            own = np.count_nonzero(np.concatenate(keys).argsort(kind="stable")[: self._capacity] < len(ours))
            ours, theirs = self._subset(ours, int(own)), self._subset(theirs, self._capacity - int(own))
        self._kept = ours.tobytes() + theirs.tobytes()
        self.count += their_count

    def _least_keys(self, length: int, count: int) -> Floats:
        """The `length` smallest of `count` exponential keys, from the gaps between them."""
        return np.cumsum(-np.log1p(-self._rng.random(length)) / (float(count) - np.arange(length)))

    def _subset(self, values: Floats, length: int) -> Floats:
        return values[self._rng.random(len(values)).argsort()[:length]]

    def _values(self) -> Floats:
        return np.frombuffer(self._kept, FLOAT)

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> WeightedRuns:
        # In units of 1/t, a value of a full reservoir weighs its count and any other weighs t.
        capacity = parts[0]._capacity
        by_weight = defaultdict(list)
        for part in parts:
            if part.count:
                by_weight[max(part.count, capacity)].append(part._kept)
        return WeightedRuns(
            [(weight, sorted_run(kept)) for weight, kept in by_weight.items()],
            count=sum(part.count for part in parts),
            variance=sum(part.count**2 for part in parts if part.count > capacity) / capacity,
            minimum=min(part._minimum for part in parts),
            maximum=max(part._maximum for part in parts),
            delta=parts[0].delta,
            unit=capacity,
        )

    def _size(self) -> int:
        head = codec.ENVELOPE_BYTES + self._sampled + struct.calcsize(_HEAD)
        return head + len(codec.whole(self.count)) + len(self._kept)

    def _plan(self, count: int) -> Plan:
        kept = min(count, self._capacity)
        epsilon = rank_epsilon(count**2 / kept if count > kept else 0, count, self.delta)
        return Plan({"sample_size": self._capacity}, 64 + 8 * kept, Guarantee("rank", epsilon, self.delta))

    # ε f64 | δ f64 | minimum f64 | maximum f64 | t u64 | count whole | min(count, t) values, f64
    def _encode(self) -> bytes:
        head = struct.pack(_HEAD, self.epsilon, self.delta, self._minimum, self._maximum, self._capacity)
        return head + codec.whole(self.count) + self._kept

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, delta, minimum, maximum, capacity = reader.unpack(_HEAD)
        sketch = cls(epsilon=epsilon, delta=delta, rng=rng)
        sketch._minimum, sketch._maximum, sketch._capacity = minimum, maximum, capacity
        sketch.count = reader.whole()
        sketch._kept = reader.take(8 * min(sketch.count, capacity))
        return sketch
