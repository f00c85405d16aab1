"""The grid of Prometheus native histograms and OpenTelemetry: at scale s, 2^s buckets to each power of two.

A bucket holds the sizes above its lower bound, up to and including its upper. Keys rise with the values:
0 is for zero, and a negative value has the negated key of its size.
"""

import math
import sys
from functools import cache

import numpy as np

from midstream.sketches.batch import Floats, Integers

MAX_SCALE = 18

# Added to binary exponents, so that the key of every positive float is positive.
_BIAS = 1076


@cache
def _bounds(scale: int) -> Floats:
    """From ½ to 1. Python's `**` gives the same bound at every scale, which numpy's vector code need not."""
    return np.array([2.0 ** (step / 2**scale - 1) for step in range(2**scale + 1)])


def relative_error(scale: int) -> float:
    """Of the best single value for a bucket. The last factor covers the rounding of the bounds."""
    return math.tanh(math.log(2) / 2 ** (scale + 1)) * (1 + 1e-9)


def keys_of(values: Floats, scale: int) -> Integers:
    mantissas, exponents = np.frexp(np.abs(values))
    keys = ((exponents.astype(np.int64) + _BIAS) << scale) + _bounds(scale).searchsorted(mantissas)
    return keys * np.sign(values).astype(np.int64)


def coarser(keys: Integers, steps: int) -> Integers:
    """The keys at a scale that is `steps` lower."""
    return np.sign(keys) * -(-np.abs(keys) >> steps)  # type: ignore[no-any-return]


def is_subnormal(keys: Integers, scale: int) -> bool:
    """Whether any bucket is where floats are too sparse to hold its best value."""
    sizes = np.abs(keys)
    return bool(np.any((sizes > 0) & (sizes <= (sys.float_info.min_exp + _BIAS) << scale)))


def bucket(key: int, scale: int) -> tuple[float, float, float]:
    """Its lower bound, the value with the least relative error, and its upper bound."""
    if key <= 0:
        lower, best, upper = bucket(-key, scale) if key else (0.0, 0.0, 0.0)
        return 0.0 - upper, 0.0 - best, 0.0 - lower
    exponent, step = divmod(key - 1, 2**scale)
    low, high = _bounds(scale)[step : step + 2].tolist()
    # The largest float stands in for the last bound of all, 2^1024.
    top = math.nextafter(1, 0) if exponent - _BIAS == sys.float_info.max_exp else 1
    lower, best, upper = (
        math.ldexp(mantissa, exponent - _BIAS) for mantissa in (low, 2 * low * high / (low + high), min(high, top))
    )
    return lower, best, upper
