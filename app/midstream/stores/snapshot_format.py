"""The bytes of a snapshot file. `sized` and `whole` are as in `sketches.codec`.

file    "MIDSTREAM" | version u8 | table ... | SHA-256 of all before it
table   name sized | configuration sized | now u64 | horizon u64 | series u32 | keys u32 |
        from version 2, the first slot that is not closed, u64, and the lead on the clock, u64 |
        series ... | key ...
series  labels sized | written u64 | total f64 | slots u32 | count whole | lifetime sized | slot ...
slot    number u64 | sketch sized
key     record sized, as in `stores.keys`
"""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from midstream.model.config import decode_config
from midstream.model.labels import decode_labels
from midstream.sketches.base import Rng
from midstream.sketches.codec import Reader, sized, whole
from midstream.sketches.registry import from_bytes
from midstream.stores.base import Series
from midstream.stores.series import measured
from midstream.stores.table import Table, Usage

VERSION = 2

_MAGIC = b"MIDSTREAM"
_DIGEST_BYTES = 32


class Frozen(NamedTuple):
    """A table at one moment: its series and its keys must agree, or a retry would be lost or counted twice."""

    name: str
    table: Table
    keys: list[bytes]


def freeze(name: str, table: Table) -> Frozen:
    return Frozen(name, table.frozen(), list(table.keys.records))


def encode(tables: Iterable[Frozen]) -> Iterator[bytes]:
    digest = hashlib.sha256()
    for piece in _pieces(tables):
        digest.update(piece)
        yield piece
    yield digest.digest()


def _pieces(tables: Iterable[Frozen]) -> Iterator[bytes]:
    yield _MAGIC + bytes((VERSION,))
    for name, table, keys in tables:
        table.fold_all()
        yield sized(name.encode()) + sized(table.config.encode())
        yield struct.pack("<QQIIQQ", table.now, table.horizon, len(table.places), len(keys), table.closed, table.lead)
        for labels, place in table.places.items():
            if series := table.series[place]:
                yield _encode_series(labels, series, table.last_write(place))
        yield from map(sized, keys)


def _encode_series(labels: bytes, series: Series, written: int) -> bytes:
    return b"".join(
        [
            sized(labels),
            struct.pack("<QdI", written, series.total, len(series.slots)),
            whole(int(series.count)),
            sized(b"" if series.lifetime is None else series.lifetime.to_bytes()),
            *(struct.pack("<Q", slot) + sized(sketch.to_bytes()) for slot, sketch in series.slots),
        ]
    )


def decode(data: bytes, usage: Usage, rng: Rng) -> dict[str, Table]:
    """All of the tables, or a ValueError."""
    if not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise ValueError("it is not a Midstream snapshot")
    if hashlib.sha256(memoryview(data)[:-_DIGEST_BYTES]).digest() != data[-_DIGEST_BYTES:]:
        raise ValueError("it is damaged: its checksum does not match")
    reader = Reader(data)
    version = reader.take(len(_MAGIC) + 1)[-1]
    if not 1 <= version <= VERSION:
        raise ValueError(f"it has format version {version}, and this release reads up to version {VERSION}")
    tables = {}
    while reader.remaining > _DIGEST_BYTES:
        name, config = reader.sized().decode(), decode_config(reader.sized())
        now, horizon, series_count, key_count = reader.unpack("<QQII")
        # Slots that had ended in version 1 stay as they are.
        closed, lead = reader.unpack("<QQ") if version > 1 else (now // config.window.slot if config.window else 0, 0)
        table = tables[name] = Table(config, usage, rng, now, horizon, closed)
        table.lead = lead
        for _ in range(series_count):
            table.add(*_decode_series(reader, rng))
        for _ in range(key_count):
            table.keys.restore(reader.sized())
        usage.memory += table.keys.memory
    if reader.remaining < _DIGEST_BYTES:
        raise ValueError("it ends too early")
    return tables


def _decode_series(reader: Reader, rng: Rng) -> tuple[bytes, Series, int]:
    """Its encoded labels, itself, and the time of its last write."""
    labels = reader.sized()
    written, total, slot_count = reader.unpack("<QdI")
    if written >= 2**63:
        raise ValueError("the time of a series' last write is out of range")
    count, lifetime = reader.whole(), reader.sized()
    slots = tuple((reader.unpack("<Q")[0], from_bytes(reader.sized(), rng=rng)) for _ in range(slot_count))
    series = Series(decode_labels(labels), count, total, from_bytes(lifetime, rng=rng) if lifetime else None, slots)
    return labels, measured(series), written
