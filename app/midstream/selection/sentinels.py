"""Medians found between two sentinels, which a sample puts on either side of the middle."""

import math

import numpy as np

from midstream.selection.arrays import blocks, exactly
from midstream.sketches.answers import Estimate, Guarantee, nearest_rank, rank_miss
from midstream.sketches.batch import Floats, check_finite


def sentinel(values: Floats, rng: np.random.Generator) -> Estimate:
    """Exact: the count below the lower sentinel says which of the values between them is the median."""
    size = math.ceil(len(values) ** (2 / 3))
    # Four standard deviations of the median's place in the sample.
    below, between = _bracket(values, size, 2 * math.sqrt(size), rng)
    index = nearest_rank(0.5, len(values)) - below - 1
    between.partition(index)
    return exactly(float(between[index]))


def monte_carlo(values: Floats, rng: np.random.Generator) -> Estimate:
    """The median of the values between the sentinels. The counts give its real error, so δ is 0."""
    count = len(values)
    below, between = _bracket(values, math.ceil(count**0.75), math.sqrt(count), rng)
    middle = nearest_rank(0.5, len(between)) - 1
    between.partition(middle)
    value = float(between[middle])
    less, at_or_below = (below + int(np.count_nonzero(side)) for side in (between < value, between <= value))
    rank = nearest_rank(0.5, count)
    lower = float(between.min()) if rank <= less else value
    upper = float(between.max()) if rank > at_or_below else value
    return Estimate(value, lower, upper, Guarantee("rank", rank_miss(less, at_or_below, count), 0.0))


def _bracket(values: Floats, size: int, margin: float, rng: np.random.Generator) -> tuple[int, Floats]:
    """How many values are below the lower sentinel, and those from it to the upper, which include the median."""
    rank = nearest_rank(0.5, len(values))
    while True:
        sample = np.sort(values[rng.integers(len(values), size=size)])
        first, last = math.floor(size / 2 - margin), math.ceil(size / 2 + margin)
        below, between = _scan(
            values, sample[first] if first >= 0 else -math.inf, sample[last] if last < size else math.inf
        )
        if below < rank <= below + len(between):
            return below, between
        margin *= 2


def _scan(values: Floats, low: float, high: float) -> tuple[int, Floats]:
    below, found = 0, []
    for block in blocks(values):
        if not np.isfinite(block).all():
            check_finite(values)
        inside = block >= low
        below += len(block) - int(np.count_nonzero(inside))
        inside &= block <= high
        found.append(block.take(inside.nonzero()[0]))
    return below, np.concatenate(found)
