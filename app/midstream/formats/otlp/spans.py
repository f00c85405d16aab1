"""Spans to their durations."""

from collections import defaultdict
from collections.abc import Iterable

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from midstream.formats.otlp.attributes import Labeller, Tags, tags_of
from midstream.formats.otlp.items import NANOSECONDS_A_MS, Items
from midstream.model.errors import Refusal, invalid, quote
from midstream.model.writes import NUMBER_BYTES, pack

SKETCH = "span_ms"

_KINDS = dict(enumerate(["unspecified", "internal", "server", "client", "producer", "consumer"]))
_STATUSES = dict(enumerate(["unset", "ok", "error"]))

# A span's name, kind and status.
Naming = tuple[str, int, int]
# By the spans' naming and chosen attributes, and by the number of the grain in which they ended.
_Durations = defaultdict[tuple[Naming, Tags, int], list[float]]


def read_spans(request: ExportTraceServiceRequest, labeller: Labeller, grain: int, items: Items) -> None:
    """The spans of a series that end within one `grain` of milliseconds are one item."""
    by_resource: defaultdict[Tags, _Durations] = defaultdict(lambda: defaultdict(list))
    items.expect_groups(len(request.resource_spans))
    for resource in request.resource_spans:
        items.expect_groups(len(resource.scope_spans))
        durations = by_resource[labeller.of_resource(resource.resource)]
        for scope in resource.scope_spans:
            items.expect_values(len(scope.spans))
            _gather(scope.spans, labeller.chosen, grain * NANOSECONDS_A_MS, durations, items)
    for of_resource, durations in by_resource.items():
        for (naming, chosen, number), values in durations.items():
            add_spans(of_resource + chosen + naming_tags(naming), number * grain, pack("d", values), labeller, items)


def naming_tags(naming: Naming) -> Tags:
    name, kind, status = naming
    return (
        (b"span_name", name),
        (b"span_kind", _KINDS.get(kind) or str(kind)),
        (b"status_code", _STATUSES.get(status) or str(status)),
    )


def add_spans(tags: Tags, time: int, durations: bytes, labeller: Labeller, items: Items) -> None:
    """One item, or its rejection. `tags` ends with those of `naming_tags`."""
    count = len(durations) // NUMBER_BYTES
    try:
        items.add(SKETCH, "quantile", labeller.labels(tags), durations, time, count)
    except Refusal as refusal:
        items.reject(refusal, SKETCH, f"span {quote(tags[-3][1])}", count)


def _gather(spans: Iterable[Span], chosen: frozenset[str], grain_ns: int, durations: _Durations, items: Items) -> None:
    bad, bad_name = 0, ""
    for span in spans:
        start, end = span.start_time_unix_nano, span.end_time_unix_nano
        if not 0 < start <= end:
            bad, bad_name = bad + 1, span.name
            continue
        tags = tags_of(span.attributes, chosen) if chosen else ()
        own = durations[(span.name, span.kind, span.status.code), tags, end // grain_ns]
        if not own:
            items.expect_items(1)
        own.append((end - start) / NANOSECONDS_A_MS)
    if bad:
        refusal = invalid("it has no start, or ends before it; set both times, in nanoseconds since 1970")
        items.reject(refusal, SKETCH, f"span {quote(bad_name)}", bad)
