"""What holds for every sketch that an algorithm made, checked for one that came from outside.

`from_bytes` sees that the bytes are whole. This sees that the sketch can answer, take more and be merged, and that it
states no bound that its configuration rules out. Whether it is true to some stream, nothing can tell.
"""

import math
import sys
from functools import singledispatch

import numpy as np

from midstream.sketches import log_buckets
from midstream.sketches.base import QuantileSketch, Sketch
from midstream.sketches.batch import FLOAT
from midstream.sketches.bucket_counts import MOST_COUNT, BucketCounts
from midstream.sketches.exact import ExactCounter
from midstream.sketches.kll import KLL
from midstream.sketches.log_histogram import LogHistogram
from midstream.sketches.morris import _Register
from midstream.sketches.morris_plus import _Averaged
from midstream.sketches.munro_paterson import MunroPaterson
from midstream.sketches.remedian import Remedian
from midstream.sketches.sample import Sample

# No count has more bits. It would take 2^57 of the largest increments.
_COUNT_BITS = 120


def check_sketch(sketch: Sketch, blank: Sketch) -> None:
    """A ValueError unless `sketch` could have grown from `blank`."""
    if type(sketch) is not type(blank) or sketch._accuracy() != blank._accuracy():
        raise ValueError(f"it holds a {sketch!r} in place of a {blank!r}")
    _need(not isinstance(sketch, QuantileSketch) or not sketch.count >> _COUNT_BITS, "count")
    _check(sketch, blank)


def _need(holds: object, part: str) -> None:
    if not holds:
        raise ValueError(f"a stored sketch has an impossible {part}")


@singledispatch
def _check(sketch: Sketch, blank: Sketch) -> None:
    raise NotImplementedError(sketch.algorithm)


@_check.register
def _kll(sketch: KLL, blank: KLL) -> None:
    _need(np.isfinite(np.frombuffer(b"".join(sketch._levels), FLOAT)).all(), "value")
    _check_extremes(sketch._minimum, sketch._maximum, bool(sketch._variance))
    _need(sketch._variance <= blank._sizing.allowance * sketch.count**2 * (1 + 1e-9), "variance")
    _need(len(sketch._levels) == 1 or sketch._levels[-1], "level")
    if len(sketch._levels) > 1 and sketch._counts is not None:
        counted = sketch.count - len(sketch._levels[0]) // 8
        _check_buckets(sketch._counts.unpacked(), counted, blank._sizing.no_counts.scale, blank._most_buckets())


@_check.register
def _sample(sketch: Sample, blank: Sample) -> None:
    _need(sketch._capacity == blank._capacity, "size")
    _check_extremes(sketch._minimum, sketch._maximum, sketch.count > 0, sketch._kept)


@_check.register
def _log_histogram(sketch: LogHistogram, blank: LogHistogram) -> None:
    _check_extremes(sketch._minimum, sketch._maximum, sketch.count > 0)
    _need(not sketch._binned or (sketch.count and 0 <= sketch._binned.zero_width < math.inf), "zero bucket")
    _check_buckets(sketch._buckets, sketch.count, blank._buckets.scale, blank._most_buckets())


@_check.register
def _remedian(sketch: Remedian, blank: Remedian) -> None:
    _need(all(len(level) % 8 == 0 and len(level) < 8 * blank.base for level in sketch._levels), "level")
    _need(not sketch._levels or sketch._levels[-1], "level")
    _check_extremes(*sketch._extremes, sketch.count > 0, b"".join(sketch._levels))


@_check.register
def _munro_paterson(sketch: MunroPaterson, blank: MunroPaterson) -> None:
    kept, repeats = sketch._kept, sum(sketch._repeats.tolist())
    _need(len(kept) <= sketch._capacity == blank._capacity, "size")
    _check_extremes(*sketch._extremes, sketch.count > 0, kept.tobytes())
    _need((kept[1:] > kept[:-1]).all() and (sketch._repeats > 0).all(), "value")
    _need(sketch._below + repeats <= sketch.count < MOST_COUNT, "count")
    _need(len(kept) == sketch._capacity or repeats == sketch.count, "count")


@_check.register
def _register(counter: _Register, blank: _Register) -> None:
    _need(counter._bits == blank._bits and counter._register >> counter._bits <= _COUNT_BITS, "register")


@_check.register
def _averaged(counter: _Averaged, blank: _Averaged) -> None:
    _need(counter._registers == blank._registers and len(counter._counts) == len(blank._counts), "size")
    _need((counter._counts.sum(axis=1) == counter._registers).all(), "register")
    _need(not max(counter._sums()) // counter._registers >> _COUNT_BITS, "count")


@_check.register
def _exact(counter: ExactCounter, blank: ExactCounter) -> None:
    _need(not counter._count >> _COUNT_BITS, "count")


def _check_extremes(least: float, greatest: float, are_known: bool, values: bytes = b"") -> None:
    _need(-math.inf < least <= greatest < math.inf if are_known else least == -greatest == math.inf, "extreme")
    if len(held := np.frombuffer(values, FLOAT)):
        _need(least <= held.min() and held.max() <= greatest, "value")


def _check_buckets(buckets: BucketCounts, count: int, finest: int, most: int) -> None:
    scale, keys, counts = buckets
    _need(scale <= finest and len(keys) == len(counts) <= most, "grid")
    (last,) = log_buckets.keys_of(np.array([sys.float_info.max]), scale)
    _need((keys[1:] > keys[:-1]).all() and (np.abs(keys) <= last).all(), "bucket")
    _need((counts > 0).all() and sum(counts.tolist()) == count < MOST_COUNT, "count")
