"""Inputs that once broke a parser. The stored ones have a right checksum around wrong contents."""

import hashlib
import math
import struct

import pytest

from midstream.model.config import decode_config
from midstream.model.errors import CommandError
from midstream.model.labels import decode_labels
from midstream.sketches import codec, from_bytes
from midstream.stores.redis import records
from midstream.stores.redis.url import parse_url
from tests.fuzz import stored
from tests.fuzz.stored import read_snapshot, sealed

STAMP = b"0" * 16


def morris_plus(groups, rows, registers=16):
    return codec.seal(9, 0, struct.pack("<ddQH", 0.4, 0.2, registers, groups) + rows)


def kll(variance=0, flags=0, more=b""):
    head = struct.pack("<ddddB", 0.4, 0.2, math.inf, -math.inf, 1)
    return codec.seal(1, flags, head + codec.whole(variance) + codec.sized(bytes(8)) + more)


SKETCHES = {
    "a count past int64": morris_plus(1, b"\0\0\1" + codec.whole(2**63)),
    "a group with no registers": morris_plus(1, b"\0\1\0"),
    "exponents past the last": morris_plus(1, b"\0\xf0\1\1\x10"),
    "no groups": morris_plus(0, b""),
    "groups of no size": morris_plus(1, b"\0\0\1\1\x10", registers=0),
    "variance without a compaction": kll(variance=4),
    "bucket counts without a compaction": kll(flags=codec.COUNTED, more=b"\0" + bytes(21)),
}


@pytest.mark.parametrize("data", SKETCHES.values(), ids=SKETCHES)
def test_a_malformed_sketch_is_refused(data):
    assert from_bytes(morris_plus(1, b"\0\0\1\1\x10")).estimate().value == 0
    assert from_bytes(kll()).count == 1
    with pytest.raises(ValueError, match=r"cannot read the sketch.*malformed"):
        from_bytes(data)


@pytest.mark.parametrize(
    "data",
    [b"0", b'{"kind":"x"}', b'{"window":{"slot":null}}', b'{"export":{"quantiles":[null]}}', b"[" * 5000],
    ids=lambda data: data[:40].decode(),
)
def test_a_malformed_configuration_is_refused(data):
    with pytest.raises(ValueError, match="configuration is malformed"):
        decode_config(data)


@pytest.mark.parametrize("data", [b"1", b"[]", b'{"a":{}}', b"[" * 5000], ids=lambda data: data[:10].decode())
def test_malformed_labels_are_refused(data):
    with pytest.raises(ValueError, match="labels are malformed"):
        decode_labels(data)


def snapshot(written=0, key=bytes(40), cut=0):
    table = codec.sized(b"t") + codec.sized(b"{}") + struct.pack("<QQIIQQ", 0, 0, 1, 1, 0, 0)
    series = codec.sized(b"{}") + struct.pack("<QdI", written, 0, 0) + codec.whole(1) + codec.sized(kll())
    data = b"MIDSTREAM\2" + table + series + codec.sized(key)
    data = data[: len(data) - cut]
    return data + hashlib.sha256(data).digest()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"written": 2**63}, "out of range"),
        ({"key": bytes(39)}, "key is malformed"),
        ({"key": bytes(41)}, "key is malformed"),
        ({"cut": 8}, "ends too early"),
    ],
)
def test_a_malformed_snapshot_is_refused(fault, message):
    assert list(read_snapshot(snapshot())) == ["t"]
    with pytest.raises(ValueError, match=message):
        read_snapshot(snapshot(**fault))


def logged(received=stored.ENTRY_SEEDS[0][:56], entry=stored.ENTRY_SEEDS[0][56:]):
    return records.decode_logged(60_000, sealed(received), codec.add_checksum(entry))


RECORDS = {
    "short head": lambda: records.decode_head(sealed(b"")),
    "infinite head": lambda: records.decode_head(
        sealed(records._HEAD.pack(1, STAMP, STAMP, math.inf, 0, STAMP, *[0] * 7))
    ),
    "short ledger": lambda: records.decode_ledger("", sealed(stored.LEDGER_SEEDS[0][:-1])),
    "infinite slot": lambda: records.decode_ledger("", sealed(struct.pack("<IId16sdQ", 1, 0, math.inf, STAMP, 0, 0))),
    "short note of an entry": lambda: logged(received=b""),
    "short entry": lambda: logged(entry=b"\2"),
    "more items than there are": lambda: logged(entry=b"\2\0\0\xff\xff\xff\xff"),
    "a value too few": lambda: logged(entry=stored.ENTRY_SEEDS[0][56:-8]),
    "a value too many": lambda: logged(entry=stored.ENTRY_SEEDS[0][56:] + bytes(8)),
    "a weight too few": lambda: logged(entry=stored.ENTRY_SEEDS[1][56:-4]),
}


@pytest.mark.parametrize("read", RECORDS.values(), ids=RECORDS)
def test_a_malformed_redis_record_is_refused(read):
    assert len(logged().entry.numbers) == 24
    with pytest.raises(ValueError, match="malformed"):
        read()


@pytest.mark.parametrize("text", ["unix://", "unix://redis.sock"])
def test_a_socket_url_needs_a_path(text):
    with pytest.raises(CommandError, match="whole path"):
        parse_url(text)
