"""The quick reader of spans against the careful one, on batches such as a collector joins."""

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from midstream.formats.otlp.attributes import Labeller
from midstream.formats.otlp.items import Items
from midstream.formats.otlp.span_columns import read_quickly
from midstream.formats.otlp.spans import read_spans
from midstream.model.limits import Limits
from tests.support.otlp import NOW, START, attributes, encoded, span, traces

GRAIN = 1000
# Some differ in their bytes and not in their labels, and one name is too long to be a label.
NAMINGS = [
    {},
    {"status": {}},
    {"status": {"code": 2, "message": "no"}},
    {"kind": 2},
    {"name": ""},
    {"name": "n" * 2000},
]


def batch(rng, service, count, padding):
    spans = [
        span(rng.random(), end=NOW - int(rng.integers(2 * 10**9)), attributes=attributes({"sql": "x" * padding}))
        | NAMINGS[rng.integers(len(NAMINGS))]
        for _ in range(count)
    ]
    return encoded(traces(*spans, **{"service.name": service, "pod": str(count)}))


def found(read, source):
    taken = read(source, Labeller([], Limits()), GRAIN, items := Items(Limits(), START))
    return taken, (items.blocks(), items.counts, [(one.sent, count) for one, count in items.rejected.items()])


@pytest.mark.parametrize("counts", [[1], [200], [3, 0, 150, 40, 1]])
def test_it_finds_the_same_items_in_the_same_order(rng, counts):
    body = b"".join(batch(rng, "ba"[at % 2], count, 300) for at, count in enumerate(counts))
    assert found(read_quickly, body) == (True, found(read_spans, ExportTraceServiceRequest.FromString(body))[1])


@pytest.mark.parametrize(
    "spans", [[span(1, f"{n}") for n in range(99)], [span(1, end=NOW - n * 10**9) for n in range(99)]]
)
def test_it_leaves_a_short_body_of_many_items_untouched(spans):
    assert found(read_quickly, encoded(traces(*spans))) == (False, ([], [], []))
