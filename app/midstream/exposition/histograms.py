"""Bucket counts as the native histograms of one Prometheus family, in the messages of its `metrics.proto`."""

import struct
import sys
from collections.abc import Sequence

import numpy as np

from midstream.exposition.protobuf import (
    DELIMITED,
    DOUBLE,
    VARINT,
    delimited,
    each_delimited,
    tag,
    varint,
    varint_rows,
    varint_runs,
    varint_sizes,
    zigzag,
)
from midstream.model.memo import Memo
from midstream.sketches import log_buckets
from midstream.sketches.batch import Integers
from midstream.sketches.bucket_rows import BucketRows
from midstream.stores.base import Series

# The numbers of the fields of MetricFamily, Metric, LabelPair, Histogram and BucketSpan.
_NAME, _HELP, _TYPE, _METRIC = 1, 2, 3, 4
_LABEL, _HISTOGRAM = 1, 7
_LABEL_NAME, _LABEL_VALUE = 1, 2
_COUNT, _SUM, _SCHEMA, _ZERO_COUNT = 1, 2, 5, 7
_NEGATIVE_SPAN, _NEGATIVE_DELTA, _POSITIVE_SPAN, _POSITIVE_DELTA = 9, 10, 12, 13
_OFFSET, _LENGTH = 1, 2

_HISTOGRAM_TYPE = 4
_FAMILY_HEAD = (
    delimited(_NAME, b"midstream_distribution")
    + delimited(_HELP, b"Exact counts of the values of a series over its lifetime.")
    + bytes([tag(_TYPE, VARINT), _HISTOGRAM_TYPE])
)
_TAGGED_DOUBLE = struct.Struct("<Bd")

_MOST_CACHED_BYTES = 16 << 20
# About what Python spends on a cache entry and its key's tuple.
_ENTRY_OVERHEAD = 150


def _label_field(label: tuple[str, str]) -> bytes:
    return delimited(_LABEL, delimited(_LABEL_NAME, label[0].encode()) + delimited(_LABEL_VALUE, label[1].encode()))


def _entry_bytes(label: tuple[str, str], field: bytes) -> int:
    return _ENTRY_OVERHEAD + sum(map(sys.getsizeof, [*label, field]))


_label_fields = Memo(_label_field, _entry_bytes, _MOST_CACHED_BYTES)


class HistogramFamily:
    """The body of one scrape."""

    def __init__(self) -> None:
        self._metrics: list[bytes] = []

    def add(self, sketches: Sequence[str], series: Sequence[Series], buckets: BucketRows) -> None:
        """A sketch's name and a series for each row. Prometheus would take an empty row for a classic histogram."""
        labels = [
            b"".join(map(_label_fields.__getitem__, sorted([*one.labels, ("sketch", name)])))
            for name, one in zip(sketches, series, strict=True)
        ]
        histograms = each_delimited(_HISTOGRAM, _histograms(buckets, [one.total for one in series]))
        self._metrics.append(b"".join(each_delimited(_METRIC, list(map(bytes.__add__, labels, histograms)))))

    def pieces(self) -> list[bytes]:
        """What has been added, after its length."""
        pieces = [_FAMILY_HEAD, *self._metrics]
        return [varint(sum(map(len, pieces))), *pieces] if self._metrics else []


def _histograms(buckets: BucketRows, sums: Sequence[float]) -> list[bytes]:
    """The zero threshold is left at 0, so the zero bucket holds zeros alone."""
    scales, edges, keys, counts = buckets
    totals, zeros = np.add.reduceat(counts, edges[:-1]), np.zeros(len(scales), np.int64)
    columns = [[_TAGGED_DOUBLE.pack(tag(_SUM, DOUBLE), total) for total in sums]]
    if keys.min() <= 0:
        zeros = np.add.reduceat(counts * (keys == 0), edges[:-1])
        # Prometheus has negative buckets by rising size, which is the other way round.
        mirrored = BucketRows(scales[::-1], len(keys) - edges[::-1], -keys[::-1], counts[::-1])
        columns += [column[::-1] for column in _side(_positive(mirrored), _NEGATIVE_SPAN, _NEGATIVE_DELTA)]
        buckets = _positive(buckets)
    columns += _side(buckets, _POSITIVE_SPAN, _POSITIVE_DELTA)
    heads = varint_rows(
        [tag(_COUNT, VARINT), totals, tag(_SCHEMA, VARINT), zigzag(scales), tag(_ZERO_COUNT, VARINT), zeros],
        np.arange(len(scales) + 1),
    )
    return list(map(b"".join, zip(heads, *columns, strict=True)))


def _positive(buckets: BucketRows) -> BucketRows:
    chosen = (buckets.keys > 0).nonzero()[0]
    return BucketRows(buckets.scales, chosen.searchsorted(buckets.edges), buckets.keys[chosen], buckets.counts[chosen])


def _side(buckets: BucketRows, span_field: int, delta_field: int) -> list[list[bytes]]:
    """Each row's spans, which are its runs of neighbouring buckets; and each row's counts, less the count before."""
    scales, edges, keys, counts = buckets
    filled = np.diff(edges) > 0
    firsts = edges[:-1][filled]
    gaps, deltas = np.diff(keys, prepend=0) - 1, np.diff(counts, prepend=0)
    gaps[firsts], deltas[firsts] = keys[firsts] - log_buckets.key_of_one(scales[filled]), counts[firsts]
    starts_span = gaps != 0
    starts_span[firsts] = True
    starts = starts_span.nonzero()[0]
    offsets, lengths = zigzag(gaps[starts]), np.diff(starts, append=len(keys))
    sizes = (2 + varint_sizes(offsets) + varint_sizes(lengths)).astype(np.int64)
    span: list[Integers | int] = [
        tag(span_field, DELIMITED),
        sizes,
        tag(_OFFSET, VARINT),
        offsets,
        tag(_LENGTH, VARINT),
        lengths,
    ]
    return [
        varint_rows(span, starts.searchsorted(edges)),
        each_delimited(delta_field, varint_runs(zigzag(deltas), edges)),
    ]
