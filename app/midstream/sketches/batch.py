"""Values that have been checked once, so that no later layer checks them again."""

import contextvars
import math
import operator

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

FLOAT = np.dtype("<f8")
MAX_WEIGHT = 10**6

# Below this length Python's own sum is quicker than a call into numpy.
_SHORT = 48

# A context in which numpy does not warn of overflow. Entering `errstate` each time would cost more than the sum.
_QUIET = contextvars.Context()
_QUIET.run(np.seterr, all="ignore")


class Batch:
    """Finite float64 `values` and their `weights`, if any, with the weighted `count` and `total`."""

    __slots__ = ("count", "total", "values", "weights")

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        array = np.asarray(values, FLOAT)
        if array.ndim != 1:
            raise ValueError("values must be a flat sequence of numbers")
        self.values: Floats = array
        self.weights: Integers | None = None
        self.count = len(array)
        if weights is not None:
            self.weights = _checked_weights(weights, len(array))
            self.count = int(self.weights.sum())
            array = _QUIET.copy().run(operator.mul, array, self.weights)
        self.total = sum(array.tolist(), 0.0) if len(array) < _SHORT else float(_QUIET.copy().run(np.add.reduce, array))
        # A finite sum proves every term finite. The converse fails only when the sum overflows.
        if not math.isfinite(self.total):
            check_finite(self.values)


def check_finite(values: Floats) -> None:
    finite = np.isfinite(values)
    if not finite.all():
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
