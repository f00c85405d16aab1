"""Protobuf's wire format, written for many messages at a time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from midstream.sketches.batch import Integers

# How a field is written.
VARINT, DOUBLE, DELIMITED = 0, 1, 2


def tag(field: int, kind: int) -> int:
    return field << 3 | kind


def varint(number: int) -> bytes:
    """Seven bits to a byte, from the lowest. The eighth says that more follow."""
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def delimited(field: int, body: bytes) -> bytes:
    return varint(tag(field, DELIMITED)) + varint(len(body)) + body


def zigzag(numbers: Integers) -> Integers:
    """What a signed field holds. The other functions here read all 64 bits as having no sign."""
    return (numbers << 1) ^ (numbers >> 63)


def varint_sizes(numbers: Integers) -> NDArray[np.uint8]:
    unsigned, sizes = numbers.view(np.uint64), np.ones(len(numbers), np.uint8)
    for bits in range(7, int(unsigned.max(initial=0)).bit_length(), 7):
        sizes += unsigned >= 1 << bits
    return sizes


def varint_runs(numbers: Integers, edges: Integers) -> list[bytes]:
    """For each two neighbours in `edges`, the varints of the numbers from the one up to the other."""
    starts = np.zeros(len(numbers) + 1, np.int64)
    np.cumsum(varint_sizes(numbers), dtype=np.int64, out=starts[1:])
    written = np.empty(starts[-1], np.uint8)
    rest: NDArray[Any] = numbers.view(np.uint64)
    places = starts[:-1]
    while len(rest):
        more = rest >= 128
        written[places] = rest.astype(np.uint8) | more.view(np.uint8) << 7
        longer = more.nonzero()[0]
        rest, places = rest.take(longer) >> 7, places.take(longer) + 1
    data = written.tobytes()
    return [data[start:end] for start, end in pairwise(starts[edges].tolist())]


def varint_rows(columns: Sequence[Integers | int], edges: Integers) -> list[bytes]:
    """The same for the rows of a table. A plain number is a column that has it in every row."""
    table = np.empty((edges[-1], len(columns)), np.int64)
    for index, column in enumerate(columns):
        table[:, index] = column
    return varint_runs(table.ravel(), edges * len(columns))


def each_delimited(field: int, bodies: Sequence[bytes]) -> list[bytes]:
    """`delimited` for each."""
    lengths = np.array(list(map(len, bodies)), np.int64)
    heads = varint_rows([tag(field, DELIMITED), lengths], np.arange(len(bodies) + 1))
    return list(map(bytes.__add__, heads, bodies))
