"""Quantiles and ranks of weighted values whose rank error is sub-Gaussian.

If the error in the estimated rank of every fixed point has E exp(λ·error) ≤ exp(λ²V/8), then a quantile of
n values is within ε = sqrt(V·ln(2/δ)/2)/n in rank, with probability at least 1 − δ.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from midstream.sketches.answers import Estimate, Guarantee, log_two_over, nearest_rank
from midstream.sketches.batch import FLOAT, Floats


def rank_epsilon(variance: float, count: int, delta: float) -> float:
    return min(1.0, math.sqrt(variance * log_two_over(delta) / 2) / count) if variance else 0.0


def sorted_run(pieces: Iterable[bytes | memoryview]) -> Floats:
    """The values in all the pieces, copied once."""
    run = np.frombuffer(bytearray().join(pieces), FLOAT)
    run.sort()
    return run


@dataclass(slots=True)
class WeightedRuns:
    """Sorted, non-empty runs of values, each run with one whole weight. The weights add up to `count` × `unit`."""

    runs: Sequence[tuple[int, Floats]]
    count: int
    variance: float
    minimum: float
    maximum: float
    delta: float
    unit: int = 1

    def guarantee(self, delta: float | None) -> Guarantee:
        delta = delta or self.delta
        return Guarantee("rank", rank_epsilon(self.variance, self.count, delta), delta)

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]:
        guarantee = self.guarantee(delta)
        count = self.count * self.unit
        margin = math.ceil(guarantee.epsilon * count)
        targets: list[int] = []
        for q in qs:
            rank = nearest_rank(q, count)
            if q in (0, 1):
                targets += [0 if q == 0 else count + 1] * 3
            else:
                targets += (rank, rank - margin, rank + margin)
        if not count or not qs:
            return [Estimate(None, None, None, guarantee) for _ in qs]
        found = self._select([min(max(target, 1), count) for target in targets])
        values = [
            self.minimum if target < 1 else self.maximum if target > count else value
            for target, value in zip(targets, found, strict=True)
        ]
        return [Estimate(values[i], values[i + 1], values[i + 2], guarantee) for i in range(0, len(values), 3)]

    def rank(self, value: float, delta: float | None) -> Estimate:
        guarantee = self.guarantee(delta)
        if not self.count:
            return Estimate(None, None, None, guarantee)
        if not self.minimum <= value < self.maximum:
            share = float(value >= self.maximum)
            return Estimate(share, share, share, guarantee)
        share = int(self._ranks(np.array([value]))[0]) / (self.count * self.unit)
        return Estimate(share, max(0.0, share - guarantee.epsilon), min(1.0, share + guarantee.epsilon), guarantee)

    def _ranks(self, points: Floats) -> NDArray[Any]:
        """The weight at or below each point."""
        ranks = np.zeros(points.shape, np.int64 if self.count * self.unit < 2**63 else object)
        for weight, run in self.runs:
            ranks += run.searchsorted(points, "right").astype(ranks.dtype, copy=False) * weight
        return ranks

    def _select(self, targets: list[int]) -> list[float]:
        """For each target, the least value with that much weight at or below it.

        The runs are never merged. Every `step`-th value of each brackets the target, which leaves at most
        `step` candidates a run.
        """
        if len(self.runs) == 1:
            weight, run = self.runs[0]
            return [run.item((target - 1) // weight) for target in targets]
        size = sum(len(run) for _, run in self.runs)
        step = max(1, math.isqrt(size // (len(targets) * len(self.runs))))
        fences = np.concatenate([run[::-step] for _, run in self.runs])
        fences.sort()
        ranks = self._ranks(fences)
        wanted = np.array(targets, ranks.dtype)
        above = fences[ranks.searchsorted(wanted)]
        back = np.arange(step)
        nearby = [run.take(run.searchsorted(above)[:, None] - back, mode="clip") for _, run in self.runs]
        candidates = np.concatenate(nearby, axis=None)
        candidates.sort()
        found: list[float] = candidates[self._ranks(candidates).searchsorted(wanted)].tolist()
        return found
