"""The bytes of a snapshot file. `sized` and `whole` are as in `sketches.codec`.

file    "MIDSTREAM" | version u8 | table ... | SHA-256 of all before it
table   name sized | configuration sized | now u64 | horizon u64 | series u32 | keys u32 | series ... | key ...
series  labels sized | written u64 | total f64 | slots u32 | count whole | lifetime sized | slot ...
slot    number u64 | sketch sized
key     record sized, as in `stores.keys`
"""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from midstream.model.config import Config, decode_config
from midstream.model.labels import decode_labels, encode_labels
from midstream.sketches.base import Rng
from midstream.sketches.codec import Reader, sized, whole
from midstream.sketches.registry import from_bytes
from midstream.stores.base import Series
from midstream.stores.table import Table, measured

VERSION = 1

_MAGIC = b"MIDSTREAM"
_DIGEST_BYTES = 32


class Frozen(NamedTuple):
    """A table at one moment: its series and its keys must agree, or a retry would be lost or counted twice."""

    name: str
    config: Config
    now: int
    horizon: int
    series: list[Series]
    keys: list[bytes]


def freeze(name: str, table: Table) -> Frozen:
    series, keys = list(table.series.values()), list(table.keys.records)
    return Frozen(name, table.config, table.now, table.horizon, series, keys)


def encode(tables: Iterable[Frozen]) -> Iterator[bytes]:
    digest = hashlib.sha256()
    for piece in _pieces(tables):
        digest.update(piece)
        yield piece
    yield digest.digest()


def _pieces(tables: Iterable[Frozen]) -> Iterator[bytes]:
    yield _MAGIC + bytes((VERSION,))
    for table in tables:
        yield sized(table.name.encode()) + sized(table.config.encode())
        yield struct.pack("<QQII", table.now, table.horizon, len(table.series), len(table.keys))
        yield from map(_encode_series, table.series)
        yield from map(sized, table.keys)


def _encode_series(series: Series) -> bytes:
    return b"".join(
        [
            sized(encode_labels(series.labels)),
            struct.pack("<QdI", series.written, series.total, len(series.slots)),
            whole(int(series.count)),
            sized(b"" if series.lifetime is None else series.lifetime.to_bytes()),
            *(struct.pack("<Q", slot) + sized(sketch.to_bytes()) for slot, sketch in series.slots),
        ]
    )


def decode(data: bytes, rng: Rng) -> dict[str, Table]:
    """All of the tables, or a ValueError."""
    if not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise ValueError("it is not a Midstream snapshot")
    if hashlib.sha256(memoryview(data)[:-_DIGEST_BYTES]).digest() != data[-_DIGEST_BYTES:]:
        raise ValueError("it is damaged: its checksum does not match")
    reader = Reader(data)
    version = reader.take(len(_MAGIC) + 1)[-1]
    if version != VERSION:
        raise ValueError(f"it has format version {version}, and this release reads version {VERSION}")
    tables = {}
    while reader.remaining > _DIGEST_BYTES:
        name, config = reader.sized().decode(), decode_config(reader.sized())
        now, horizon, series_count, key_count = reader.unpack("<QQII")
        table = tables[name] = Table(config, now, horizon)
        for _ in range(series_count):
            series = _decode_series(reader, rng)
            table.series[series.labels] = series
        for _ in range(key_count):
            table.keys.restore(reader.sized())
    return tables


def _decode_series(reader: Reader, rng: Rng) -> Series:
    labels = decode_labels(reader.sized())
    written, total, slot_count = reader.unpack("<QdI")
    count, lifetime = reader.whole(), reader.sized()
    slots = tuple((reader.unpack("<Q")[0], from_bytes(reader.sized(), rng=rng)) for _ in range(slot_count))
    return measured(Series(labels, written, count, total, from_bytes(lifetime, rng=rng) if lifetime else None, slots))
