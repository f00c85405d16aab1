"""The value of any rank, by splitting around pivots."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from midstream.selection.arrays import as_floats
from midstream.sketches.batch import Floats, check_finite

_SORT_BELOW = 32


def select(
    values: ArrayLike,
    rank: int,
    method: Literal["quickselect", "median-of-medians"] = "quickselect",
    *,
    rng: np.random.Generator | None = None,
) -> float:
    """The value at `rank` in sorted order, counting from 1. `values` is not changed.

    Quickselect takes linear time on average, and median of medians always.
    """
    array = as_floats(values)
    check_finite(array)
    if rank not in range(1, len(array) + 1):
        raise ValueError(f"rank must be a whole number from 1 to {len(array)}, not {rank}")
    if method == "median-of-medians":
        return _narrow(array, int(rank), _median_of_fives)
    if method != "quickselect":
        raise ValueError(f"{method} cannot select any rank; quickselect and median-of-medians can")
    coins = np.random.default_rng() if rng is None else rng
    return _narrow(array, int(rank), lambda part: float(part[coins.integers(len(part))]))


def _narrow(values: Floats, rank: int, choose_pivot: Callable[[Floats], float]) -> float:
    while len(values) >= _SORT_BELOW:
        pivot = choose_pivot(values)
        less, more = values < pivot, values > pivot
        at_or_below = len(values) - int(np.count_nonzero(more))
        if rank > at_or_below:
            values, rank = values[more], rank - at_or_below
        elif rank > np.count_nonzero(less):
            return pivot
        else:
            values = values[less]
    return float(np.sort(values)[rank - 1])


def _median_of_fives(values: Floats) -> float:
    medians = np.sort(values[: len(values) // 5 * 5].reshape(-1, 5))[:, 2]
    return _narrow(medians, (len(medians) + 1) // 2, _median_of_fives)
