"""What a sketch answers with, and the arithmetic that all answers share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Literal

import numpy as np

from midstream.sketches.batch import Integers

# The last is that a sender put each value in the right bucket, and that any extremes which it states are true.
Assumption = Literal["nothing", "random_order", "sender_buckets"]


@dataclass(frozen=True, slots=True)
class Guarantee:
    """With probability at least 1 − `delta`, the `error` of one answer is at most `epsilon`."""

    error: Literal["rank", "relative"]
    epsilon: float
    delta: float
    assumes: Assumption = "nothing"
    # For an algorithm that assumes something: the error that holds when the assumption does not.
    worst_case_epsilon: float | None = None
    # For a quantile from `KLL`: |answer − truth| ≤ this × |truth|, always. None where nothing bounds that.
    value_epsilon: float | None = field(default=None, compare=False)
    # Whether the data came through sampled StatsD lines. The bounds then cover what was stored, not what happened.
    sampled: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True)
class Estimate:
    """An answer, with bounds that hold the true one with probability at least 1 − δ.

    All three are None for a quantile or a rank of no values. `upper` alone is None where nothing bounds it.
    """

    value: float | None
    lower: float | None
    upper: float | None
    guarantee: Guarantee


def check_fraction(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must be above 0 and below 1, not {value}")
    return float(value)


def log_two_over(delta: float) -> float:
    """ln(2/δ), without the overflow of 2/δ."""
    return math.log(2) - math.log(delta)


@lru_cache(maxsize=1024)
def as_decimal(q: float) -> Fraction:
    """The decimal that was written: 0.55 × 100 is 55.00000000000001 in binary, and would round up to 56."""
    if not 0 <= q <= 1:
        raise ValueError(f"q must be from 0 to 1, not {q}")
    return Fraction(repr(float(q)))


def nearest_rank(q: float, count: int) -> int:
    """The position of quantile `q` among `count` sorted values, counting from 1."""
    share = as_decimal(q)
    return max(1, -(-share.numerator * count // share.denominator))


def nearest_ranks(qs: Sequence[float], counts: Integers) -> Integers:
    """At [i, j], `nearest_rank(qs[j], counts[i])`."""
    shares = [as_decimal(q) for q in qs]
    # In Python's integers, since a long decimal times a count overflows numpy's.
    numerators = np.array([share.numerator for share in shares], object)
    denominators = np.array([share.denominator for share in shares], object)
    distinct, places = np.unique(counts, return_inverse=True)
    ranks: Integers = np.maximum(1, -(-numerators * distinct[:, None] // denominators)).astype(np.int64)
    return ranks[places]


def rank_miss(below: int, at_or_below: int, count: int) -> float:
    """How far a value is from the median, as a share of `count`, given how many are below it and at or below it."""
    rank = nearest_rank(0.5, count)
    return max(0, below + 1 - rank, rank - at_or_below) / count


def relative_estimate(count: float, epsilon: float, delta: float) -> Estimate:
    """Turn |count − truth| ≤ ε·truth into bounds on the truth."""
    guarantee = Guarantee("relative", epsilon, delta)
    if epsilon == 0:
        return Estimate(count, count, count, guarantee)
    return Estimate(count, count / (1 + epsilon), count / (1 - epsilon) if epsilon < 1 else None, guarantee)
