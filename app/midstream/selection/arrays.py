"""What every method needs of its input and its answer."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from midstream.sketches.answers import Estimate, Guarantee
from midstream.sketches.batch import Floats

# A block and the masks made from it stay in the processor's cache.
BLOCK = 1 << 15


def as_floats(values: ArrayLike) -> Floats:
    """The caller's own array, if it is float64 already."""
    array = np.asarray(values, np.float64)
    if array.ndim != 1:
        raise ValueError("values must be a flat sequence of numbers")
    return array


def blocks(values: Floats) -> Iterator[Floats]:
    return (values[start : start + BLOCK] for start in range(0, len(values), BLOCK))


def exactly(value: float | None) -> Estimate:
    return Estimate(value, value, value, Guarantee("rank", 0.0, 0.0))
