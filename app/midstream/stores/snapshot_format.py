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

from midstream.model.config import Config, decode_config
from midstream.model.labels import decode_labels
from midstream.sketches.base import Rng
from midstream.sketches.codec import Reader, sized, whole
from midstream.sketches.registry import from_bytes
from midstream.stores.base import Series
from midstream.stores.series import measured
from midstream.stores.table import Table, Usage

VERSION = 2
MAGIC = b"MIDSTREAM"
DIGEST_BYTES = 32


class Head(NamedTuple):
    """What a table has before its series. `Table` says what the times mean."""

    name: str
    config: Config
    now: int
    horizon: int
    closed: int
    lead: int
    # How many of each follow.
    series: int = 0
    keys: int = 0


class SeriesHead(NamedTuple):
    """What a series has before its sketches."""

    labels: bytes
    written: int
    total: float
    slots: int
    values: int


class Frozen(NamedTuple):
    """A table at one moment: its series and its keys must agree, or a retry would be lost or counted twice."""

    name: str
    table: Table
    keys: list[bytes]


def freeze(name: str, table: Table) -> Frozen:
    return Frozen(name, table.frozen(), list(table.keys.records))


def head_of(name: str, table: Table) -> Head:
    return Head(name, table.config, table.now, table.horizon, table.closed, table.lead)


def encode(tables: Iterable[Frozen]) -> Iterator[bytes]:
    return as_file(_encode_tables(tables))


def as_file(tables: Iterable[bytes]) -> Iterator[bytes]:
    """The bytes of some tables, with what goes before and after them."""
    digest = hashlib.sha256(start := MAGIC + bytes((VERSION,)))
    yield start
    for piece in tables:
        digest.update(piece)
        yield piece
    yield digest.digest()


def _encode_tables(tables: Iterable[Frozen]) -> Iterator[bytes]:
    for name, table, keys in tables:
        table.fold_all()
        yield encode_head(head_of(name, table)._replace(series=len(table.places), keys=len(keys)))
        for labels, place in table.places.items():
            if series := table.series[place]:
                yield encode_series(labels, series, table.last_write(place))
        yield from map(sized, keys)


def encode_head(head: Head) -> bytes:
    numbers = struct.pack("<QQIIQQ", head.now, head.horizon, head.series, head.keys, head.closed, head.lead)
    return sized(head.name.encode()) + sized(head.config.encode()) + numbers


def encode_series(labels: bytes, series: Series, written: int) -> bytes:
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
    check_file(data, hashlib.sha256(memoryview(data)[:-DIGEST_BYTES]).digest(), data[-DIGEST_BYTES:])
    reader = Reader(data)
    version = read_version(reader)
    tables = {}
    while reader.remaining > DIGEST_BYTES:
        head = read_head(reader, version)
        table = tables[head.name] = empty_table(head, usage, rng)
        for _ in range(head.series):
            table.add(*_decode_series(reader, rng))
        for _ in range(head.keys):
            table.keys.restore(reader.sized())
        usage.memory += table.keys.memory
    if reader.remaining < DIGEST_BYTES:
        raise ValueError("it ends too early")
    return tables


def empty_table(head: Head, usage: Usage, rng: Rng) -> Table:
    table = Table(head.config, usage, rng, head.now, head.horizon, head.closed)
    table.lead = head.lead
    return table


def check_file(start: bytes, digest: bytes, stated: bytes) -> None:
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise ValueError("it is not a Midstream snapshot")
    if digest != stated:
        raise ValueError("it is damaged: its checksum does not match")


def read_version(reader: Reader) -> int:
    if reader.take(len(MAGIC)) != MAGIC:
        raise ValueError("it is not a Midstream snapshot")
    (version,) = reader.take(1)
    if not 1 <= version <= VERSION:
        raise ValueError(f"it has format version {version}, and this release reads up to version {VERSION}")
    return version


def read_head(reader: Reader, version: int) -> Head:
    name, config = reader.sized().decode(), decode_config(reader.sized())
    now, horizon, series, keys = reader.unpack("<QQII")
    # Slots that had ended in version 1 stay as they are.
    closed, lead = reader.unpack("<QQ") if version > 1 else (now // config.window.slot if config.window else 0, 0)
    return Head(name, config, now, horizon, closed, lead, series, keys)


def read_series(reader: Reader) -> tuple[SeriesHead, bytes]:
    """Up to its slots. The bytes are those of its lifetime, if it has one."""
    labels = reader.sized()
    written, total, slots = reader.unpack("<QdI")
    if written >= 2**63:
        raise ValueError("the time of a series' last write is out of range")
    return SeriesHead(labels, written, total, slots, reader.whole()), reader.sized()


def read_slot(reader: Reader) -> tuple[int, bytes]:
    return reader.unpack("<Q")[0], reader.sized()


def pass_series(reader: Reader) -> bytes:
    """Go past a series without opening its sketches. Gives its labels."""
    head, _ = read_series(reader)
    for _slot in range(head.slots):
        read_slot(reader)
    return head.labels


def _decode_series(reader: Reader, rng: Rng) -> tuple[bytes, Series, int]:
    """Its encoded labels, itself, and the time of its last write."""
    head, stored = read_series(reader)
    lifetime = from_bytes(stored, rng=rng) if stored else None
    slots = tuple((slot, from_bytes(data, rng=rng)) for slot, data in (read_slot(reader) for _ in range(head.slots)))
    series = Series(decode_labels(head.labels), head.values, head.total, lifetime, slots)
    return head.labels, measured(series), head.written
