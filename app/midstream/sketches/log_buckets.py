"""The grid of Prometheus native histograms and OpenTelemetry: at scale s, 2^s buckets to each power of two.

A bucket holds the sizes above its lower bound, up to and including its upper. Keys rise with the values:
0 is for zero, and a negative value has the negated key of its size.
"""

import math
import sys
from functools import cache, lru_cache

import numpy as np

from midstream.sketches.batch import Floats, Integers

MAX_SCALE = 18

# Added to binary exponents, so that the key of every positive float is positive.
_BIAS = 1076
_FRACTION_BITS = 52
# Where a table is quicker than a search.
_FEWEST_TABLED, _MOST_TABLED_SCALE = 100, 12


@cache
def _bounds(scale: int) -> Floats:
    """From ½ to 1. Python's `**` gives the same bound at every scale, which numpy's vector code need not."""
    return np.array([2.0 ** (step / 2**scale - 1) for step in range(2**scale + 1)])


def relative_error(scale: int) -> float:
    """Of the best single value for a bucket. The last factor covers the rounding of the bounds."""
    return math.tanh(math.log(2) / 2 ** (scale + 1)) * (1 + 1e-9)


def width(scale: int) -> float:
    """The most that one value of a bucket is off another, relatively."""
    return math.expm1(math.log(2) / 2**scale) * (1 + 1e-9)


def key_count(scale: int) -> int:
    """How many buckets there are."""
    return 1 + (2 * (sys.float_info.max_exp + _BIAS + 1) << scale)


def key_of_one(scales: Integers) -> Integers:
    """At each scale, that of the bucket which ends at 1. Prometheus numbers the buckets from there."""
    return (_BIAS + 1) << scales


def key_of_power(exponent: int, scale: int) -> int:
    """That of the bucket which ends at 2^`exponent`."""
    return (_BIAS + 1 + exponent) << scale


def keys_of(values: Floats, scale: int) -> Integers:
    if len(values) >= _FEWEST_TABLED and scale <= _MOST_TABLED_SCALE:
        if values.min() >= sys.float_info.min:
            return _keys_of_normal(values, scale)
        sizes = np.abs(values)
        if np.count_nonzero(sizes >= sys.float_info.min) == np.count_nonzero(sizes):
            return _keys_of_normal(sizes, scale) * np.sign(values).astype(np.int64)
    mantissas, exponents = np.frexp(np.abs(values))
    keys = ((exponents.astype(np.int64) + _BIAS) << scale) + _bounds(scale).searchsorted(mantissas)
    return keys * np.sign(values).astype(np.int64)


def _keys_of_normal(values: Floats, scale: int) -> Integers:
    """Several times quicker than a search. It adds to each float's bits what carries them up into its key."""
    bits = values.astype(np.float64, copy=False).view(np.int64)
    keys: Integers = _carries(scale).take(bits >> _FRACTION_BITS - 1 - scale & (2 << scale) - 1)
    keys += bits
    keys >>= _FRACTION_BITS - scale
    keys += (_BIAS + sys.float_info.min_exp - 1 << scale) + 1
    return keys


@cache
def _carries(scale: int) -> Integers:
    """Cuts the range of a float's fraction into parts narrower than any bucket, so that each has at most one bound.

    For each part: what to add to a fraction in it, so that its top `scale` bits are the number of its bucket from 0.
    """
    bounds = _bounds(scale).view(np.int64) - _bounds(scale).view(np.int64)[0]
    edges = np.arange((2 << scale) + 1) << _FRACTION_BITS - 1 - scale
    steps = bounds.searchsorted(edges[:-1])
    carries: Integers = (steps << _FRACTION_BITS - scale) - np.minimum(bounds[steps], edges[1:]) - 1
    return carries


def upper_bounds(least: float, greatest: float, scale: int, most: int) -> tuple[Integers, Floats] | None:
    """The keys of some buckets that cover these values, and the bounds between them, with one more at each end.

    None if they are more than `most`, or unless the values are positive and far from the ends of what floats hold.
    """
    if not 1e-300 < least <= greatest < 1e300:
        return None
    first, last = math.frexp(math.nextafter(least, 0))[1], math.frexp(greatest)[1]
    return _octaves(first, last, scale) if (last + 1 - first) << scale <= most else None


@lru_cache(maxsize=256)
def _octaves(first: int, last: int, scale: int) -> tuple[Integers, Floats]:
    bounds = np.ldexp(_bounds(scale)[1:], np.arange(first, last + 1)[:, None]).ravel()
    return np.arange(len(bounds)) + ((first + _BIAS) << scale) + 1, np.concatenate([[math.ldexp(0.5, first)], bounds])


def coarser(keys: Integers, steps: int | Integers) -> Integers:
    """The keys at a scale that is `steps` lower."""
    return np.sign(keys) * -(-np.abs(keys) >> steps)  # type: ignore[no-any-return]


def is_subnormal(keys: Integers, scale: int) -> bool:
    """Whether any of the buckets, whose keys rise, is where floats are too sparse to hold its best value."""
    last = (sys.float_info.min_exp + _BIAS) << scale
    before, negative_end, positive_start, through = keys.searchsorted([-last, 0, 1, last + 1]).tolist()
    return bool(before < negative_end or positive_start < through)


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


def bucket_within(key: int, scale: int, rank: int, count: int, extremes: tuple[float, float]) -> tuple[float, ...]:
    """As `bucket`, for the value at `rank` of `count`, with what their least and greatest add to that."""
    least, greatest = extremes
    if rank in (1, count):
        return (least if rank == 1 else greatest,) * 3
    return tuple([min(max(bound, least), greatest) for bound in bucket(key, scale)])
