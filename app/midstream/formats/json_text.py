"""JSON text to Python objects, with long arrays of numbers going straight to float64."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from midstream.formats.bodies import check_item_count, too_many_values
from midstream.model.errors import Refusal, quote
from midstream.model.limits import Limits

try:
    import simdjson
except ImportError:  # It has no wheels for the newest Pythons.
    simdjson = None  # type: ignore[assignment]

# Below this many bytes the standard parser is the quicker one.
_SMALL = 160
# A parser keeps buffers several times the size of its largest document, so larger ones get their own.
_LARGE = 1 << 20

_MOST_FIELDS = 4

_parser = simdjson and simdjson.Parser()


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen: set[str] = set()
        for name, _ in pairs:
            if name in seen:
                raise Refusal("invalid", f"the field {quote(name)} appears twice; send it once")
            seen.add(name)
    return fields


_decoder = json.JSONDecoder(object_pairs_hook=_object)


def parse_json(body: bytes) -> Any:
    """Any JSON. NaN and Infinity are let through, for a later check that can name their place."""
    try:
        return _decoder.decode(body.decode().removeprefix("\ufeff"))
    except UnicodeDecodeError as error:
        problem = f"byte {error.start} is not UTF-8"
    except json.JSONDecodeError as error:
        problem = f"{error.msg} at line {error.lineno}, column {error.colno}" if body else "it is empty"
    except RecursionError:
        problem = "it is nested too deeply"
    except ValueError:
        problem = "a number has too many digits"
    raise Refusal("unreadable", f"the body is not JSON: {problem}. Correct it, or set Content-Type to what it is")


def parse_write(body: bytes, limits: Limits) -> Any:
    """As `parse_json`, but `values`, `weights` or a bare array may come back as a float64 array.

    The quick parser only ever says yes. All that it doubts goes to the standard one, which names the fault.
    Call this from one thread only.
    """
    if len(body) > _LARGE:
        # Values and weights, and the labels and fields of items. More would only be built to be refused.
        most = 2 * limits.max_values + limits.max_items * (2 * limits.max_labels + _MOST_FIELDS)
        if body.count(b",") > most:
            raise too_many_values(limits)
    if _parser is not None and len(body) > _SMALL:
        try:
            return _Quick(body, limits).document
        except (ValueError, TypeError, KeyError, RuntimeError):
            pass
    return parse_json(body)


def _parse(body: bytes) -> Any:
    if len(body) < _LARGE:
        # It refuses while parts of its last document live, as they do in the traceback of a refusal.
        with suppress(RuntimeError):
            return _parser.parse(body)
    return simdjson.Parser().parse(body)


class _Quick:
    def __init__(self, body: bytes, limits: Limits) -> None:
        self._limits = limits
        self._arrays = 0
        self._quoted_brackets = 0
        root: Any = _parse(body)
        self.document: Any = self._numbers(root) if type(root) is simdjson.Array else self._fields(root)
        # `as_buffer` flattens nested arrays in silence, so every [ must be accounted for. One in a label
        # counts only if the body has no escapes, as it could have been written \u005b.
        expected = self._arrays + (self._quoted_brackets if self._quoted_brackets and b"\\" not in body else 0)
        position = -1
        for _ in range(expected + 1):
            position = body.find(b"[", position + 1)
            if position < 0:
                return
        raise ValueError("an array is nested")

    def _numbers(self, array: Any) -> Any:
        self._arrays += 1
        return np.frombuffer(array.as_buffer(of_type="d"))

    def _fields(self, source: Any) -> dict[str, Any]:
        # Each look-up by name searches the whole object, so a large one would take quadratic time.
        if type(source) is not simdjson.Object or len(source) > _MOST_FIELDS:
            raise TypeError("not a write")
        fields: dict[str, Any] = {}
        for name in source:
            value: Any = source[name]
            if type(value) is simdjson.Object:
                length, value = len(value), value.as_dict()
                if len(value) != length:
                    raise ValueError("a label is repeated")
                self._quoted_brackets += "".join(value.values()).count("[")
            elif type(value) is simdjson.Array:
                if name == "items":
                    check_item_count(len(value), self._limits)
                    self._arrays += 1
                    value = [self._fields(item) for item in value]
                elif name in ("values", "weights"):
                    value = self._numbers(value)
                else:
                    raise TypeError("an unexpected array")
            fields[name] = value
        if len(fields) != len(source):
            raise ValueError("a field is repeated")
        return fields
