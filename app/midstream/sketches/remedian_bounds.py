"""The answer of a remedian, and how far off it can be.

An entry of level i is the median of b entries of level i − 1, and stands for b^i values. `lengths` are how
many entries each level holds. All but the last are below b, so they are the digits of the count in base b.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from midstream.sketches.answers import Estimate, Guarantee, nearest_rank, rank_miss
from midstream.sketches.batch import Floats
from midstream.sketches.binomial import binomial_pmf, last_that_holds, majority_chance

# The share of δ, on each side, for the gap between a population's quantile and a rank among the values.
_SAMPLING_SHARE = 1 / 8
_REMEDIAN_SHARE = 3 / 8


def remedian_estimate(levels: Sequence[Floats], base: int, extremes: tuple[float, float], delta: float) -> Estimate:
    lengths = tuple(map(len, levels))
    count = _count(lengths, base)
    if not count:
        return Estimate(None, None, None, Guarantee("rank", 0.0, delta, "random_order", 0.0))
    entries = np.concatenate(levels)
    heights = np.repeat(np.arange(len(levels)), lengths)
    order = entries.argsort()
    running = np.cumsum(base ** heights[order])

    def entry_at(rank: int) -> float:
        return float(entries[order[running.searchsorted(rank)]])

    value = entry_at(nearest_rank(0.5, count))
    vouched = ((base + 1) // 2) ** heights
    worst = rank_miss(count - int(vouched[entries >= value].sum()), int(vouched[entries <= value].sum()), count)
    if not worst:
        return Estimate(value, value, value, Guarantee("rank", 0.0, delta, "random_order", 0.0))
    guarantee = Guarantee("rank", min(worst, random_order_epsilon(lengths, base, delta)), delta, "random_order", worst)
    low = _safe_rank(lengths, base, delta)
    lower, upper = (entry_at(low), entry_at(count + 1 - low)) if low else extremes
    return Estimate(value, lower, upper, guarantee)


@lru_cache(maxsize=4096)
def random_order_epsilon(lengths: tuple[int, ...], base: int, delta: float) -> float:
    count = _count(lengths, base)
    rank = nearest_rank(0.5, count)

    def rare(point: float) -> bool:
        return _chances(_laws(lengths, base, point), base, rank)[1] <= _REMEDIAN_SHARE * delta

    return min(0.5, 0.5 - last_that_holds(rare, 0.0, 0.5, 24) + _sampling_gap(count, delta))


@lru_cache(maxsize=4096)
def _safe_rank(lengths: tuple[int, ...], base: int, delta: float) -> int:
    """The highest weighted rank whose entry is rarely above the true median, or 0 if none is."""
    count = _count(lengths, base)
    laws = _laws(lengths, base, 0.5 - _sampling_gap(count, delta))
    ranks = range(1, nearest_rank(0.5, count) + 1)
    return bisect_left(ranks, True, key=lambda rank: _chances(laws, base, rank)[0] > _REMEDIAN_SHARE * delta)


def _count(lengths: Sequence[int], base: int) -> int:
    return sum(length * base**level for level, length in enumerate(lengths))


def _sampling_gap(count: int, delta: float) -> float:
    return math.sqrt(-(math.log(_SAMPLING_SHARE) + math.log(delta)) / (2 * count))


def _laws(lengths: Sequence[int], base: int, point: float) -> list[Floats]:
    """For uniform values: how many entries of each level are at or below `point`."""
    laws = []
    for length in lengths:
        laws.append(binomial_pmf(length, point))
        point = majority_chance(base, point)
    return laws


def _chances(laws: Sequence[Floats], base: int, rank: int) -> tuple[float, float]:
    """That the weight of those entries is below `rank`, and that it is not. Digits compare from the top."""
    less, more, tied = 0.0, 0.0, 1.0
    for level in reversed(range(len(laws))):
        digit, rank = divmod(rank, base**level)
        law = laws[level]
        less += tied * float(law[:digit].sum())
        more += tied * float(law[digit + 1 :].sum())
        tied *= float(law[digit : digit + 1].sum())
    return less, more + tied
