"""What must hold for any bytes as an OTLP body. The first byte chooses the route."""

import json
from unittest.mock import patch

import numpy as np
from google.protobuf import json_format
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from midstream.formats.otlp import span_columns, wire
from midstream.formats.otlp.attributes import Labeller
from midstream.formats.otlp.items import Items
from midstream.formats.otlp.json_form import read_json
from midstream.formats.otlp.metrics import read_metrics
from midstream.formats.otlp.spans import read_spans
from midstream.model.errors import Refusal
from midstream.model.labels import decode_labels, is_name, make_labels
from midstream.model.limits import Limits
from midstream.sketches import LogHistogram, from_bytes
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.binned import Binned
from midstream.sketches.invariants import check_sketch
from tests.fuzz.bodies import outcome, pick
from tests.support import otlp

LIMITS = Limits(max_values=40, max_items=5, max_labels=5, max_label_bytes=20)
_REQUESTS = [ExportTraceServiceRequest, ExportMetricsServiceRequest]


def _message(read, data):
    request = pick(_REQUESTS, sum(data[:1]))()
    return outcome(read, data[1:], request, LIMITS) or request


def _found(request):
    items, labeller = Items(LIMITS, otlp.START), Labeller(["a"], LIMITS)
    if isinstance(request, ExportTraceServiceRequest):
        read_spans(request, labeller, 1000, items)
        spans = sum(len(scope.spans) for resource in request.resource_spans for scope in resource.scope_spans)
        assert sum(items.counts) + items.rejected.total() == spans
    else:
        read_metrics(request, labeller, items)
    assert all(0 < len(f"{one.sent}{one.detail}".encode()) < 4000 for one in items.rejected)
    return items.blocks()


def _check_storable(request):
    blocks = outcome(_found, request)
    for block in [] if isinstance(blocks, Refusal) else blocks:
        assert is_name(block.name)
        assert all(make_labels(dict(decode_labels(labels)), LIMITS) == labels for labels in block.labels)
        assert 0 <= min(block.time_list()) <= max(block.time_list()) <= otlp.START
        if block.binned:
            (sketch := LogHistogram())._absorb(Binned.read(block.numbers))
            check_sketch(from_bytes(sketch.to_bytes()), LogHistogram())
            assert all(one.lower <= one.value <= one.upper for one in map(sketch.quantile, (0, 0.5, 1)))
        elif block.kind == "counter":
            assert np.frombuffer(block.numbers, "<u8").max() <= MAX_INCREMENT
        else:
            assert 0 <= np.frombuffer(block.numbers).min() <= np.frombuffer(block.numbers).max() < np.inf


def protobuf_body(data):
    """What is read can be stored. The walk over a large body changes nothing that it passes."""
    request = _message(wire.read_protobuf, data)
    with patch.object(wire, "_HARMLESS_SIZE", 0):
        walked = _message(wire.read_protobuf, data)
    if not isinstance(walked, Refusal):
        assert walked.SerializeToString() == request.SerializeToString()
    if not isinstance(request, Refusal):
        _check_storable(request)
        # It refuses groups, which protobuf has dropped and which can only be unknown fields.
        request.DiscardUnknownFields()
        with patch.object(wire, "_HARMLESS_SIZE", 0):
            assert not isinstance(_message(wire.read_protobuf, data[:1] + request.SerializeToString()), Refusal)


def quick_spans(data):
    """The quick reader finds what the careful one does, or leaves all to it."""
    quick, careful, labeller = Items(LIMITS, otlp.START), Items(LIMITS, otlp.START), Labeller([], LIMITS)
    took = outcome(span_columns.read_quickly, data[1:], labeller, 1000, quick)
    assert took or data not in QUICK_SEEDS
    # It does not look into the fields that it has no use for, and so may take a body that is wrong there.
    if took and not isinstance(request := _message(wire.read_protobuf, b"\0" + data[1:]), Refusal):
        if refusal := outcome(read_spans, request, labeller, 1000, careful):
            assert took.code == refusal.code
            return
        assert took is True
    elif took:
        return
    found = [(items.blocks(), items.counts, items.rejected.total()) for items in (quick, careful)]
    assert found[0] == found[1]


def json_body(data):
    """What is read can be stored, and comes to the same as in protobuf's own reader, where that takes it."""
    if isinstance(request := _message(read_json, data), Refusal):
        return
    _check_storable(request)
    try:
        theirs = json_format.ParseDict(json.loads(data[1:]), type(request)(), ignore_unknown_fields=True)
    except Exception:
        return
    if b"Id" not in data and b"_id" not in data:
        assert theirs.SerializeToString() == request.SerializeToString()


_OWN = otlp.attributes({"a": ["x", 1.5], "b.c": True})
_DOCUMENTS = [
    otlp.traces(otlp.span(1.5, kind=2, status={"code": 2}, attributes=_OWN), otlp.span(0), otlp.span(-1), a=7),
    otlp.metrics(otlp.counter("c", {"asInt": "3", "attributes": _OWN}, {"asDouble": 2}), otlp.metric("g", "gauge", {})),
    otlp.metrics(otlp.histogram("h", otlp.point([-3, 0, 2, 9], 1), otlp.point([0.1, 5], 0, ["min"], 0.5), unit="ms")),
]
PROTOBUF_SEEDS, JSON_SEEDS = (
    [bytes([otlp.signal_of(one) == "metrics"]) + otlp.encoded(one, media) for one in _DOCUMENTS]
    for media in (otlp.PROTOBUF, otlp.JSON)
)
_GOOD = [otlp.span(1.5, kind=2, status={"code": 2}, attributes=_OWN), otlp.span(2, "", otlp.NOW - 1), otlp.span(0, "")]
# Joined messages are one, with the resources of both.
QUICK_SEEDS = [b"\0" + otlp.encoded(otlp.traces(*_GOOD)) + otlp.encoded(otlp.traces(_GOOD[1], **{"a": 1}))]
