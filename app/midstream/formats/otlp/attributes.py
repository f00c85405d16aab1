"""Attributes as labels."""

import base64
import json
from collections.abc import Collection, Iterable
from typing import Any

from opentelemetry.proto.common.v1.common_pb2 import AnyValue, KeyValue
from opentelemetry.proto.resource.v1.resource_pb2 import Resource

from midstream.formats.statsd_names import label_name, tag_labels
from midstream.model.errors import Refusal, invalid
from midstream.model.labels import make_labels
from midstream.model.limits import MIB, Limits
from midstream.model.memo import Memo

# The keys of attributes, each with its value as text. Of two with one key, the later counts.
# A key in bytes, which no sender can give, is the name of one of Midstream's own labels.
Tags = tuple[tuple[str | bytes, str], ...]

_TO_FIT = "Drop attributes at the sender, or raise --max-labels for their number or --max-label-bytes for their length"


class Labeller:
    """`chosen` has the keys of the attributes of resources and spans that are kept."""

    def __init__(self, chosen: Iterable[str], limits: Limits) -> None:
        self.chosen = frozenset(chosen)
        self._of_resources = self.chosen | {"service.name"}
        self._limits = limits
        self._known = Memo(self._labels, _memory, 16 * MIB)

    def of_resource(self, resource: Resource) -> Tags:
        """Each key once, since they are copied for each of its series."""
        found = dict(tags_of(resource.attributes, self._of_resources))
        if name := found.pop("service.name", ""):
            found[b"service_name"] = name
        return tuple(found.items())

    def labels(self, tags: Tags) -> bytes:
        """Encoded, or a refusal, which comes before any work on tags that are far too many or too long."""
        if len(tags) > 2 * self._limits.max_labels + len(self._of_resources) + 3:
            raise invalid(f"labels: there are {len(tags):,}; a series may have {self._limits.max_labels}. {_TO_FIT}")
        return self._known[tags]

    def _labels(self, tags: Tags) -> bytes:
        longest = self._limits.max_label_bytes
        if any(len(key) > longest or len(value) > longest for key, value in tags):
            raise invalid(f"labels: a name or an attribute is longer than {longest:,} bytes (--max-label-bytes)")
        try:
            return make_labels(_spelled(tags), self._limits)
        except Refusal as refusal:
            raise invalid(f"{refusal.detail}. {_TO_FIT}") from None


def _spelled(tags: Tags) -> dict[str, str]:
    """An attribute that would change one of Midstream's own labels is set apart, as a reserved tag is."""
    own = {key.decode(): value for key, value in tags if isinstance(key, bytes)}
    sent = [(label_name(key), value) for key, value in dict(tags).items() if isinstance(key, str)]
    return tag_labels((name if own.get(name, value) == value else f"tag_{name}", value) for name, value in sent) | own


def tags_of(attributes: Iterable[KeyValue], keys: Collection[str] | None = None) -> Tags:
    """Of all, or only of those with these keys."""
    return tuple([(one.key, _text(one.value)) for one in attributes if keys is None or one.key in keys])


def _text(value: AnyValue) -> str:
    plain = value.string_value or _plain(value)
    if plain is None:
        return ""
    return plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False, separators=(",", ":"))


def _plain(value: AnyValue) -> Any:
    match value.WhichOneof("value"):
        case "string_value" | "bool_value" | "int_value" as field:
            return getattr(value, field)
        case "double_value":  # Some languages have no other numbers, and 200.0 is to be the same label as 200.
            number = value.double_value
            return int(number) if number.is_integer() and abs(number) < 2**63 else number
        case "bytes_value":
            return base64.b64encode(value.bytes_value).decode()
        case "array_value":
            return list(map(_plain, value.array_value.values))
        case "kvlist_value":
            return {one.key: _plain(one.value) for one in value.kvlist_value.values}
    return None


def _memory(tags: Tags, labels: bytes) -> int:
    return 300 + len(labels) + sum([200 + 4 * (len(key) + len(value)) for key, value in tags])
