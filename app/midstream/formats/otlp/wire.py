"""A body in protobuf to its message, unless that would take far more memory than any request may."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import Descriptor
from google.protobuf.message import DecodeError, Message

from midstream.model.errors import Refusal
from midstream.model.limits import Limits

# As in protobuf's own parsers.
MOST_DEPTH = 100

_VARINT, _DELIMITED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}
# A message's *size* is the fields that it and those inside it have room for. Each takes about 10 bytes in memory.
_SIZE_A_VALUE = 4
_SPARE_SIZE = 250_000
# That of a span, which is about the largest. An empty one is two bytes long.
_LARGEST_SIZE = 16
# A body is not walked if even the worst that its bytes could be is no larger.
_HARMLESS_SIZE = 12_000_000


class _Shape(NamedTuple):
    size: int
    # By the number of the field.
    messages: dict[int, Descriptor]
    arrays: frozenset[int]
    texts: frozenset[int]


def read_protobuf(body: bytes, message: Message, limits: Limits) -> None:
    descriptor: Any = message.DESCRIPTOR
    room = _SIZE_A_VALUE * limits.max_values + _SPARE_SIZE
    try:
        if not is_harmless(body):
            _walk(body, 0, len(body), descriptor, room, 0, None)
        try:
            message.ParseFromString(body)
        except (DecodeError, UnicodeDecodeError):
            # protobuf refuses all for one string that is not UTF-8, and SDKs pass on whatever bytes they are given.
            _walk(body, 0, len(body), descriptor, room, 0, mended := bytearray(body))
            message.ParseFromString(bytes(mended))
    except (DecodeError, IndexError):
        raise Refusal(
            "unreadable",
            f"the body is no {descriptor.name} in protobuf, or is nested more than {MOST_DEPTH} deep; "
            "check the path, Content-Type and Content-Encoding, and flatten nested attributes",
        ) from None


def as_utf8(text: bytes) -> bytes:
    """With `?` for each byte that is not UTF-8. U+FFFD is longer, and would move fields and let a body grow."""
    return text.decode(errors="surrogateescape").encode(errors="replace")


def too_many_fields() -> Refusal:
    return Refusal("too_large", "the body has more fields than --max-values allows; export smaller batches")


def is_harmless(body: bytes) -> bool:
    """Each byte could be a number of an array, and each that has the right last bits could start a message."""
    if len(body) * (1 + _LARGEST_SIZE) <= _HARMLESS_SIZE:
        return True
    return len(body) <= _HARMLESS_SIZE and (
        len(body) + _LARGEST_SIZE * int(np.count_nonzero(np.frombuffer(body, np.uint8) & 7 == _DELIMITED))
        <= _HARMLESS_SIZE
    )


def _walk(
    body: bytes, at: int, end: int, descriptor: Descriptor, room: int, depth: int, mended: bytearray | None
) -> int:
    """What is left of `room` after the message from `at` to `end`. A field that is sent counts once more.

    In `mended`, a copy of the body, it makes each string UTF-8.
    """
    size, messages, arrays, texts = _shape(descriptor)
    if depth > MOST_DEPTH:
        raise DecodeError
    room -= size
    while at < end and room >= 0:
        tag, at = _varint(body, at)
        number, form, room = tag >> 3, tag & 7, room - 1
        # A number in a message's place shows another kind of request, whose ids would now pass for text.
        if not number or (mended and form != _DELIMITED and number in messages):
            raise DecodeError
        if form == _VARINT:
            at = _varint(body, at)[1]
        elif form in _FIXED_BYTES:
            at += _FIXED_BYTES[form]
        elif form == _DELIMITED:
            length, start = _varint(body, at)
            if (at := start + length) > end:
                raise DecodeError
            if number in messages:
                room = _walk(body, start, at, messages[number], room, depth + 1, mended)
            elif number in arrays:
                room -= length
            elif mended and number in texts:
                mended[start:at] = as_utf8(body[start:at])
        else:
            raise DecodeError
    if room < 0:
        raise too_many_fields()
    return room


def _varint(body: bytes, at: int) -> tuple[int, int]:
    """Its value, and where it ends."""
    if (byte := body[at]) < 0x80:
        return byte, at + 1
    value = 0
    for index, byte in enumerate(body[at : at + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise DecodeError


@cache
def _shape(descriptor: Descriptor) -> _Shape:
    fields = descriptor.fields
    return _Shape(
        len(descriptor.oneofs) + sum(not field.containing_oneof for field in fields),
        {field.number: field.message_type for field in fields if field.message_type},
        frozenset(field.number for field in fields if field.is_packed),
        frozenset(field.number for field in fields if field.type == field.TYPE_STRING),
    )
