"""A weighted stand-in for a stream, of no more than so many values, that keeps its ranks nearly right."""

import math

import numpy as np

from midstream.sketches.batch import Floats


class Thinned:
    """Munro and Paterson's sample: sort some values of one weight, and keep every second at twice the weight.

    A coin says which half stays, so the errors in a rank mostly cancel. Unlike `KLL`, it bounds its size and not its
    error. Until it is full, it is the stream.
    """

    def __init__(self, most: int, rng: np.random.Generator) -> None:
        self._most = most
        self._rng = rng
        # For each weight 2^h, its values in pieces, and how many they are.
        self._levels: list[list[Floats]] = [[]]
        self._sizes = [0]
        self._variance = 0

    @property
    def deviation(self) -> float:
        """At least the standard deviation of the error in any rank."""
        return math.sqrt(self._variance) / 2

    def add(self, values: Floats) -> None:
        if len(values):
            self._put(0, values)
        while sum(self._sizes) > self._most:
            # The level that frees the most room for the error that it adds.
            level = max(range(len(self._sizes)), key=lambda level: self._sizes[level] / 4**level)
            run = np.concatenate(self._levels[level])
            run.sort(kind="stable" if level else None)  # That kind merges the sorted pieces of the upper levels.
            self._levels[level], self._sizes[level] = [], 0
            self._put(level + 1, run[self._rng.integers(2) :: 2].copy())
            self._variance += 4 ** (level + 1)

    def around(self, ranks: list[float]) -> list[float | None]:
        """The value at about each rank, from 1, or None where that is outside what is held."""
        values = np.concatenate([np.empty(0), *(piece for pieces in self._levels for piece in pieces)])
        if len(self._levels) == 1:
            values.sort()
            return [values.item(int(rank) - 1) if 1 <= rank <= len(values) else None for rank in ranks]
        order = values.argsort(kind="stable")
        through = np.repeat(2.0 ** np.arange(len(self._sizes)), self._sizes)[order].cumsum()
        places = through.searchsorted(ranks).tolist()
        return [
            values.item(order[place]) if rank >= 1 and place < len(values) else None
            for rank, place in zip(ranks, places, strict=True)
        ]

    def _put(self, level: int, values: Floats) -> None:
        if level == len(self._levels):
            self._levels.append([])
            self._sizes.append(0)
        self._levels[level].append(values)
        self._sizes[level] += len(values)
