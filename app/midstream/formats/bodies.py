"""The shapes of the bodies that write, checked a field at a time so that a refusal can name its cause and place."""

import json
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from midstream.model.errors import Refusal, invalid, quote
from midstream.model.labels import check_name, is_name, make_labels
from midstream.model.limits import Limits
from midstream.model.times import parse_time
from midstream.model.writes import NO_TIME, WEIGHT, Block, Payload, make_blocks, pack
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import Batch, check_batch

_NUMBER_TYPES = {int, float}
_VALUES_FIELDS = frozenset({"values", "weights", "labels", "time"})
_INCREMENT_FIELDS = frozenset({"by", "labels", "time"})
_VALUES_ITEM_FIELDS = _VALUES_FIELDS | {"name"}
_INCREMENT_ITEM_FIELDS = _INCREMENT_FIELDS | {"name"}


def values_block(name: str, document: Any, url_labels: Mapping[str, str], limits: Limits) -> Block:
    if type(document) is not dict:
        document = {"values": document}
    _check_fields(document, _VALUES_FIELDS)
    labels, batch = check_labels(document.get("labels"), url_labels, limits), _batch(document, limits)
    weights = b"" if batch.weights is None else batch.weights.astype(WEIGHT).tobytes()
    # A binary body is in this form already.
    numbers = batch.values.base if isinstance(batch.values.base, bytes) else batch.values.tobytes()
    return Block(name, "quantile", [labels], [len(batch.values)], numbers, weights, times=_own_time(document))


def bare_values(document: Any, limits: Limits) -> Batch:
    if type(document) is not dict:
        document = {"values": document}
    if "weights" in document:
        raise Refusal("unsupported", "weights: no method takes them; a kll sketch does")
    _check_fields(document, frozenset({"values"}))
    return _batch(document, limits)


def increment_block(name: str, document: Any, url_labels: Mapping[str, str], limits: Limits) -> Block:
    _check_fields(document, _INCREMENT_FIELDS)
    labels = check_labels(document.get("labels"), url_labels, limits)
    return Block(name, "counter", [labels], [1], pack("Q", [_events(document.get("by", 1))]), times=_own_time(document))


def ingest_blocks(document: Any, url_labels: Mapping[str, str], limits: Limits) -> list[Block]:
    _check_fields(document, frozenset({"items"}))
    entries = document.get("items")
    if type(entries) is not list:
        raise invalid('items must be an array, like {"items": [{"name": "checkout_ms", "values": [12.5]}]}')
    check_item_count(len(entries), limits)
    names, labels, payloads, weights, times = [], [], [], [], []
    values = 0
    for index, entry in enumerate(entries):
        try:
            payload, own_weights = _payload(entry, limits)
            names.append(check_name(entry["name"]))
            labels.append(check_labels(entry.get("labels"), url_labels, limits))
            times.append(time_of(entry.get("time")))
        except Refusal as refusal:
            name = entry.get("name") if type(entry) is dict else None
            raise refusal.within(f"items[{index}]: ").about(name if is_name(name) else None) from None
        payloads.append(payload)
        weights.append(own_weights)
        if not isinstance(payload, int):
            check_value_count(values := values + len(payload), limits)
    return make_blocks(names, labels, payloads, weights, times)


def time_of(field: object) -> int:
    return NO_TIME if field is None else parse_time(field, "time")


def _own_time(document: dict[str, Any]) -> bytes:
    return b"" if (field := document.get("time")) is None else pack("q", [time_of(field)])


def check_labels(labels: Any, url_labels: Mapping[str, str], limits: Limits) -> bytes:
    """The encoded labels of a series, from a body's `labels` and those of the URL."""
    if labels is None:
        labels = url_labels
    elif type(labels) is not dict:
        raise invalid('labels must be an object, like {"route": "/pay"}')
    else:
        for name, value in url_labels.items():
            if labels.setdefault(name, value) != value:
                raise invalid(f"labels: {quote(name)} has one value in the URL and another in the body; send one")
    return make_labels(labels, limits)


def check_value_count(count: int, limits: Limits) -> None:
    if count > limits.max_values:
        raise too_many_values(limits)


def too_many_values(limits: Limits) -> Refusal:
    return Refusal("too_large", f"there are more than {limits.max_values:,} values; split them over requests")


def check_item_count(count: int, limits: Limits) -> None:
    if count > limits.max_items:
        raise Refusal("too_large", f"there are {count:,} items; send at most {limits.max_items:,} at once")


def _payload(entry: Any, limits: Limits) -> tuple[Payload, list[int] | None]:
    """An item's values or events, and its weights."""
    if type(entry) is not dict or "name" not in entry or ("values" in entry) == ("by" in entry):
        raise invalid("an item is an object with a name, and with either values or by")
    if "by" in entry:
        _check_fields(entry, _INCREMENT_ITEM_FIELDS)
        return _events(entry["by"]), None
    _check_fields(entry, _VALUES_ITEM_FIELDS)
    batch = _batch(entry, limits)
    return entry["values"], None if batch.weights is None else batch.weights.tolist()


def _check_fields(document: Any, allowed: frozenset[str]) -> None:
    if type(document) is not dict:
        raise invalid(f"the body must be a JSON object with the fields {', '.join(sorted(allowed))}")
    if not allowed.issuperset(document):
        unknown = next(name for name in document if name not in allowed)
        raise invalid(f"{quote(unknown)} is not a field here; the fields are {', '.join(sorted(allowed))}")


def _batch(document: dict[str, Any], limits: Limits) -> Batch:
    values = _numbers(document.get("values"), "values", limits)
    weights = document.get("weights")
    try:
        return check_batch(values, None if weights is None else _numbers(weights, "weights", limits))
    except ValueError as error:
        raise invalid(str(error)) from None
    except OverflowError:
        place, numbers = ("values", values) if _too_large(values) is not None else ("weights", weights)
        raise invalid(f"{place}[{_too_large(numbers)}] is too large for a float64") from None


def _too_large(numbers: Any) -> int | None:
    return next((index for index, number in enumerate(numbers) if abs(number) > sys.float_info.max), None)


def _numbers(numbers: Any, place: str, limits: Limits) -> Any:
    if type(numbers) is not list and type(numbers) is not np.ndarray:
        raise invalid(f'{place} must be an array of numbers, like {{"{place}": [12, 9]}}')
    check_value_count(len(numbers), limits)
    if type(numbers) is list and not _NUMBER_TYPES.issuperset(map(type, numbers)):
        index = next(index for index, number in enumerate(numbers) if type(number) not in _NUMBER_TYPES)
        raise invalid(f"{place}[{index}] is {_describe(numbers[index])}; send numbers only")
    return numbers


def _events(by: Any) -> int:
    if type(by) not in _NUMBER_TYPES or not 0 <= by <= MAX_INCREMENT or by != int(by):
        raise invalid(f"by is {_describe(by)}; send a whole number from 0 to {MAX_INCREMENT}")
    return int(by)


def _describe(value: Any) -> str:
    if isinstance(value, str):
        return f"the text {quote(value)}"
    if isinstance(value, list | dict):
        return "an array" if isinstance(value, list) else "an object"
    return json.dumps(value)[:40]
