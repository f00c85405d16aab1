"""The exact median in one pass, when the order of the values is kind."""

import math
import struct
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec
from midstream.sketches.answers import Estimate, Guarantee, check_fraction, log_two_over, nearest_rank, rank_miss
from midstream.sketches.base import Plan, Rng
from midstream.sketches.batch import FLOAT, Batch, Floats, Integers
from midstream.sketches.median_only import MedianSketch

MAX_EXPECTED_COUNT = 10**18

_HEAD = "<QdddQQQI"


class MunroPaterson(MedianSketch):
    """The median only, after Munro and Paterson, "Selection and Sorting with Limited Storage".

    Guarantee: the stated ε is always true, so the stated δ is 0. The sketch keeps r consecutive different
    values, with how often each came and how many lie on either side, so it knows their ranks. If the median
    is among them, ε = 0. Otherwise the answer is the nearest one, and ε is its real error.

    r = ⌈sqrt(2·expected_count·ln(2/δ))⌉ aims at an exact answer with probability 1 − δ in random order. If
    the median drifts, it leaves the kept values and does not come back into view.
    """

    algorithm = "munro-paterson"
    _overhead = 900
    _tag = 7
    _defaults: ClassVar[Mapping[str, float]] = {"expected_count": 1_000_000, "delta": 0.01}

    def __init__(self, *, expected_count: int = 1_000_000, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        if not 1 <= expected_count <= MAX_EXPECTED_COUNT or expected_count % 1:
            raise ValueError(f"expected_count must be a whole number from 1 to 10^18, not {expected_count}")
        self.expected_count = int(expected_count)
        self.delta = check_fraction("delta", delta)
        self.count = 0
        self._capacity = math.ceil(math.sqrt(2 * expected_count * log_two_over(delta)))
        self._below = 0
        self._kept: Floats = np.empty(0, FLOAT)
        self._repeats: Integers = np.empty(0, np.int64)
        self._extremes = (math.inf, -math.inf)

    @classmethod
    def _aimed_at(cls, epsilon: float, delta: float, count: int) -> Self:
        return cls(expected_count=count, delta=delta)

    def _absorb(self, batch: Batch) -> None:
        values = batch.values
        if not batch.count:
            return
        self.count += batch.count
        self._extremes = min(self._extremes[0], float(values.min())), max(self._extremes[1], float(values.max()))
        if len(self._kept) == self._capacity:
            low = values < self._kept[0]
            self._below += int(np.count_nonzero(low))
            values = values[~low & (values <= self._kept[-1])]
        if len(values):
            kept, places = np.unique(np.concatenate([self._kept, values]), return_inverse=True)
            repeats = np.bincount(places[len(self._kept) :], minlength=len(kept))
            repeats[places[: len(self._kept)]] += self._repeats
            self._trim(kept, repeats)

    def _trim(self, kept: Floats, repeats: Integers) -> None:
        """Keep the stretch that leaves the median farthest from its nearer end, counting repeats."""
        spare = max(0, len(kept) - self._capacity)
        before = np.concatenate([[0], np.cumsum(repeats)]) + self._below
        rank = nearest_rank(0.5, self.count)
        start = int(np.minimum(rank - 1 - before[: spare + 1], before[-spare - 1 :] - rank).argmax())
        self._below = int(before[start])
        self._kept = kept[start : start + self._capacity].copy()
        self._repeats = repeats[start : start + self._capacity].copy()

    def _median(self, delta: float | None) -> Estimate:
        if not self.count:
            return Estimate(None, None, None, Guarantee("rank", 0.0, 0.0))
        rank, through = nearest_rank(0.5, self.count), np.cumsum(self._repeats) + self._below
        index = min(int(through.searchsorted(rank)), len(through) - 1)
        value, at_or_below = float(self._kept[index]), int(through[index])
        miss = rank_miss(at_or_below - int(self._repeats[index]), at_or_below, self.count)
        lower = self._extremes[0] if rank <= self._below else value
        upper = self._extremes[1] if rank > at_or_below else value
        return Estimate(value, lower, upper, Guarantee("rank", miss, 0.0))

    def _size(self) -> int:
        return codec.ENVELOPE_BYTES + self._sampled + struct.calcsize(_HEAD) + 16 * len(self._kept)

    def _plan(self, count: int) -> Plan:
        # That it is exact in random order is an aim and no theorem, so a plan may not promise it.
        guarantee = Guarantee("rank", 0.0 if count <= self._capacity else 0.5, 0.0, "random_order")
        note = "Sized to be exact in random order, which is not proven in advance. Each answer states its real error."
        return Plan({"kept_values": self._capacity}, 72 + 16 * min(count, self._capacity), guarantee, note)

    # expected count u64 | δ f64 | minimum f64 | maximum f64 | r u64 | count u64 | below u64 | kept u32 |
    # their values, f64 | their repeats, i64
    def _encode(self) -> bytes:
        counts = (self._capacity, self.count, self._below, len(self._kept))
        head = struct.pack(_HEAD, self.expected_count, self.delta, *self._extremes, *counts)
        return head + self._kept.astype(FLOAT).tobytes() + self._repeats.astype("<i8").tobytes()

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        expected_count, delta, minimum, maximum, *counts = reader.unpack(_HEAD)
        sketch = cls(expected_count=expected_count, delta=delta, rng=rng)
        sketch._extremes = minimum, maximum
        sketch._capacity, sketch.count, sketch._below, kept = counts
        sketch._kept = np.frombuffer(reader.take(8 * kept), FLOAT)
        sketch._repeats = np.frombuffer(reader.take(8 * kept), "<i8")
        return sketch
