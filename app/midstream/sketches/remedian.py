"""The median of medians of medians, in a few hundred bytes."""

import math
import struct
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec
from midstream.sketches.answers import Estimate, Guarantee, check_fraction
from midstream.sketches.base import Plan, Rng
from midstream.sketches.batch import FLOAT, Batch
from midstream.sketches.median_only import MedianSketch
from midstream.sketches.remedian_bounds import random_order_epsilon, remedian_estimate

MAX_BASE = 1001

_HEAD = "<HdddB"


def check_base(base: int) -> int:
    if base not in range(3, MAX_BASE + 1, 2):
        raise ValueError(f"base must be an odd number from 3 to {MAX_BASE}, not {base}")
    return int(base)


class Remedian(MedianSketch):
    """The median only, after Cantone and Hofri, "Analysis of An Approximate Median Selection Algorithm".

    Guarantee: if the values came in uniformly random order, then with probability at least 1 − δ the answer's
    rank is within the stated ε of the middle. Real latencies do not come so. In any order it is within
    `guarantee.worst_case_epsilon`, which is near ½ for a long stream.

    Each `base` entries of a level are replaced by their median, one level up. It draws no coins.
    """

    algorithm = "remedian"
    _tag = 6
    _defaults: ClassVar[Mapping[str, float]] = {"base": 11, "delta": 0.01}

    def __init__(self, *, base: int = 11, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.base = check_base(base)
        self.delta = check_fraction("delta", delta)
        self.count = 0
        self._levels: list[bytes] = []
        self._extremes = (math.inf, -math.inf)

    @classmethod
    def _aimed_at(cls, epsilon: float, delta: float, count: int) -> Self:
        """The least base that reaches `epsilon`, among bases about a tenth apart, or else the largest."""
        base = 3
        while base < MAX_BASE and cls(base=base, delta=delta)._plan(count).guarantee.epsilon > epsilon:
            base = min(MAX_BASE, base + 2 + base // 20 * 2)
        return cls(base=base, delta=delta)

    def _absorb(self, batch: Batch) -> None:
        rising, levels = batch.values, self._levels.copy()
        if batch.count:
            self._extremes = min(self._extremes[0], float(rising.min())), max(self._extremes[1], float(rising.max()))
        level = 0
        while len(rising):
            levels += [b""] * (level + 1 - len(levels))
            entries = np.concatenate([np.frombuffer(levels[level], FLOAT), rising])
            full = len(entries) - len(entries) % self.base
            levels[level] = entries[full:].tobytes()
            rising = np.sort(entries[:full].reshape(-1, self.base))[:, self.base // 2]
            level += 1
        self._levels = levels
        self.count += batch.count

    def _median(self, delta: float | None) -> Estimate:
        levels = [np.frombuffer(level, FLOAT) for level in self._levels]
        return remedian_estimate(levels, self.base, self._extremes, delta or self.delta)

    def _plan(self, count: int) -> Plan:
        lengths, rest = [], count
        while rest:
            rest, digit = divmod(rest, self.base)
            lengths.append(digit)
        epsilon = random_order_epsilon(tuple(lengths), self.base, self.delta) if count > self.base else 0.0
        size = 40 + 4 * len(lengths) + 8 * min(count, (self.base - 1) * len(lengths))
        return Plan({"levels": len(lengths)}, size, Guarantee("rank", epsilon, self.delta, "random_order"))

    # base u16 | δ f64 | minimum f64 | maximum f64 | levels u8 | for each level: bytes u32, f64 values
    def _encode(self) -> bytes:
        head = struct.pack(_HEAD, self.base, self.delta, *self._extremes, len(self._levels))
        return b"".join([head, *map(codec.sized, self._levels)])

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        base, delta, minimum, maximum, height = reader.unpack(_HEAD)
        sketch = cls(base=base, delta=delta, rng=rng)
        sketch._extremes = minimum, maximum
        sketch._levels = [reader.sized() for _ in range(height)]
        sketch.count = sum(len(data) // 8 * base**level for level, data in enumerate(sketch._levels))
        return sketch
