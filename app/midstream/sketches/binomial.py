"""Exact binomial probabilities, for the bounds that need them."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from midstream.sketches.batch import Floats


@lru_cache(maxsize=256)
def _log_choose(n: int) -> Floats:
    factorials = np.array([math.lgamma(k + 1) for k in range(n + 1)])
    return factorials[n] - factorials - factorials[::-1]  # type: ignore[no-any-return]


def binomial_pmf(n: int, p: float) -> Floats:
    """The chances of 0 to n successes."""
    successes = np.arange(n + 1)
    if not 0 < p < 1:
        return np.where(successes == (n if p >= 1 else 0), 1.0, 0.0)
    return np.exp(_log_choose(n) + successes * math.log(p) + (n - successes) * math.log1p(-p))  # type: ignore[no-any-return]


def majority_chance(n: int, p: float) -> float:
    """The chance that most of an odd number of trials succeed: Cantone and Hofri's Φ_n(p)."""
    return float(binomial_pmf(n, p)[n // 2 + 1 :].sum())


def last_that_holds(holds: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    """A point near the end of where `holds` is true, and on the side where it is."""
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
