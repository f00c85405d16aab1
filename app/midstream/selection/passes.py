"""The exact median of more values than may be held, after Munro and Paterson."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from midstream.selection.arrays import exactly
from midstream.selection.thinning import Thinned
from midstream.sketches.answers import Estimate, nearest_rank
from midstream.sketches.batch import check_batch

LEAST_MEMORY = 16
DEFAULT_MEMORY = 1_000_000

_DEVIATIONS = 3


class _Pass(NamedTuple):
    total: int
    # How many values are below the lower filter, at or below it, below the upper, and at or below that.
    marks: list[int]
    # The values between the filters.
    between: Thinned


def median_in_passes(
    read: Callable[[], Iterable[ArrayLike]], *, memory: int = DEFAULT_MEMORY, rng: np.random.Generator | None = None
) -> Estimate:
    """The exact median of the values that each call of `read` yields, in batches.

    Beside the batch in hand it keeps at most `memory` values, and briefly a copy or two of them. Each pass
    moves two filters closer to the median, cutting what lies between them by a factor of about memory/6,
    until that fits. So p passes take about 6·n^(1/p) of memory: a million values need three with
    600 held, and two with 4,000.
    """
    return quantile_in_passes(read, 0.5, memory, rng)


def quantile_in_passes(
    read: Callable[[], Iterable[ArrayLike]], q: float, memory: int, rng: np.random.Generator | None = None
) -> Estimate:
    if memory < LEAST_MEMORY:
        raise ValueError(f"memory must be at least {LEAST_MEMORY} values, not {memory}")
    # The answer is known to lie strictly inside `outer`, and is thought to lie inside `filters`.
    outer = filters = (-math.inf, math.inf)
    count, coins = None, np.random.default_rng() if rng is None else rng
    while True:
        seen = _read_once(read(), filters, Thinned(memory, coins))
        if count not in (None, seen.total):
            raise ValueError("the values changed between two passes")
        count = seen.total
        if not count:
            return exactly(None)
        rank = nearest_rank(q, count)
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
            return exactly(seen.between.around([rank])[0])
        # Wide enough to miss rarely, or to fill the memory if that is wider; and narrow enough to be of use.
        margin = min(max(_DEVIATIONS * seen.between.deviation, memory / 4), inside / 4)
        low, high = seen.between.around([rank - margin, rank + margin])
        outer, filters = filters, (filters[0] if low is None else low, filters[1] if high is None else high)


def _read_once(batches: Iterable[ArrayLike], filters: tuple[float, float], between: Thinned) -> _Pass:
    low, high = filters
    count, marks = 0, np.zeros(4, np.int64)
    for batch in batches:
        values = check_batch(batch).values
        count += len(values)
        sides = (values < low, values <= low, values < high, values <= high)
        marks += [np.count_nonzero(side) for side in sides]
        between.add(values[sides[2] & ~sides[1]])
    return _Pass(count, marks.tolist(), between)
