"""What must hold for any bytes in a stored format. Each check adds the right checksum, to get behind it."""

import hashlib
import struct

import numpy as np

from midstream.model.config import decode_config, make_config
from midstream.model.labels import decode_labels, encode_labels
from midstream.model.limits import Limits
from midstream.sketches import codec, from_bytes
from midstream.sketches.registry import ALGORITHMS
from midstream.stores import snapshot_format
from midstream.stores.base import Key, Outcome, Series
from midstream.stores.log import Entry
from midstream.stores.redis import records
from midstream.stores.series import measured
from midstream.stores.table import Table, Usage


def _opened(read, *arguments):
    try:
        return read(*arguments)
    except ValueError:
        return None


def sketch(data):
    """One that opens can be written, knows its size, and then comes back the same."""
    if opened := _opened(from_bytes, codec.add_checksum(b"MS" + data)):
        written = opened.to_bytes()
        assert opened._size() == len(written)
        assert from_bytes(written).to_bytes() == written


def read_snapshot(data):
    return snapshot_format.decode(data, Usage(), np.random.default_rng(0))


def _written(tables):
    return b"".join(snapshot_format.encode(snapshot_format.freeze(*pair) for pair in tables.items()))


def snapshot(data):
    """One that opens can be saved and then comes back the same, and its keys can expire."""
    data = b"MIDSTREAM" + data
    if tables := _opened(read_snapshot, data + hashlib.sha256(data).digest()):
        written = _written(tables)
        assert _written(read_snapshot(written)) == written
        for table in tables.values():
            table.keys.forget_expired(2**64, len(data))


def stored_config(data):
    if config := _opened(decode_config, data):
        assert decode_config(config.encode()).encode() == config.encode()


def stored_labels(data):
    if labels := _opened(decode_labels, data):
        assert all(type(value) is str for _, value in labels)
        assert decode_labels(encode_labels(labels)) == labels


def sealed(text):
    return text + records._seal(text)


def redis_head(data):
    _opened(records.decode_head, sealed(data))


def redis_roster(data):
    if roster := _opened(records.decode_roster, records.NO_STAMP, data):
        assert len(roster.members) <= len(data.splitlines())


def redis_ledger(data):
    if ledger := _opened(records.decode_ledger, records.NO_STAMP, sealed(data)):
        written = records.encode_ledger(ledger)
        assert records.encode_ledger(records.decode_ledger(records.NO_STAMP, written)) == written
        assert len(written) <= len(sealed(data))


def redis_entry(data):
    """One that opens has columns that fit each other, and is all there."""
    received, record = data[: records._RECEIVED.size], data[records._RECEIVED.size :]
    if logged := _opened(records.decode_logged, 60_000, sealed(received), codec.add_checksum(record)):
        entry = logged.entry
        count = sum(np.frombuffer(entry.lengths, "<u4").tolist())
        assert (len(entry.series), len(entry.numbers)) == (2 * len(entry.lengths), 8 * count)
        assert len(entry.weights) in (0, 4 * count)
        assert records.encode_entry(*records._decode_entry(0, codec.add_checksum(record)))[4:-4] == record[4:]
        assert sum(part.size for part in logged.parts) == entry.size


def _filled(empty, count):
    if empty.kind == "counter":
        empty.add(count)
    else:
        empty.update(np.arange(count) % 13 - 2.5)
    return empty


def _sketch_seeds():
    for cls in ALGORITHMS.values():
        loose = {
            name: value
            for name, value in {"epsilon": 0.4, "delta": 0.2, "expected_count": 30}.items()
            if name in cls._defaults
        }
        for count in (3, 200):
            yield _filled(cls(**loose, rng=np.random.default_rng(0)), count).to_bytes()[2:-4]


def _snapshot_seed(config):
    rng = np.random.default_rng(0)
    table, held = Table(config, Usage(), rng, 120_000), _filled(config.blank(rng), 2)
    series = Series((("a", "1"),), 2, 1.5, held, ((2, held),) if config.window else ())
    table.add(encode_labels(series.labels), measured(series))
    table.keys.remember(Key(b"k" * 16, b"f" * 16), Outcome([1], late=2), table.now)
    return _written({"t": table})[len(b"MIDSTREAM") : -32]


_CONFIGS = [make_config({"algorithm": algorithm}, Limits()) for algorithm in ALGORITHMS]
_STAMP = b"0123456789abcdef"
_LEDGER = records.Ledger("", {-1: records.Slot(_STAMP.decode(), 90, 1)}, {7: records.Totals(1e12, 2, 1.5)})

SKETCH_SEEDS = list(_sketch_seeds())
SNAPSHOT_SEEDS = [_snapshot_seed(config) for config in _CONFIGS if config.algorithm in ("kll", "exact")]
CONFIG_SEEDS = [config.encode() for config in _CONFIGS]
LABELS_SEEDS = [b'{"a":"1","b":"\\u00e9"}', b"{}"]
HEAD_SEEDS = [records._HEAD.pack(1, _STAMP, _STAMP, 1, 2, _STAMP, 1, 1, 1, 1, 1, 1, -2)]
ROSTER_SEEDS = [b'%s{"a":"1"}\n%s{}\n' % (_STAMP * 2, _STAMP[::-1] * 2)]
LEDGER_SEEDS = [records.encode_ledger(_LEDGER)[:-8]]
ENTRY_SEEDS = [
    records._RECEIVED.pack(_STAMP, 1, 1e12, 300, 0, 5)
    + records.encode_entry(
        Entry(0, bytes(16), struct.pack("<2I", 1, 2), struct.pack("<3d", 1, 2, 3), weights, False), times, 7
    )[:-4]
    for weights, times in ((b"", b""), (struct.pack("<3I", 0, 2, 3), struct.pack("<2q", -1, 10**9)))
]
