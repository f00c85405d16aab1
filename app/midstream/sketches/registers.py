"""Many base-2 Morris registers that see the same events, held as how many are at each exponent."""

import math
from functools import cache, lru_cache

import numpy as np

from midstream.sketches.base import Rng
from midstream.sketches.batch import Floats, Integers

# The last exponent holds a register for good. It is reached after about 2^95 events.
EXPONENTS = 96


@cache
def _doubled(times: int) -> Floats:
    """From exponent i to j in 2^`times` events: the chance, at [i, j]."""
    moves: Floats = np.diag([0.5**exponent for exponent in range(EXPONENTS - 1)], 1)
    if times:
        moves = _doubled(times - 1) @ _doubled(times - 1)
    # Each squaring would double the rounding error of the diagonal, so it is worked out directly.
    stays = [math.exp(2**times * math.log1p(-(0.5**exponent))) for exponent in range(1, EXPONENTS - 1)]
    np.fill_diagonal(moves, [0.0, *stays, 1.0])
    return moves


@lru_cache(maxsize=256)
def _onward(events: int, low: int, high: int) -> Floats:
    """At [i, d]: the chance that a register from exponent `low` + i, having gone d steps, goes another."""
    moves = np.eye(EXPONENTS)[low:high]
    for times in range(events.bit_length()):
        if events >> times & 1:
            moves = moves @ _doubled(times)
    reaches = np.zeros((high - low, EXPONENTS + 1))
    for row, law in enumerate(moves):
        reaches[row, : EXPONENTS - low - row] = np.cumsum(law[::-1])[::-1][low + row :]
    return np.minimum(1.0, reaches[:, 1:] / np.maximum(reaches[:, :-1], 1e-300))


def advance_all(counts: Integers, events: int, rng: Rng) -> Integers:
    """`counts` has a row for each group and a column for each exponent. Gives it after `events` more."""
    occupied = np.flatnonzero(counts.any(axis=0))
    low, high = int(occupied[0]), int(occupied[-1]) + 1
    onward = _onward(events, low, high)
    after = np.zeros((len(counts), 2 * EXPONENTS), np.int64)
    moving = counts[:, low:high]
    for steps in range(EXPONENTS):
        further = np.asarray(rng.binomial(moving, onward[:, steps]))
        after[:, low + steps : high + steps] += moving - further
        moving = further
        if not moving.any():
            break
    return after[:, :EXPONENTS].copy()
