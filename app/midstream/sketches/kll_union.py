"""Any number of `kll` sketches side by side, ready for questions."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

from midstream.sketches.bucket_counts import MOST_COUNT, BucketCounts, Counts, joined
from midstream.sketches.clamped import Clamped
from midstream.sketches.piles import Pile, WeightedPiles
from midstream.sketches.weighted import Weighted, WeightedRuns, sorted_run

if TYPE_CHECKING:
    from midstream.sketches.kll import KLL

# A union that holds more values than this is not sorted.
MOST_SORTED = 1 << 18


class KllUnion:
    """Takes what it needs of each sketch at once. Reaching one in memory costs more than what is done with it."""

    def __init__(self, model: "KLL") -> None:
        self._delta = model.delta
        self._scale = model._sizing.no_counts.scale
        self._count = 0
        self._lowest: list[bytes] = []
        # Those with more than level 0. Only they can have variance, bucket counts, or extremes that they no
        # longer hold.
        self._tall: list[KLL] = []

    def add(self, parts: Sequence["KLL"]) -> None:
        for part in parts:
            self._count += part.count
            self._lowest.append(part._levels[0])
            if len(part._levels) > 1:
                self._tall.append(part)

    def summary(self) -> Clamped:
        weighted, counts = self._weighted(), self._counts()
        if counts is None:
            return Clamped(weighted, None)
        if isinstance(weighted, WeightedRuns):  # Level 0 has been sorted, which makes it quick to count.
            lowest = (BucketCounts.of_sorted(run, self._scale) for weight, run in weighted.runs if weight == 1)
            return Clamped(weighted, lambda: joined(chain(counts, lowest), self._scale))
        return Clamped(weighted, lambda: joined(chain(counts, self._count_lowest()), self._scale))

    def distribution(self) -> BucketCounts | None:
        counts = self._counts()
        return None if counts is None else joined(chain(counts, self._count_lowest()), self._scale)

    def _counts(self) -> list[Counts] | None:
        """None unless every part has them: a bucket that lacks some values could be the wrong one."""
        counts = [part._counts for part in self._tall if part._counts is not None]
        return counts if len(counts) == len(self._tall) and self._count < MOST_COUNT else None

    def _count_lowest(self) -> Iterable[BucketCounts]:
        return (BucketCounts.of_values(chunk, None, self._scale) for chunk in Pile(1, self._lowest).chunks())

    def _weighted(self) -> Weighted:
        variance = sum(part._variance for part in self._tall)
        minimum = min([math.inf] + [part._minimum for part in self._tall])
        maximum = max([-math.inf] + [part._maximum for part in self._tall])
        upper = zip_longest(*[part._levels[1:] for part in self._tall], fillvalue=b"")
        by_level: list[Sequence[bytes]] = [self._lowest, *upper]
        levels = [(1 << level, pieces) for level, pieces in enumerate(by_level) if any(pieces)]
        if MOST_SORTED < self._count < 2**63:
            piles = [Pile(weight, pieces) for weight, pieces in levels]
            if sum(pile.size for pile in piles) > MOST_SORTED:
                return WeightedPiles(piles, self._count, variance, minimum, maximum, self._delta)
        runs = [(weight, sorted_run(pieces)) for weight, pieces in levels]
        minimum = min([minimum] + [run.item(0) for _, run in runs])
        maximum = max([maximum] + [run.item(-1) for _, run in runs])
        return WeightedRuns(runs, self._count, variance, minimum, maximum, self._delta)
