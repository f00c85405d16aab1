"""Exact quantiles of many short rows of values at once, so that no row pays for a call into numpy."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np

from midstream.sketches.answers import nearest_ranks
from midstream.sketches.batch import FLOAT, Floats, Integers
from midstream.sketches.bins import CHUNK_VALUES, Bins

# Rows this short are sorted sooner than they are thinned.
_SHORT = 256
_BINS_A_ROW = 512
_SAMPLE_VALUES = 128


def row_quantiles(rows: Sequence[Sequence[bytes]], sizes: Sequence[int], qs: Sequence[float]) -> Floats:
    """At [i, j], quantile `qs[j]` of row i by nearest rank.

    A row is pieces that hold `sizes[i]` finite float64 values. One whose size is given as 0 is not read, and has NaN.
    """
    lengths = np.array(sizes, np.int64)
    found = np.full((len(rows), len(qs)), np.nan)
    filled = lengths.nonzero()[0]
    if not len(filled) or not qs:
        return found
    lengths = lengths[filled]
    places = nearest_ranks(qs, lengths) - 1
    cuts = np.diff(lengths.cumsum() // (4 * CHUNK_VALUES)).nonzero()[0] + 1
    for start, end in pairwise([0, *cuts.tolist(), None]):
        some = slice(start, end)
        values = np.frombuffer(b"".join(chain.from_iterable([rows[row] for row in filled[some].tolist()])), FLOAT)
        pick = _pick_by_thinning if len(values) > _SHORT * len(lengths[some]) else _pick_by_sorting
        found[filled[some]] = pick(values, lengths[some], places[some])
    return found


def _pick_by_sorting(values: Floats, lengths: Integers, places: Integers) -> Floats:
    """`values` is the rows end to end, none empty. Gives what is at each row's `places`, from 0, once it is sorted."""
    found = np.empty(places.shape)
    # Rows are padded to one width to be sorted together, so only those of about one length go together.
    classes = np.frexp(lengths // _SHORT)[1]
    for one in np.unique(classes).tolist():
        chosen = classes == one
        widths = lengths[chosen]
        table = np.full((len(widths), widths.max()), np.inf)
        table[np.arange(table.shape[1]) < widths[:, None]] = values[chosen.repeat(lengths)]
        table.sort()
        found[chosen] = table[np.arange(len(table))[:, None], places[chosen]]
    return found


def _pick_by_thinning(values: Floats, lengths: Integers, places: Integers) -> Floats:
    """The same, by sorting only the bins of each row that hold one of its places."""
    bins = Bins(values[:: len(values) // _SAMPLE_VALUES | 1], _BINS_A_ROW)
    # Each row has its own bins, numbered on from those of the row before.
    homes = bins.of(values)
    homes += (np.arange(len(lengths)) * bins.count).repeat(lengths)
    counts = np.bincount(homes, minlength=len(lengths) * bins.count)
    ends = counts.cumsum()
    overall = places + (lengths.cumsum() - lengths)[:, None]
    chosen = ends.searchsorted(overall, "right")
    is_chosen = np.zeros(len(counts), bool)
    is_chosen[chosen] = True
    kept_ends = (counts * is_chosen).reshape(len(lengths), -1).cumsum(axis=1)
    # A place is as far from the end of its bin as it was.
    kept_places = kept_ends.take(chosen) - (ends[chosen] - overall)
    return _pick_by_sorting(values.compress(is_chosen.take(homes)), kept_ends[:, -1], kept_places)
