"""Quantiles and ranks of more values than it is cheap to sort, or to copy into one array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from midstream.sketches.batch import FLOAT, Floats, Integers
from midstream.sketches.bins import CHUNK_VALUES, Bins
from midstream.sketches.brackets import guess_brackets, sift
from midstream.sketches.weighted import Weighted, ranks_in_runs, select_in_runs

_MOST_BINS = 1 << 17
_SAMPLE_VALUES = 8192
_LEAST_STEP = 256
# With more, comparing each value with them all costs more than binning it.
_MOST_BRACKETS = 8


class Pile:
    """Unsorted values of one `weight`, left in the pieces of float64 bytes that the sketches hold them in."""

    def __init__(self, weight: int, pieces: Sequence[bytes | memoryview]) -> None:
        self.weight = weight
        self._pieces = pieces
        # How many values come before each piece, and then how many there are.
        self._starts = np.cumsum([0, *map(len, pieces)]) // 8
        self.size = int(self._starts[-1])

    def chunks(self) -> Iterator[Floats]:
        """Every value once, a few whole pieces at a time. No chunk is empty."""
        for start, end in pairwise([*np.unique(self._pieces_at(np.arange(0, self.size, CHUNK_VALUES))), None]):
            yield np.frombuffer(b"".join(self._pieces[start:end]), FLOAT)

    def sample(self, step: int) -> Floats:
        """Every `step`-th value."""
        positions = np.arange(0, self.size, step)
        pieces = self._pieces_at(positions)
        places = zip(pieces.tolist(), (8 * (positions - self._starts[pieces])).tolist(), strict=True)
        return np.frombuffer(b"".join([self._pieces[piece][at : at + 8] for piece, at in places]), FLOAT)

    def ranks(self, points: Sequence[float]) -> Integers:
        """How many values are at or below each of a few points."""
        ranks = np.zeros(len(points), np.int64)
        for chunk in self.chunks():
            ranks += np.array([np.count_nonzero(chunk <= point) for point in points], np.int64)
        return ranks

    def _pieces_at(self, positions: Integers) -> Integers:
        pieces: Integers = self._starts.searchsorted(positions, "right") - 1
        return pieces


@dataclass
class WeightedPiles(Weighted):
    """Answers exactly as `WeightedRuns` would for the same values. Their weights add up to `count`, below 2^63."""

    piles: Sequence[Pile]
    count: int
    variance: float
    # The extremes of the values that the piles stand for and no longer hold.
    dropped_minimum: float
    dropped_maximum: float
    delta: float

    def extremes(self) -> tuple[float, float]:
        return self._scanned_extremes

    @cached_property
    def _scanned_extremes(self) -> tuple[float, float]:
        least, greatest = self.dropped_minimum, self.dropped_maximum
        for chunk in chain.from_iterable(pile.chunks() for pile in self.piles):
            least, greatest = min(least, float(chunk.min())), max(greatest, float(chunk.max()))
        return least, greatest

    def _weight_up_to(self, value: float) -> int:
        return sum(pile.weight * int(pile.ranks([value])[0]) for pile in self.piles)

    def _select(self, targets: list[int]) -> list[float]:
        size = sum(pile.size for pile in self.piles)
        # An odd step does not keep time with the round numbers in which values are sent.
        samples = [pile.sample(max(_LEAST_STEP, size // _SAMPLE_VALUES) | 1) for pile in self.piles]
        if narrowed := _narrow(self.piles, samples, targets):
            return _select_by_bins(narrowed.piles, narrowed.sample, narrowed.targets)
        return _select_by_bins(self.piles, np.concatenate(samples), targets)


class _Narrowed(NamedTuple):
    """Some of the values, and the targets among them that have the same answers."""

    piles: list[Pile]
    sample: Floats
    targets: list[int]


def _narrow(piles: Sequence[Pile], samples: Sequence[Floats], targets: list[int]) -> _Narrowed | None:
    """A short cut for a few targets: keep only the values in brackets that should hold them, in one cheap pass.

    Gives None if that would keep too many, or if a bracket turns out to have missed.
    """
    whole = sum(pile.weight * pile.size for pile in piles)
    sample = np.concatenate(samples)
    shares = [pile.weight * pile.size / whole / len(some) for pile, some in zip(piles, samples, strict=True)]
    brackets = guess_brackets(sample, np.repeat(shares, list(map(len, samples))), [one / whole for one in targets])
    if len(brackets) > _MOST_BRACKETS or len(sample := sift(sample, brackets).kept) > sum(map(len, samples)) / 5:
        return None
    # The weight below each bracket, and the weight in it.
    below, within = np.zeros((2, len(brackets)), np.int64)
    kept = []
    for pile in piles:
        sifted = [sift(chunk, brackets) for chunk in pile.chunks()]
        below += pile.weight * np.sum([one.below for one in sifted], axis=0)
        within += pile.weight * np.sum([one.within for one in sifted], axis=0)
        if pieces := [one.kept.data.cast("B") for one in sifted if len(one.kept)]:
            kept.append(Pile(pile.weight, pieces))
    ends = below + within
    homes = ends.searchsorted(targets)
    if homes.max() == len(brackets) or (below[homes] >= targets).any():
        return None
    # A target is as far from the end of its bracket as it was.
    return _Narrowed(kept, sample, (within.cumsum()[homes] - (ends[homes] - targets)).tolist())


def _select_by_bins(piles: Sequence[Pile], sample: Floats, targets: list[int]) -> list[float]:
    """One pass weighs the bins, which tells the bin of each target. A second gathers those bins' values."""
    size = sum(pile.size for pile in piles)
    bins = Bins(sample, min(_MOST_BINS, 16 + size // 16))
    weights = np.zeros(bins.count, np.int64)
    for pile in piles:
        for chunk in pile.chunks():
            np.add.at(weights, bins.of(chunk), pile.weight)
    homes = weights.cumsum().searchsorted(targets)

    # A bin may hold millions of one value, which is then in the sample. Its copies are not gathered.
    tied = np.full(bins.count, np.nan)
    tied[bins.of(sample)] = sample
    runs = [(pile.weight, run) for pile in piles if len(run := _gather(pile, bins, homes, tied))]
    left_out = weights
    for weight, run in runs:
        for start in range(0, len(run), CHUNK_VALUES):
            np.subtract.at(left_out, bins.of(run[start : start + CHUNK_VALUES]), weight)

    # Each target's rank among the gathered values, if it comes before the copies in its bin or after them.
    if_after = np.array(targets) - left_out.cumsum()[homes]
    if_before = if_after + left_out[homes]
    found = tied[homes]
    tied_rank = ranks_in_runs(runs, found, np.int64)  # NaN comes last, so the target is before it.
    before, after = if_before <= tied_rank, if_after > tied_rank
    if (gathered := before | after).any():
        found[gathered] = select_in_runs(runs, np.where(before, if_before, if_after)[gathered].tolist(), np.int64)
    values: list[float] = found.tolist()
    return values


def _gather(pile: Pile, bins: Bins, chosen: Integers, tied: Floats) -> Floats:
    """The values in the `chosen` bins, sorted, but for those that equal their bin's entry in `tied`."""
    is_chosen = np.zeros(bins.count, bool)
    is_chosen[chosen] = True
    gathered = bytearray()
    for chunk in pile.chunks():
        homes = bins.of(chunk)
        places = is_chosen.take(homes).nonzero()[0]
        values = chunk[places]
        gathered += values[values != tied[homes[places]]].data
    run = np.frombuffer(gathered, FLOAT)
    run.sort()
    return run
