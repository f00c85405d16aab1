"""A cell is one sketch in Redis: a snapshot, and a tail of the writes since. This turns it into a sketch.

    entry   version u8 | kind u8 | body | CRC-32 u32
    body    values: f64 ...   weighted: f64 ... and as many u32   events: number u64, seed of 16 bytes

Every replica must get the same sketch from a cell, before its fold and after, so the coins come from stored seeds.
"""

import hashlib
import struct
import threading
import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from midstream.model.config import Config
from midstream.model.writes import Payload
from midstream.sketches.base import Counter, QuantileSketch
from midstream.sketches.batch import FLOAT, Batch
from midstream.sketches.registry import AnySketch, from_bytes
from midstream.stores.redis.calls import VERSION, Entropy

LIFETIME = -1
# As in lua/series.lua.
RECORD = struct.Struct("<d16s16sdIdI")

_VALUES, _WEIGHTED, _EVENTS = (bytes((VERSION, kind)) for kind in b"vwe")
# The CRC-32 of any bytes followed by their own CRC-32.
_CHECKED = 0x2144DF1C
# Any odd number would do, but it is part of the format: another would change every stored counter.
_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F

_local = threading.local()


class Cell(NamedTuple):
    slot: int
    stamp: bytes
    entries: int
    tail_bytes: int
    sketch: AnySketch


def encode_entry(payload: Payload, entropy: Entropy) -> bytes:
    parts: list[Any]
    if not isinstance(payload, Batch):
        parts = [_EVENTS, struct.pack("<Q", payload), entropy(16)]
    elif payload.weights is None:
        parts = [_VALUES, payload.values.data]
    else:
        parts = [_WEIGHTED, payload.values.data, payload.weights.astype("<u4").data]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, checksum.to_bytes(4, "little")])


def decode_cell(config: Config, contents: Sequence[Any]) -> Cell:
    """From what `contents` in lua/series.lua gives. Damage is a ValueError."""
    record, snapshot, *tail = contents
    slot, seed, stamp, _, entries, tail_bytes, snapshot_bytes = RECORD.unpack(record)
    if None in tail or sum(map(len, tail)) != tail_bytes or len(snapshot or b"") != snapshot_bytes:
        raise ValueError("part of a slot is missing")
    if any(zlib.crc32(entry) != _CHECKED or entry[0] != VERSION for entry in tail):
        raise ValueError("a write fails its checksum, or is of an unknown version")
    coins = _coins(seed)
    sketch = from_bytes(snapshot, rng=coins) if snapshot else config.blank(coins)
    if sketch.algorithm != config.algorithm:
        raise ValueError(f"a slot holds a {sketch.algorithm} sketch")
    if isinstance(sketch, Counter):
        _replay_events(sketch, tail)
    else:
        _replay_values(sketch, tail)
    return Cell(int(slot), stamp, entries, int(tail_bytes), sketch)


def _replay_events(counter: Counter, tail: Sequence[bytes]) -> None:
    # One by one, each with its own coins, so that the estimate does not depend on where folds cut the tail.
    for entry in tail:
        counter._rng = _coins(entry[10:26])
        counter._absorb(int.from_bytes(entry[2:10], "little"))


def _replay_values(sketch: QuantileSketch, tail: Sequence[bytes]) -> None:
    for batch in _batches(tail):
        sketch._absorb(batch)


def _batches(tail: Sequence[bytes]) -> Iterator[Batch]:
    """As few as keep the values in their order."""
    for kind, entries in groupby(tail, key=lambda entry: entry[:2]):
        bodies = [memoryview(entry)[2:-4] for entry in entries]
        if kind == _VALUES:
            yield Batch(np.frombuffer(b"".join(bodies), FLOAT))
        else:
            values = b"".join([body[: len(body) // 12 * 8] for body in bodies])
            weights = b"".join([body[len(body) // 12 * 8 :] for body in bodies])
            yield Batch(np.frombuffer(values, FLOAT), np.frombuffer(weights, "<u4"))


def _coins(seed: bytes) -> np.random.RandomState:
    """This thread's generator, restarted. numpy keeps RandomState's streams the same in every version."""
    if not hasattr(_local, "coins"):
        _local.bits = np.random.PCG64(0)
        _local.coins = np.random.RandomState(_local.bits)
    state = {"state": int.from_bytes(hashlib.sha256(seed).digest()[:16], "little"), "inc": _INCREMENT}
    _local.bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
    coins: np.random.RandomState = _local.coins
    return coins
