"""Exact answers and errors, worked out by sorting."""

import math
from fractions import Fraction
from functools import cache

import numpy as np


@cache
def _position(q: float, count: int) -> Fraction:
    """From the decimal that was written, since 0.001 is not one thousandth in binary."""
    return Fraction(str(q)) * count


def true_quantile(ordered: np.ndarray, q: float) -> float:
    return ordered.item(true_position(q, len(ordered)) - 1)


def true_position(q: float, count: int) -> int:
    return max(1, math.ceil(_position(q, count)))


def true_rank(ordered: np.ndarray, value: float) -> float:
    return int(ordered.searchsorted(value, "right")) / len(ordered)


def rank_error(ordered: np.ndarray, q: float, value: float) -> float:
    below, at_or_below = int(ordered.searchsorted(value, "left")), int(ordered.searchsorted(value, "right"))
    wanted = float(_position(q, len(ordered)))
    return max(0, below - wanted, wanted - at_or_below) / len(ordered)


def value_error(truth: float, value: float) -> float:
    return 0.0 if value == truth else abs(value - truth) / abs(truth) if truth else math.inf
