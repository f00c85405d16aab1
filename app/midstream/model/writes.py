"""What a request asks to have stored.

An *item* is some values, or one increment, for one series. Every input ends as *blocks*: a request's items for one
sketch, held as columns, so that the layers below pay for each request and hardly for each item.
"""

import hashlib
import struct
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from io import BytesIO
from operator import iadd
from typing import Any

import numpy as np

from midstream.sketches.base import Kind

# An item's values, or its number of events.
Payload = list[float] | int

NUMBER_BYTES = 8
WEIGHT = np.dtype("<u4")
TIME = np.dtype("<i8")
NO_TIME = -1

_NO_WEIGHT = bytes(WEIGHT.itemsize)


@dataclass(slots=True)
class Block:
    """Everything in it has been checked. Each list has an entry for each item."""

    name: str
    kind: Kind
    # As `encode_labels` gives them. Blocks may share the list, so it is never changed.
    labels: list[bytes]
    # How many of `numbers` are the item's: 1 for an increment. An item with none makes no series.
    lengths: list[int]
    # The items' values as float64 or their increments as uint64, end to end and little-endian.
    numbers: bytes
    # Empty, or a `WEIGHT` for each value, which is 0 in an item that came without weights.
    weights: bytes = b""
    # Where each item stood in the request.
    positions: Sequence[int] = (0,)
    # Whether any of it comes from StatsD lines with a sample rate or a fractional count.
    sampled: bool = False
    # Empty, or a `TIME` for each item, which is `NO_TIME` in one that came without.
    times: bytes = b""
    # How many milliseconds before their arrival the items without a time were made.
    age: int = 0
    # Whether each item's numbers are not values, but the record of a point, as in `sketches.binned`.
    binned: bool = False
    # If not 0, an item's time stands for any in the so many milliseconds from it, which must be in one slot.
    grain: int = 0

    @property
    def count(self) -> int:
        """What a reply counts: each value once, whatever its weight, and one for an increment of any size."""
        return len(self.numbers) // NUMBER_BYTES

    def weighted_items(self) -> list[int]:
        return [index for index, own in enumerate(self._split(self.weights, WEIGHT.itemsize)) if _given(own)]

    def take(self, indexes: Sequence[int]) -> "Block":
        """A block of only these items, in this order."""
        numbers = b"".join(_pick(self._split(self.numbers, NUMBER_BYTES), indexes))
        weights = _pick(self._split(self.weights, WEIGHT.itemsize), indexes) if self.weights else []
        return Block(
            self.name,
            self.kind,
            _pick(self.labels, indexes),
            _pick(self.lengths, indexes),
            numbers,
            b"".join(weights) if any(map(_given, weights)) else b"",
            _pick(self.positions, indexes),
            self.sampled,
            self.times and _time_column(_pick(self.time_list(), indexes)),
            self.age,
            self.binned,
            self.grain,
        )

    def time_list(self) -> list[int]:
        times: list[int] = np.frombuffer(self.times, TIME).tolist()
        return times

    def without(self, indexes: Iterable[int]) -> "Block":
        gone = set(indexes)
        return self.take([index for index in range(len(self.labels)) if index not in gone]) if gone else self

    def fingerprint(self) -> bytes:
        """Stores keep this digest across releases, so what goes into it must never change."""
        parts = [b""] * (3 * len(self.labels))
        parts[0::3] = self.labels
        parts[1::3] = map(_values_mark, self.lengths) if self.kind == "quantile" else [b"i"] * len(self.labels)
        parts[2::3] = self._split(self.numbers, NUMBER_BYTES)
        for index, own in enumerate(self._split(self.weights, WEIGHT.itemsize) if self.weights else ()):
            if _given(own):
                parts[3 * index + 1] = struct.pack("<cQ", b"w", self.lengths[index])
                parts[3 * index + 2] += np.frombuffer(own, WEIGHT).astype("<i8").tobytes()
        if self.times:
            parts += b"t", self.times
        if self.binned:
            parts.append(b"b")
        return hashlib.sha256(b"".join(parts)).digest()[:16]

    def _split(self, column: bytes, width: int) -> list[bytes]:
        """Each item's part of a column."""
        if len(self.lengths) == 1:
            return [column]
        return list(map(BytesIO(column).read, [width * length for length in self.lengths]))


def make_blocks(
    names: list[str],
    labels: list[bytes],
    payloads: list[Payload],
    weights: Sequence[list[int] | None] = (),
    times: Sequence[int] = (),
) -> list[Block]:
    """A block for each sketch and kind, in the order of their first items. The last two may be empty."""
    blocks = _untimed_blocks(names, labels, payloads, weights)
    for block in blocks if times else ():
        block.times = _time_column(_pick(times, block.positions))
    return blocks


def _untimed_blocks(
    names: list[str], labels: list[bytes], payloads: list[Payload], weights: Sequence[list[int] | None]
) -> list[Block]:
    types = list(map(type, payloads))
    if names and names.count(names[0]) == types.count(types[0]) == len(names):
        return [_block(names[0], labels, payloads, weights, range(len(names)))]
    groups = defaultdict(list)
    for position, group in enumerate(zip(names, types, strict=True)):
        groups[group].append(position)
    return [
        _block(name, _pick(labels, own), _pick(payloads, own), weights and _pick(weights, own), own)
        for (name, _), own in groups.items()
    ]


def pack(code: str, numbers: Sequence[float]) -> bytes:
    """Little-endian, as the `struct` module's type `code`. This is several times quicker than numpy is on a list."""
    return _packer(code, len(numbers)).pack(*numbers)


@lru_cache(maxsize=4096)
def _packer(code: str, count: int) -> struct.Struct:
    # The native order is the quicker way to say the same.
    return struct.Struct(f"{'@' if sys.byteorder == 'little' else '<'}{count}{code}")


def _block(
    name: str, labels: list[bytes], payloads: list[Any], weights: Sequence[list[int] | None], positions: Sequence[int]
) -> Block:
    if type(payloads[0]) is int:
        return Block(name, "counter", labels, [1] * len(labels), pack("Q", payloads), b"", positions)
    lengths, packed = list(map(len, payloads)), b""
    if any(weights):
        packed = pack("I", _joined([own or [0] * length for own, length in zip(weights, lengths, strict=True)]))
    return Block(name, "quantile", labels, lengths, pack("d", _joined(payloads)), packed, positions)


def _time_column(times: list[int]) -> bytes:
    return b"" if times.count(NO_TIME) == len(times) else pack("q", times)


def _joined(rows: list[Any]) -> list[Any]:
    return reduce(iadd, rows, [])


def _pick(column: Sequence[Any], indexes: Sequence[int]) -> list[Any]:
    return [column[index] for index in indexes]


def _given(weights: bytes) -> bool:
    return bool(weights) and not weights.startswith(_NO_WEIGHT)


@lru_cache(maxsize=1024)
def _values_mark(length: int) -> bytes:
    return struct.pack("<cQ", b"v", length)
