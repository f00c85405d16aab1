"""Values that have been checked once, so that no later layer checks them again."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

FLOAT = np.dtype("<f8")
MAX_WEIGHT = 10**6


@dataclass(slots=True)
class Batch:
    """Finite float64 `values` and their `weights`, if any, with the weighted `count`."""

    values: Floats
    weights: Integers | None
    count: int


def check_batch(values: ArrayLike, weights: ArrayLike | None = None) -> Batch:
    array = np.asarray(values, FLOAT)
    if array.ndim != 1:
        raise ValueError("values must be a flat sequence of numbers")
    checked = None if weights is None else _checked_weights(weights, len(array))
    check_finite(array)
    return Batch(array, checked, len(array) if checked is None else int(checked.sum()))


def check_finite(values: Floats) -> None:
    finite = np.isfinite(values)
    if np.count_nonzero(finite) < len(finite):
        index = int(finite.argmin())
        raise ValueError(f"values[{index}] is {values[index]}; send finite numbers only")


def _checked_weights(weights: ArrayLike, length: int) -> Integers:
    array = np.asarray(weights, FLOAT)
    if array.shape != (length,):
        raise ValueError(f"weights has {array.size} entries for {length} values; send one for each value")
    good = (array >= 1) & (array <= MAX_WEIGHT) & (array == np.floor(array))
    if not good.all():
        index = int(good.argmin())
        raise ValueError(
            f"weights[{index}] is {array[index]:.15g}; a weight is a whole number from 1 to {MAX_WEIGHT:,}"
        )
    return array.astype(np.int64)
