"""A body in OTLP's JSON to its message.

protobuf's own reader takes OTLP's hexadecimal ids for base64, and is several times slower. Nothing here needs the ids.
"""

import base64
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from midstream.formats.json_text import parse_json
from midstream.formats.otlp.wire import MOST_DEPTH, as_utf8, too_many_fields
from midstream.model.errors import Refusal, quote
from midstream.model.limits import Limits

_SPARE_MARKS = 250_000
_SURROGATE = re.compile("[\ud800-\udfff]")
_DIGITS = re.compile("-?[0-9]+")


class _Field(NamedTuple):
    name: str
    is_repeated: bool
    # From JSON to what protobuf takes. None for a message.
    convert: Callable[[Any], Any] | None


class _Misfit(Exception):
    """Gathers its place as it rises, so that no field which fits pays for one."""

    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.path: list[str] = []


def read_json(body: bytes, message: Message, limits: Limits) -> None:
    if sum(map(body.count, b",[{")) > limits.max_values + _SPARE_MARKS:
        raise too_many_fields()
    document, fields = _document(body) if body else {}, _fields(message.DESCRIPTOR)
    try:
        _fill(message, document, 0)
    except _Misfit as misfit:
        place = quote(".".join(reversed(misfit.path)), 200) if misfit.path else "the body"
        raise Refusal("unreadable", f"{place} {misfit.problem}; send OTLP's JSON") from None
    # Unknown fields are ignored, but a body that has only those was meant for another route.
    if document and fields.keys().isdisjoint(document):
        raise Refusal("unreadable", f"the body has {quote(next(iter(document)))} and no {min(fields)}; check the path")


def _document(body: bytes) -> Any:
    try:
        return parse_json(body)
    except Refusal:
        if (mended := as_utf8(body)) == body:
            raise
    return parse_json(mended)


def _fill(message: Message, document: Any, depth: int) -> None:
    if type(document) is not dict:
        raise _Misfit("is not an object")
    if depth > MOST_DEPTH:
        raise Refusal("unreadable", f"the body is nested more than {MOST_DEPTH} deep; flatten nested attributes")
    fields = _fields(message.DESCRIPTOR)
    for key, given in document.items():
        if given is None or key not in fields:
            continue
        name, is_repeated, convert = fields[key]
        try:
            if is_repeated and type(given) is not list:
                raise _Misfit("is not an array")
            if convert and is_repeated:
                getattr(message, name).extend(map(convert, given))
            elif convert:
                setattr(message, name, convert(given))
            elif is_repeated:
                add = getattr(message, name).add
                for one in given:
                    _fill(add(), one, depth + 1)
            else:
                (inner := getattr(message, name)).SetInParent()
                _fill(inner, given, depth + 1)
        except _Misfit as misfit:
            misfit.path.append(key)
            raise
        except (TypeError, ValueError, KeyError, OverflowError):
            if _set_beyond_int64(message, name, given):
                continue
            shown = "holds a value that" if type(given) in (list, dict) else f"is {quote(given)}, which"
            unfit = _Misfit(f"{shown} is of the wrong type or out of range")
            unfit.path.append(key)
            raise unfit from None


def _set_beyond_int64(message: Any, name: str, given: Any) -> bool:
    """Whether it is a whole number that has another field to go to. JavaScript sends one of any size as an integer."""
    is_whole = (
        given.is_integer() if type(given) is float else type(given) in (int, str) and _DIGITS.fullmatch(str(given))
    )
    if not is_whole or name not in ("int_value", "as_int"):
        return False
    if name == "int_value":
        message.string_value = str(given)
    else:  # No counter takes it, so its point is rejected alone. From text, a float cannot overflow.
        message.as_double = float(str(given))
    return True


@cache
def _fields(descriptor: Descriptor) -> dict[str, _Field]:
    """By both spellings of their names."""
    return {
        spelling: _Field(field.name, field.is_repeated, _converter(field))
        for field in descriptor.fields
        if not (field.type == field.TYPE_BYTES and field.name.endswith("_id"))
        for spelling in (field.json_name, field.name)
    }


def _converter(field: FieldDescriptor) -> Callable[[Any], Any] | None:
    if field.message_type:
        return None
    if field.enum_type:
        return partial(_enum, {value.name: value.number for value in field.enum_type.values})
    others: dict[int, Callable[[Any], Any]] = {
        field.TYPE_STRING: _text,
        field.TYPE_BOOL: partial(_exactly, bool),
        field.TYPE_DOUBLE: _double,
        field.TYPE_BYTES: partial(base64.b64decode, altchars="-_"),
    }
    return others.get(field.type, _whole)


def _exactly(wanted: type, given: Any) -> Any:
    if type(given) is not wanted:
        raise TypeError
    return given


def _text(given: Any) -> str:
    """JavaScript leaves half of a surrogate pair where it cuts a string through an emoji."""
    if type(given) is not str:
        raise TypeError
    return given if given.isascii() else _SURROGATE.sub("\ufffd", given)


def _whole(given: Any) -> Any:
    return int(given) if type(given) is str or (type(given) is float and given.is_integer()) else _exactly(int, given)


def _double(given: Any) -> float:
    return float(given if type(given) in (str, int) else _exactly(float, given))


def _enum(numbers: dict[str, int], given: Any) -> Any:
    return numbers[given] if given in numbers else _whole(given)
