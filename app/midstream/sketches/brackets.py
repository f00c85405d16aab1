"""Brackets: ranges of values, guessed from a sample, that probably hold some quantiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from midstream.sketches.batch import Floats

# How far a bracket reaches each way, in standard deviations of the sample's error in rank.
_DEVIATIONS = 3.5


class Bracket(NamedTuple):
    """Both ends are in it."""

    low: float
    high: float


class Sifted(NamedTuple):
    # The values that are in a bracket.
    kept: Floats
    # For each bracket, how many values are below it, and how many in it.
    below: list[int]
    within: list[int]


def guess_brackets(sample: Floats, shares: Floats, qs: Sequence[float]) -> list[Bracket]:
    """Rising brackets that do not overlap. Each sampled value stands for its entry in `shares`, which add up to 1."""
    order = sample.argsort()
    values, ranks = sample[order], shares[order].cumsum()
    # One over the size of an unweighted sample that would be as good.
    coarseness = float((shares * shares).sum())
    brackets: list[Bracket] = []
    for q in sorted(qs):
        margin = _DEVIATIONS * ((q * (1 - q) * coarseness) ** 0.5 + coarseness)
        first, last = ranks.searchsorted([q - margin, q + margin]).tolist()
        low = values.item(first) if 0 < first < len(values) else -np.inf
        high = values.item(last) if last < len(values) else np.inf
        while brackets and low <= brackets[-1].high:
            overlapped = brackets.pop()
            low, high = min(low, overlapped.low), max(high, overlapped.high)
        brackets.append(Bracket(low, high))
    return brackets


def sift(values: Floats, brackets: Sequence[Bracket]) -> Sifted:
    keep = np.zeros(len(values), bool)
    below, within = [], []
    for low, high in brackets:
        is_below = values < low
        is_within = (values <= high) ^ is_below
        keep |= is_within
        below.append(int(np.count_nonzero(is_below)))
        within.append(int(np.count_nonzero(is_within)))
    return Sifted(values.compress(keep), below, within)
