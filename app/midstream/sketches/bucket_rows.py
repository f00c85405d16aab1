"""The bucket counts of many unions at once, so that no union pays for a call into numpy."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from midstream.sketches import log_buckets
from midstream.sketches.batch import FLOAT, Integers
from midstream.sketches.bucket_counts import BucketCounts, tally

# All the values of a sketch: the float64 bytes of those that it has not counted, and the counts of the rest.
Contents = tuple[bytes, BucketCounts]


class BucketRows(NamedTuple):
    """Rows of `BucketCounts`, end to end."""

    scales: Integers
    # Where each row starts in `keys` and `counts`, and then where the last one ends.
    edges: Integers
    keys: Integers
    counts: Integers

    @classmethod
    def of(cls, unions: Sequence[Sequence[Contents]], scale: int, most_buckets: Sequence[int]) -> Self:
        """A row for each of one or more unions, at `scale` or at that of its coarsest part, and within its limit."""
        scales = np.array([min([scale, *[counts.scale for _, counts in parts]]) for parts in unions])
        most = np.array(most_buckets)
        rows, keys, counts = _entries(unions, scale, scales)
        while True:
            rows, keys, counts = _tally_rows(rows, keys, counts)
            edges = rows.searchsorted(np.arange(len(unions) + 1))
            too_long = np.diff(edges) > most
            if not too_long.any():
                return cls(scales, edges, keys, counts)
            scales -= too_long
            keys = log_buckets.coarser(keys, too_long[rows].astype(np.int64))

    def apart(self) -> list[BucketCounts]:
        """As copies, so that to keep one is not to keep them all."""
        edges = self.edges.tolist()
        return [
            BucketCounts(scale, self.keys[start:end].copy(), self.counts[start:end].copy())
            for scale, start, end in zip(self.scales.tolist(), edges, edges[1:], strict=False)
        ]


def _entries(unions: Sequence[Sequence[Contents]], scale: int, scales: Integers) -> tuple[Integers, Integers, Integers]:
    """The row, the key at that row's scale, and the count of every bucket and of every value that is in none yet."""
    pieces = [values for parts in unions for values, _ in parts]
    piece_rows = np.arange(len(unions)).repeat(list(map(len, unions)))
    value_rows = piece_rows.repeat(np.array(list(map(len, pieces)), np.int64) // 8)
    value_keys = log_buckets.keys_of(np.frombuffer(b"".join(pieces), FLOAT), scale)
    if scales.min() < scale:
        value_keys = log_buckets.coarser(value_keys, scale - scales[value_rows])

    counted = [BucketCounts(scale), *[counts for parts in unions for _, counts in parts]]
    lengths = np.array([len(one.keys) for one in counted])[1:]
    keys = np.concatenate([one.keys for one in counted if len(one.keys)] or [counted[0].keys])
    steps = np.array([one.scale for one in counted])[1:] - scales[piece_rows]
    if steps[lengths > 0].any():
        keys = log_buckets.coarser(keys, steps.repeat(lengths))
    return (
        np.concatenate([piece_rows.repeat(lengths), value_rows]),
        np.concatenate([keys, value_keys]),
        np.concatenate([*[one.counts for one in counted if len(one.keys)], np.ones(len(value_keys), np.int64)]),
    )


def _tally_rows(rows: Integers, keys: Integers, counts: Integers) -> tuple[Integers, Integers, Integers]:
    """In order of row and key, with each pair of them once."""
    if not len(keys):
        return rows, keys, counts
    first, last, used = int(keys.min()), int(keys.max()), None
    columns = keys - first
    if first <= 0 <= last:  # Thousands of unused keys lie on each side of zero's, and would make every row that long.
        is_used = np.zeros(last - first + 1, bool)
        is_used[columns] = True
        used = is_used.nonzero()[0]
        places = np.empty(len(is_used), np.int64)
        places[used] = np.arange(len(used))
        columns = places.take(columns)
    bits = int(columns.max()).bit_length()
    columns += rows << bits
    cells, counts = tally(columns, counts)
    columns = cells & ((1 << bits) - 1)
    return cells >> bits, (columns if used is None else used.take(columns)) + first, counts
