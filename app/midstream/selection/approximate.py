"""Medians that trade accuracy for time or space."""

import math

import numpy as np

from midstream.selection.arrays import exactly
from midstream.sketches.answers import Estimate, check_fraction, nearest_rank
from midstream.sketches.batch import Floats, check_finite
from midstream.sketches.remedian import check_base
from midstream.sketches.remedian_bounds import remedian_estimate
from midstream.sketches.sample import sample_size
from midstream.sketches.weighted import WeightedRuns, rank_epsilon


def sample(
    values: Floats,
    rng: np.random.Generator,
    *,
    epsilon: float | None = None,
    delta: float = 0.01,
    size: int | None = None,
) -> Estimate:
    """The median of a sample drawn with replacement. Only the sample is checked for values that are not finite."""
    count = len(values)
    check_fraction("delta", delta)
    if size is None:
        size = sample_size(check_fraction("epsilon", 0.01 if epsilon is None else epsilon), delta)
    elif epsilon is not None or size < 1:
        raise ValueError("size must be at least 1, and it decides epsilon; give only one of them")
    if size >= count:
        check_finite(values)
        index = nearest_rank(0.5, count) - 1
        return exactly(float(np.partition(values, index)[index]))
    drawn = np.sort(values[rng.integers(count, size=size)])
    variance = count**2 / size
    # The interval reaches the extremes only for a sample of a few values. No other needs to look for them.
    tiny = rank_epsilon(variance, count, delta) + 2 / (count * size) >= 0.5
    if tiny or not np.isfinite(drawn).all():
        check_finite(values)
    minimum, maximum = (float(values.min()), float(values.max())) if tiny else (-math.inf, math.inf)
    return WeightedRuns([(count, drawn)], count, variance, minimum, maximum, delta, size).quantiles([0.5], None)[0]


def remedian(
    values: Floats,
    rng: np.random.Generator,
    *,
    base: int = 11,
    delta: float = 0.01,
    threshold: int = 1000,
    overwrite: bool = False,
) -> Estimate:
    """Each round moves every block's median to the block's middle, until at most `threshold` are left."""
    base = check_base(base)
    check_fraction("delta", delta)
    if threshold < 1:
        raise ValueError(f"threshold must be at least 1, not {threshold}")
    extremes = float(values.min()), float(values.max())
    if not all(map(math.isfinite, extremes)):
        check_finite(values)
    entries, levels = values if overwrite else values.copy(), []
    while len(entries) > max(threshold, base - 1):
        full = len(entries) - len(entries) % base
        levels.append(entries[full:])
        rows = entries[:full].reshape(-1, base)
        rows.sort()
        entries = rows[:, base // 2]
    return remedian_estimate([*levels, entries], base, extremes, delta)
