"""Quantiles and ranks of weighted values whose rank error is sub-Gaussian.

If the error in the estimated rank of every fixed point has E exp(λ·error) ≤ exp(λ²V/8), then a quantile of
n values is within ε = sqrt(V·ln(2/δ)/2)/n in rank, with probability at least 1 − δ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from midstream.sketches.answers import Estimate, Guarantee, log_two_over, nearest_rank
from midstream.sketches.batch import FLOAT, Floats

# Sorted, non-empty arrays of values, each after the whole weight that its values have.
Runs = Sequence[tuple[int, Floats]]


def rank_epsilon(variance: float, count: int, delta: float) -> float:
    return min(1.0, math.sqrt(variance * log_two_over(delta) / 2) / count) if variance else 0.0


def sorted_run(pieces: Iterable[bytes | memoryview]) -> Floats:
    """The values in all the pieces, copied once."""
    run = np.frombuffer(bytearray().join(pieces), FLOAT)
    run.sort()
    return run


class Weighted(ABC):
    """Values whose weights add up to `count` × `unit`. A subclass holds them, and says how to search them."""

    count: int
    variance: float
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
        held = [target for target in targets if 1 <= target <= count]
        found = iter(self._select(held) if held else ())
        values = [next(found) if 1 <= target <= count else self.extremes()[target > count] for target in targets]
        return [Estimate(values[i], values[i + 1], values[i + 2], guarantee) for i in range(0, len(values), 3)]

    def rank(self, value: float, delta: float | None) -> Estimate:
        guarantee = self.guarantee(delta)
        if not self.count:
            return Estimate(None, None, None, guarantee)
        weight, whole = self._weight_up_to(value), self.count * self.unit
        if weight in (0, whole):
            minimum, maximum = self.extremes()
            if not minimum <= value < maximum:
                share = float(value >= maximum)
                return Estimate(share, share, share, guarantee)
        share = weight / whole
        return Estimate(share, max(0.0, share - guarantee.epsilon), min(1.0, share + guarantee.epsilon), guarantee)

    @abstractmethod
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value of the stream, whether or not they are still held."""

    @abstractmethod
    def _weight_up_to(self, value: float) -> int:
        """The weight at or below `value`."""

    @abstractmethod
    def _select(self, targets: list[int]) -> list[float]:
        """For each target, the least value with that much weight at or below it."""


@dataclass
class WeightedRuns(Weighted):
    """Weighted values that are few enough to have been sorted."""

    runs: Runs
    count: int
    variance: float
    minimum: float
    maximum: float
    delta: float
    unit: int = 1

    def extremes(self) -> tuple[float, float]:
        return self.minimum, self.maximum

    def _weight_up_to(self, value: float) -> int:
        return sum(weight * int(run.searchsorted(value, "right")) for weight, run in self.runs)

    def _select(self, targets: list[int]) -> list[float]:
        return select_in_runs(self.runs, targets, np.int64 if self.count * self.unit < 2**63 else object)


def ranks_in_runs(runs: Runs, points: Floats, dtype: DTypeLike) -> NDArray[Any]:
    """The weight at or below each point. `dtype` must hold the whole weight."""
    ranks = np.zeros(points.shape, dtype)
    for weight, run in runs:
        ranks += run.searchsorted(points, "right").astype(dtype, copy=False) * weight
    return ranks


def select_in_runs(runs: Runs, targets: list[int], dtype: DTypeLike) -> list[float]:
    """For each target, the least value with that much weight at or below it.

    The runs are never merged. Every `step`-th value of each brackets the target, which leaves at most
    `step` candidates a run.
    """
    if len(runs) == 1:
        weight, run = runs[0]
        return [run.item((target - 1) // weight) for target in targets]
    size = sum(len(run) for _, run in runs)
    step = max(1, math.isqrt(size // (len(targets) * len(runs))))
    fences = np.concatenate([run[::-step] for _, run in runs])
    fences.sort()
    wanted = np.array(targets, dtype)
    above = fences[ranks_in_runs(runs, fences, dtype).searchsorted(wanted)]
    back = np.arange(step)
    nearby = [run.take(run.searchsorted(above)[:, None] - back, mode="clip") for _, run in runs]
    candidates = np.concatenate(nearby, axis=None)
    candidates.sort()
    found: list[float] = candidates[ranks_in_runs(runs, candidates, dtype).searchsorted(wanted)].tolist()
    return found
