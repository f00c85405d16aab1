"""The envelope around every serialised sketch, and the fields that go inside it.

    "MS" | version u8 | algorithm tag u8 | from version 2, flags u8 | body | CRC-32 of all before it, u32

Version 1 has no flags, and a sketch without any is still written in it.
Everything is little-endian. A `whole` is a length u8 and then an unsigned integer of that many bytes.
"""

import struct
import zlib
from typing import Any

VERSION = 2
# With flags it is one more.
ENVELOPE_BYTES = 8

# Some of its data came through sampled StatsD lines.
SAMPLED = 1
# A `kll` body goes on with its bucket counts.
COUNTED = 2
# A `log-histogram` has taken a sender's buckets, and its body goes on with what those leave unknown.
BINNED = 4

_MAGIC = b"MS"


def add_checksum(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(4, "little")


def strip_checksum(data: bytes) -> bytes:
    if len(data) < 4 or zlib.crc32(body := data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("its checksum does not match")
    return body


def seal(tag: int, flags: int, body: bytes) -> bytes:
    return add_checksum(_MAGIC + bytes((VERSION, tag, flags) if flags else (1, tag)) + body)


def unseal(data: bytes) -> tuple[int, "Reader"]:
    """The algorithm's tag, and a reader at the start of the body."""
    reader = Reader(strip_checksum(data))
    magic, version, tag = reader.unpack("<2sBB")
    if magic != _MAGIC:
        raise ValueError("it is not a Midstream sketch")
    if not 1 <= version <= VERSION:
        raise ValueError(f"it has format version {version}, and this release reads up to version {VERSION}")
    reader.flags = reader.take(1)[0] if version > 1 else 0
    if reader.flags & ~(SAMPLED | COUNTED | BINNED):
        raise ValueError("it has flags that this release does not know")
    return tag, reader


def whole(number: int) -> bytes:
    length = (number.bit_length() + 7) // 8
    return bytes((length,)) + number.to_bytes(length, "little")


def sized(data: bytes) -> bytes:
    return len(data).to_bytes(4, "little") + data


class Reader:
    """Takes fields off the front of some bytes. Running out is a ValueError."""

    __slots__ = ("_data", "_offset", "flags")

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0
        # Those of the sketch that is being read.
        self.flags = 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._offset

    def take(self, length: int) -> bytes:
        start, self._offset = self._offset, self._offset + length
        if self._offset > len(self._data):
            raise ValueError("it ends too early")
        return self._data[start : self._offset]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def whole(self) -> int:
        return int.from_bytes(self.take(self.take(1)[0]), "little")

    def sized(self) -> bytes:
        return self.take(int.from_bytes(self.take(4), "little"))
