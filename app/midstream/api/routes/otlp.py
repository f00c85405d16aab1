"""OTLP/HTTP: storing spans and data points, and replying as OpenTelemetry's senders expect."""

import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from google.protobuf import json_format
from google.protobuf.message import Message
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2
from starlette.responses import Response
from xxhash import xxh3_128_hexdigest

from midstream.api.media import JSON, media_of, unsupported_media
from midstream.api.parsing import SHORT_TEXT_BYTES, parse
from midstream.api.problems import headers_of
from midstream.api.requests import Headers, parse_query, unknown_parameter
from midstream.exposition.protobuf import delimited
from midstream.exposition.service import Tally
from midstream.formats.otlp import span_columns, spans
from midstream.formats.otlp.attributes import Labeller
from midstream.formats.otlp.items import Items, cause_of
from midstream.formats.otlp.json_form import read_json
from midstream.formats.otlp.metrics import read_metrics
from midstream.formats.otlp.wire import read_protobuf
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.model.times import MOST_AHEAD
from midstream.service.writing import Writer

TRACES, METRICS = ROUTES = "/v1/traces", "/v1/metrics"
PROTOBUF = "application/x-protobuf"

# Fills a message from a body.
_Decode = Callable[[bytes, Message, Limits], None]

_READERS: dict[str, _Decode] = {PROTOBUF: read_protobuf, "application/protobuf": read_protobuf, JSON: read_json}
# Senders retry a 503, and neither a 408 nor a 507. OTLP's status for bad data is 400.
_STATUSES = {408: 503, 507: 503, 422: 400}
# The number of `message` in `google.rpc.Status`. OTLP has no use for its other fields.
_MESSAGE = 2
_MOST_CAUSES = 10


class Otlp:
    """`attributes` is the text of --otlp-attributes."""

    def __init__(self, writer: Writer, limits: Limits, attributes: str, tally: Tally) -> None:
        self._writer = writer.for_otlp()
        self._limits = limits
        self._tally = tally
        self._labeller = Labeller(filter(None, map(str.strip, attributes.split(","))), limits)

    async def traces(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        decode, items, labeller = _decoder(query, headers), self._no_items(), self._labeller
        grain = await self._writer.grain(spans.SKETCH)

        def read() -> None:
            decode(body, request := trace_service_pb2.ExportTraceServiceRequest(), self._limits)
            spans.read_spans(request, labeller, grain, items)

        quickly = partial(span_columns.read_quickly, body, labeller, grain, items)
        if not (decode is read_protobuf and await parse(body, quickly, span_columns.SHORT_BYTES)):
            await parse(body, read, SHORT_TEXT_BYTES)
        reply = trace_service_pb2.ExportTraceServiceResponse()
        if rejected := await self._store(items, headers, body, grain):
            reply.partial_success.rejected_spans = rejected.total()
        return _encoded(reply, rejected, headers)

    async def metrics(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        decode, items = _decoder(query, headers), self._no_items()

        def read() -> None:
            decode(body, request := metrics_service_pb2.ExportMetricsServiceRequest(), self._limits)
            read_metrics(request, self._labeller, items)

        await parse(body, read, SHORT_TEXT_BYTES)
        reply = metrics_service_pb2.ExportMetricsServiceResponse()
        if rejected := await self._store(items, headers, body):
            reply.partial_success.rejected_data_points = rejected.total()
        return _encoded(reply, rejected, headers)

    def _no_items(self) -> Items:
        return Items(self._limits, self._writer.clock() + MOST_AHEAD)

    async def _store(self, items: Items, headers: Headers, body: bytes, grain: int = 0) -> Counter[Refusal]:
        """Gives how many spans or points each refusal is for."""
        # A resend has the same bytes. All that is stored has a time, so a sender's next export has others.
        # The digest need not resist forgery: to shut a request out, a writer would have to foresee all its bytes.
        key = xxh3_128_hexdigest(body) + headers.get(b"idempotency-key", b"").decode("latin-1")
        try:
            report = await self._writer.ingest_each(items.blocks(grain), items.counts, key)
            self._tally.accepted += report.stored
            for position, refusal in report.rejected:
                # It may pass with time. The key keeps what was stored from counting again in the resend.
                if _status(refusal) == 503:
                    raise refusal
                items.rejected[refusal] += items.counts[position]
        finally:
            # Also before a 503: a sketch that took this try takes no resend, which may find nothing to reject.
            for refusal, count in items.rejected.items():
                self._tally.refused(refusal, count, "otlp")
        return items.rejected


def _decoder(query: bytes, headers: Headers) -> _Decode:
    if parameters := parse_query(query):
        raise unknown_parameter(parameters[0][0])
    if (media := media_of(headers)) not in _READERS:
        raise unsupported_media(media, f"{PROTOBUF} or {JSON}")
    return _READERS[media]


def reply_media(headers: Headers) -> str:
    return PROTOBUF if _READERS.get(media_of(headers)) is read_protobuf else JSON


def status_response(refusal: Refusal, headers: Headers) -> Response:
    """An error, as a `google.rpc.Status`."""
    status, media, message = _status(refusal), reply_media(headers), f"{refusal.code}: {refusal.detail}"
    body = json.dumps({"message": message}) if media == JSON else delimited(_MESSAGE, message.encode())
    return Response(body, status, headers_of(refusal, status), media)


def _status(refusal: Refusal) -> int:
    """A write meets a `config_conflict` only if its sketch was made anew under it."""
    return 503 if refusal.code == "config_conflict" else _STATUSES.get(refusal.status, refusal.status)


def _explained(rejected: Counter[Refusal]) -> str:
    """A line for each cause, whatever the sketches, so that one which many metrics share hides no other."""
    examples, counts = dict[str, Refusal](), Counter[Refusal]()
    for refusal, count in rejected.most_common():
        counts[examples.setdefault(cause_of(refusal), refusal)] += count
    lines = [
        f"{count} rejected, such as {one.sent or f'in {one.sketch}'}: {one.detail}"
        for one, count in counts.most_common(_MOST_CAUSES)
    ]
    return "\n".join(lines + (["GET /v1/refusals has more"] if len(counts) > _MOST_CAUSES else []))


def _encoded(reply: Any, rejected: Counter[Refusal], headers: Headers) -> bytes:
    if rejected:
        reply.partial_success.error_message = _explained(rejected)
    if reply_media(headers) == JSON:
        return json_format.MessageToJson(reply, indent=None).encode()
    encoded: bytes = reply.SerializeToString()
    return encoded
