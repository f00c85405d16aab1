"""JSON bodies to blocks.

A quick reading, by msgspec, only ever says yes. Whatever it doubts is read again by `bodies`, which names the fault
or else takes an unusual spelling. msgspec keeps the last of a repeated field, so the quick reading also accounts for
every quote in the body: it is in the labels, or around one of the texts that were read.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from midstream.formats import bodies
from midstream.formats.json_arrays import cut_array
from midstream.formats.json_labels import BETWEEN_ITEMS, JsonLabels
from midstream.formats.json_size import check_size
from midstream.formats.json_text import parse_json
from midstream.model.errors import Refusal
from midstream.model.labels import check_name
from midstream.model.limits import Limits
from midstream.model.writes import NUMBER_BYTES, Block, make_blocks, pack
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import FLOAT, MAX_WEIGHT

_Weights = list[Annotated[int, Meta(ge=1, le=MAX_WEIGHT)]] | None | UnsetType
_ABSENT = Raw()


class _Values(Struct, forbid_unknown_fields=True, gc=False):
    values: list[float]
    weights: _Weights = UNSET
    labels: Raw = _ABSENT
    time: float | str | UnsetType | None = UNSET


class _Item(Struct, forbid_unknown_fields=True, gc=False):
    name: str
    values: list[float] | UnsetType = UNSET
    by: Annotated[int, Meta(ge=0, le=MAX_INCREMENT)] | UnsetType = UNSET
    weights: _Weights = UNSET
    labels: Raw = _ABSENT
    time: float | str | UnsetType | None = UNSET


class _Ingest(Struct, forbid_unknown_fields=True, gc=False):
    items: list[_Item]


class _Doubt(Exception):
    """The quick reading cannot vouch for the body."""


_DOUBTS = (_Doubt, Refusal, msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_decode_values = msgspec.json.Decoder(_Values | list[float]).decode
_decode_ingest = msgspec.json.Decoder(_Ingest).decode


class JsonWrites:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._labels = JsonLabels(limits)

    def values(self, name: str, body: bytes, url_labels: Mapping[str, str]) -> Block:
        check_size(body, self._limits)
        with suppress(*_DOUBTS):
            write, numbers, labels = self._quick_values(body)
            weights = pack("I", write.weights) if write.weights else b""
            checked = self._labels.of_one(labels, url_labels)
            block = Block(name, "quantile", [checked], [len(numbers) // NUMBER_BYTES], numbers, weights)
            if write.time is not UNSET and write.time is not None:
                block.times = pack("q", [bodies.time_of(write.time)])
            return block
        return bodies.values_block(name, parse_json(body), url_labels, self._limits)

    def bare_values(self, body: bytes) -> Any:
        """A document for `bodies.bare_values`."""
        check_size(body, self._limits)
        with suppress(*_DOUBTS):
            write, numbers, labels = self._quick_values(body)
            if not labels and write.weights is UNSET and write.time is UNSET:
                return np.frombuffer(numbers, FLOAT)
        return parse_json(body)

    def ingest(self, body: bytes, url_labels: Mapping[str, str]) -> list[Block]:
        check_size(body, self._limits)
        with suppress(*_DOUBTS):
            return self._quick_ingest(body, url_labels)
        return bodies.ingest_blocks(parse_json(body), url_labels, self._limits)

    def _quick_values(self, body: bytes) -> tuple[_Values, bytes, bytes]:
        """The write, its values packed, and the text of its labels."""
        # Values are an array and must be there. So if there is only one bracket and the rest is right, it is theirs.
        numbers, body = cut_array(body) or (None, body)
        write, labels = _decode_values(body), b""
        if isinstance(write, list):
            write = _Values(write)
        else:
            labels = bytes(write.labels)
            # Where quotes are few, this counts them six times as fast as `count` does.
            quotes = len(body) - len(body.replace(b'"', b""))
            texts = 1 + bool(labels) + (write.weights is not UNSET) + _texts_of(write.time)
            if quotes != labels.count(b'"') + 2 * texts:
                raise _Doubt
            _check_weights(write.values, write.weights)
        bodies.check_value_count(len(write.values) if numbers is None else len(numbers) // NUMBER_BYTES, self._limits)
        return write, pack("d", write.values) if numbers is None else numbers, labels

    def _quick_ingest(self, body: bytes, url_labels: Mapping[str, str]) -> list[Block]:
        items = _decode_ingest(body).items
        if not 0 < len(items) <= self._limits.max_items:
            raise _Doubt
        names = [item.name for item in items]
        for name in set(names):
            check_name(name)
        payloads: list[Any] = [item.values if item.by is UNSET else item.by for item in items]
        weights: list[Any] = [item.weights for item in items]
        if with_weights := len(items) - weights.count(UNSET):
            for item in items:
                _check_weights(item.values, item.weights)
        all_labels = BETWEEN_ITEMS.join([item.labels for item in items])
        labels, labelled = self._labels.of_many(all_labels, url_labels)
        # Each item has the texts "name", its name, and "values" or "by": an item with both has one too many.
        texts = 1 + 3 * len(items) + with_weights + labelled
        if UNSET in payloads or len(labels) != len(items):
            raise _Doubt
        times = []
        # Only quotes that nothing else explains can be those of times, so a body without any does not pay for them.
        if other_quotes := body.count(b'"') - all_labels.count(b'"') - 2 * texts:
            if other_quotes != 2 * sum([_texts_of(item.time) for item in items]):
                raise _Doubt
            times = [bodies.time_of(None if item.time is UNSET else item.time) for item in items]
        blocks = make_blocks(names, labels, payloads, weights if with_weights else (), times)
        bodies.check_value_count(sum(block.count for block in blocks if block.kind == "quantile"), self._limits)
        return blocks


def _check_weights(values: list[float] | UnsetType, weights: list[int] | UnsetType | None) -> None:
    if weights is not UNSET and (values is UNSET or (weights is not None and len(weights) != len(values))):
        raise _Doubt


def _texts_of(time: object) -> int:
    return 0 if time is UNSET else 1 + isinstance(time, str)
