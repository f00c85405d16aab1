"""The quick reader of spans in protobuf. It only ever says yes: what it doubts goes to the careful one in `spans.py`.

To read five fields of each span from Python costs more than to parse all of it. So the same bytes are parsed as other
types of message, here called *views*, and protobuf does the picking: it can discard the fields that a view leaves
out, and where a view has one message in place of many it joins their fields into arrays.

A view does not look into what it leaves out. Text there that is not UTF-8 stops neither reader, but broken protobuf
there, as inside an attribute, stops only the careful one.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError
from opentelemetry.proto.resource.v1.resource_pb2 import Resource
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from midstream.formats.otlp.attributes import Labeller, Tags
from midstream.formats.otlp.items import NANOSECONDS_A_MS, Items
from midstream.formats.otlp.spans import add_spans, naming_tags
from midstream.formats.otlp.wire import is_harmless
from midstream.model.limits import MIB
from midstream.model.memo import Memo
from midstream.model.writes import NUMBER_BYTES
from midstream.sketches.batch import FLOAT, Floats

# A few milliseconds' worth, and as much as an SDK's batch usually takes.
SHORT_BYTES = 1 << 18

# A *part* is a resource, a scope or an item.
_BYTES_A_PART, _SPARE_PARTS = 1024, 16
_FEWEST_LONG_LEVELS = 8

_Column = np.typing.NDArray[np.integer]
# For each field: its name, its number in OTLP, and a scalar's type or a message's fields. In a list, it is repeated.
_Fields = dict[str, tuple[int, Any]]


def _view(fields: _Fields) -> Any:
    file = FileDescriptorProto(name="view", syntax="proto3")

    def declare(name: str, own: _Fields) -> None:
        message = file.message_type.add(name=name)
        for field_name, (number, shape) in own.items():
            field = message.field.add(name=field_name, number=number, label=FieldDescriptorProto.LABEL_OPTIONAL)
            if isinstance(shape, list):
                field.label, (shape,) = field.LABEL_REPEATED, shape
            if isinstance(shape, dict):
                field.type, field.type_name = field.TYPE_MESSAGE, f"{name}_{field_name}"
                declare(field.type_name, shape)
            else:
                field.type = getattr(field, f"TYPE_{shape.upper()}")

    declare("View", fields)
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("View"))


def _each_span(shape: Any) -> Any:
    return _view({"resources": (1, [{"resource": (1, ["bytes"]), "scopes": (2, [{"spans": (2, [shape])}])}])})


_NAMING = {"name": (5, "string"), "kind": (6, "int32"), "status": (15, {"code": (3, "int32")})}
_Wanted = _each_span(_NAMING | {"start": (7, "fixed64"), "end": (8, "fixed64")})
_Named, _Raw = _each_span(_NAMING), _each_span("bytes")
_Times = _view({"all": (1, {"all": (2, {"all": (2, {"starts": (7, ["fixed64"]), "ends": (8, ["fixed64"])})})})})


def _naming(raw: bytes) -> Tags:
    span = Span.FromString(raw)
    return naming_tags((span.name, span.kind, span.status.code))


_namings = Memo(_naming, lambda raw, _: 500 + 5 * len(raw), 4 * MIB)


def read_quickly(body: bytes, labeller: Labeller, grain: int, items: Items) -> bool:
    """Whether it did what `read_spans` would with the fields that are kept. If not, `items` is as it was.

    It also leaves a body that would take much Python for its size, so that a short one can be read on the event loop.
    """
    if labeller.chosen or not is_harmless(body) or _may_nest_deeply(body):
        return False
    most_parts = _SPARE_PARTS + len(body) // _BYTES_A_PART
    try:
        # From here on a span has each field at most once, so arrays as long as the spans are in step with them.
        wanted = _kept(_Wanted, body)
        resources = _Raw.FromString(_kept(_Named, wanted)).resources
        if len(resources) > most_parts or (groups := sum([1 + len(one.scopes) for one in resources])) > most_parts:
            return False
        origins = [Resource.FromString(b"".join(one.resource)) for one in resources]
    except DecodeError:
        return False
    firsts, lengths, seen = _alike(resources)
    most_parts -= sum([len(one.attributes) for one in origins]) // 8
    if len(seen) > most_parts or not (times := _timed(wanted, len(firsts), grain)):
        return False
    of_resources, owners = _numbered(map(labeller.of_resource, origins))
    namings, numbers = _numbered(map(_namings.__getitem__, seen))
    naming_of = np.empty_like(firsts)
    naming_of[list(seen.values())] = numbers
    if not (found := _grouped(np.array(owners).repeat(lengths), naming_of[firsts], *times, most_parts)):
        return False
    items.expect_groups(groups)
    items.expect_values(len(firsts))
    items.expect_items(len(found))
    for owner, _, naming, number, durations in found:
        add_spans(of_resources[owner] + namings[naming], number * grain, durations, labeller, items)
    return True


def _alike(resources: Any) -> tuple[_Column, list[int], dict[bytes, int]]:
    """For each span, the index of the first with its bytes; how many each resource has; and those indexes by bytes."""
    raws, lengths, seen = list[bytes](), [], dict[bytes, int]()
    for resource in resources:
        before = len(raws)
        for scope in resource.scopes:
            raws += scope.spans[:]
        lengths.append(len(raws) - before)
    return np.fromiter(map(seen.setdefault, raws, range(len(raws))), np.intp, len(raws)), lengths, seen


def _numbered(every: Iterable[Tags]) -> tuple[list[Tags], list[int]]:
    """The different ones, and the index of each among them."""
    indexes: dict[Tags, int] = {}
    found = [indexes.setdefault(tags, len(indexes)) for tags in every]
    return list(indexes), found


def _timed(wanted: bytes, count: int, grain: int) -> tuple[_Column, Floats] | None:
    """For each span, the number of the grain in which it ended, and its duration. None if any is in doubt."""
    times = _Times.FromString(wanted).all.all.all
    # A time of 0 is left out of `wanted`.
    if not 0 < count == len(times.starts) == len(times.ends):
        return None
    starts, ends = np.array(times.starts, np.uint64), np.array(times.ends, np.uint64)
    # Below 2^53 a float64 divides as Python's integers do.
    if np.count_nonzero(starts > ends) or np.count_nonzero((lengths := ends - starts) >> 53):
        return None
    return ends // (grain * NANOSECONDS_A_MS), lengths / NANOSECONDS_A_MS


def _grouped(
    owners: _Column, namings: _Column, grains: _Column, durations: Floats, most: int
) -> list[tuple[int, int, int, int, bytes]]:
    """Each item's owner, first span, naming, grain and durations, in the careful reader's order. Empty past `most`."""
    series = owners * len(namings) + namings
    order = np.lexsort((grains, series))
    series, numbers = series[order], grains[order]
    changes = ((series[1:] != series[:-1]) | (numbers[1:] != numbers[:-1])).nonzero()[0] + 1
    if len(changes) >= most:
        return []
    starts, data = [0, *changes.tolist()], durations[order].astype(FLOAT, copy=False).tobytes()
    parts = [data[NUMBER_BYTES * start : NUMBER_BYTES * end] for start, end in pairwise([*starts, len(order)])]
    at = order[starts]
    return sorted(zip(owners[at].tolist(), at.tolist(), namings[at].tolist(), grains[at].tolist(), parts, strict=True))


def _kept(view: Any, body: bytes) -> bytes:
    message = view.FromString(body)
    message.DiscardUnknownFields()
    kept: bytes = message.SerializeToString()
    return kept


def _may_nest_deeply(body: bytes) -> bool:
    """Whether several long arrays or maps seem to start in it: a tag, a length of 128 or more, and an entry's tag.

    The outer levels of an attribute that is too deep are such. The views pass over attributes, so a miss does no harm.
    """
    data = np.frombuffer(body, np.uint8)
    # One comparison finds the tags of an array and of a map, and two others.
    at = np.flatnonzero((data[:-5] & 0xE7 == 0x22) & (data[1:-4] >= 0x80))
    at = at[(data[at] == 0x2A) | (data[at] == 0x32)] + 2
    for _ in range(2):
        at += data[at] >> 7
    return int(np.count_nonzero(data[at + 1] == 0x0A)) >= _FEWEST_LONG_LEVELS
