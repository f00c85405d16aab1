"""The exact median of more values than may be held, after Munro and Paterson."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from midstream.selection.arrays import exactly
from midstream.sketches.answers import Estimate, nearest_rank
from midstream.sketches.batch import Floats, check_batch
from midstream.sketches.sample import Sample

LEAST_MEMORY = 16
DEFAULT_MEMORY = 1_000_000


class _Pass(NamedTuple):
    total: int
    # How many values are below the lower filter, at or below it, below the upper, and at or below that.
    marks: list[int]
    # The values between the filters in order or, if they do not fit, a uniform sample of them.
    between: Floats


def median_in_passes(
    read: Callable[[], Iterable[ArrayLike]], *, memory: int = DEFAULT_MEMORY, rng: np.random.Generator | None = None
) -> Estimate:
    """The exact median of the values that each call of `read` yields, in batches.

    Beside the batch in hand it keeps at most `memory` values, and briefly a copy or two of them. Each pass
    moves two filters closer to the median, cutting what lies between them by about sqrt(memory)/4, until
    that fits: a million values of memory take two passes for 250 million values, and three for 60 billion.
    """
    if memory < LEAST_MEMORY:
        raise ValueError(f"memory must be at least {LEAST_MEMORY} values, not {memory}")
    # The median is known to lie strictly inside `outer`, and is thought to lie inside `filters`.
    outer = filters = (-math.inf, math.inf)
    count = None
    while True:
        seen = _read_once(read(), filters, memory, rng)
        if count not in (None, seen.total):
            raise ValueError("the values changed between two passes")
        count = seen.total
        if not count:
            return exactly(None)
        rank = nearest_rank(0.5, count)
        region = next((region for region, mark in enumerate(seen.marks) if rank <= mark), 4)
        if region in (1, 3):
            return exactly(filters[region // 2])
        if region != 2:
            if filters == outer:
                raise ValueError("the values changed between two passes")
            outer = filters = (outer[0], filters[0]) if region == 0 else (filters[1], outer[1])
            continue
        rank, inside = rank - seen.marks[1], seen.marks[2] - seen.marks[1]
        if inside <= memory:
            return exactly(float(seen.between[rank - 1]))
        place, margin = rank * memory // inside, min(2 * math.isqrt(memory), memory // 4)
        outer = filters
        filters = (
            float(seen.between[place - margin]) if place >= margin else outer[0],
            float(seen.between[place + margin]) if place + margin < memory else outer[1],
        )


def _read_once(
    batches: Iterable[ArrayLike], filters: tuple[float, float], memory: int, rng: np.random.Generator | None
) -> _Pass:
    low, high = filters
    reservoir = Sample(rng=rng)
    reservoir._capacity = memory
    count, marks = 0, np.zeros(4, np.int64)
    for batch in batches:
        values = check_batch(batch).values
        count += len(values)
        sides = (values < low, values <= low, values < high, values <= high)
        marks += [np.count_nonzero(side) for side in sides]
        reservoir._stream(values[sides[2] & ~sides[1]])
    return _Pass(count, marks.tolist(), np.sort(reservoir._values()))
