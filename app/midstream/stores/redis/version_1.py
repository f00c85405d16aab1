"""Reading a cell of format version 1: a sketch, and a tail of the writes since.

    write   version u8 | kind u8 | body | CRC-32 u32
    body    values: f64 ...   weighted: f64 ... and as many u32   events: number u64, seed of 16 bytes

The coins come from the stored seeds in the order in which that release drew them, so no answer moves.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from midstream.model.config import Config
from midstream.sketches.base import Counter, QuantileSketch
from midstream.sketches.batch import FLOAT, Batch, check_batch
from midstream.sketches.kll import KLL
from midstream.sketches.registry import AnySketch, from_bytes
from midstream.stores.redis.coins import seeded

_VERSION = 1
_CELL = struct.Struct("<d16s16sdIdI")
_ABSENT = -2
_VALUES = bytes((_VERSION, ord("v")))
# The CRC-32 of any bytes followed by their own CRC-32.
_CHECKED = 0x2144DF1C


class Cell(NamedTuple):
    slot: float
    seed: bytes
    stamp: bytes
    first_write: float
    writes: int
    tail_bytes: float
    sketch_bytes: int


def unpack_cells(packed: bytes) -> list[Cell]:
    return [Cell(*fields) for fields in _CELL.iter_unpack(packed) if fields[0] != _ABSENT]


def decode_cell(config: Config, cell: Cell, stored: bytes | None, tail: Sequence[bytes]) -> AnySketch:
    """Damage is a ValueError."""
    if None in tail or sum(map(len, tail)) != cell.tail_bytes or len(stored or b"") != cell.sketch_bytes:
        raise ValueError("part of a slot is missing")
    if any(zlib.crc32(entry) != _CHECKED or entry[0] != _VERSION for entry in tail):
        raise ValueError("a write fails its checksum, or is of an unknown version")
    coins = seeded(cell.seed)
    sketch = from_bytes(stored, rng=coins) if stored else config.blank(coins)
    if sketch.algorithm != config.algorithm:
        raise ValueError(f"a slot holds a {sketch.algorithm} sketch")
    if isinstance(sketch, KLL):
        sketch._act_as_version_1()
    if isinstance(sketch, Counter):
        _replay_events(sketch, tail)
    else:
        _replay_values(sketch, tail)
    return sketch


def _replay_events(counter: Counter, tail: Sequence[bytes]) -> None:
    # One by one, each with its own coins, so that the estimate does not depend on where folds cut the tail.
    for entry in tail:
        counter._rng = seeded(entry[10:26])
        counter._absorb(int.from_bytes(entry[2:10], "little"))


def _replay_values(sketch: QuantileSketch, tail: Sequence[bytes]) -> None:
    for batch in _batches(tail):
        sketch._absorb(batch)


def _batches(tail: Sequence[bytes]) -> Iterator[Batch]:
    """As few as keep the values in their order."""
    for kind, entries in groupby(tail, key=lambda entry: entry[:2]):
        bodies = [memoryview(entry)[2:-4] for entry in entries]
        if kind == _VALUES:
            yield check_batch(np.frombuffer(b"".join(bodies), FLOAT))
        else:
            values = b"".join([body[: len(body) // 12 * 8] for body in bodies])
            weights = b"".join([body[len(body) // 12 * 8 :] for body in bodies])
            yield check_batch(np.frombuffer(values, FLOAT), np.frombuffer(weights, "<u4"))
