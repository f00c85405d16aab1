"""The routes that write.

They are plain functions outside FastAPI, whose routing and validation would cost several times what a small
write does. FastAPI does not know them, so `schema/openapi.py` describes each one itself.
"""

import json
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from midstream.api.media import json_body, read_values, require_json
from midstream.api.parsing import parse
from midstream.api.requests import Headers, parse_query, unknown_parameter
from midstream.api.routes import otlp
from midstream.api.routes.statsd import Statsd
from midstream.api.timing import read_timing
from midstream.exposition.refusals import Source
from midstream.exposition.service import Tally
from midstream.formats.bodies import increment_block, values_block
from midstream.formats.json_writes import JsonWrites
from midstream.model.errors import invalid, quote
from midstream.model.labels import split_label
from midstream.model.limits import Limits
from midstream.model.rules import Rules
from midstream.model.times import parse_time
from midstream.model.writes import Block
from midstream.service.writing import Rejection, Writer

VALUES = "/v1/sketches/{name}/values"
INCREMENTS = "/v1/sketches/{name}/increments"
INGEST = "/v1/ingest"
STATSD = "/v1/statsd"


_OF_VALUES = ("label", "column", "decimal", "time")
_OF_OTHERS = ("label", "time")

# Takes the sketch's name if the path has one, the query, the headers and the body. Gives the reply's body.
Handler = Callable[[str, bytes, Headers, bytes], Awaitable[bytes]]


class Options(NamedTuple):
    labels: Mapping[str, str]
    column: str | None = None
    decimal: str | None = None
    time: int | None = None


def source_of(route: str) -> Source:
    return "statsd" if route == STATSD else "otlp" if route in otlp.ROUTES else "http"


class WriteRoutes:
    def __init__(self, writer: Writer, limits: Limits, rules: Rules, tally: Tally, otlp_attributes: str = "") -> None:
        self._writer = writer
        self._limits = limits
        self._tally = tally
        self._json = JsonWrites(limits)
        self.statsd = Statsd(writer, limits, rules, tally)
        telemetry = otlp.Otlp(writer, limits, otlp_attributes, tally)
        self.handlers: dict[str, Handler] = {
            VALUES: self._values,
            INCREMENTS: self._increments,
            INGEST: self._ingest,
            STATSD: self._statsd,
            otlp.TRACES: telemetry.traces,
            otlp.METRICS: telemetry.metrics,
        }

    async def _values(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        labels, column, decimal, time = _options(query, _OF_VALUES)
        values, skipped = await read_values(headers, body, self._limits, column, decimal)
        if values is None:
            return await self._write(await parse(body, lambda: self._json.values(name, body, labels)), headers, time)
        reply = await self._write(values_block(name, values, labels, self._limits), headers, time)
        return b'%s,"skipped":%d}' % (reply[:-1], skipped) if skipped else reply

    async def _increments(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        document, options = await json_body(headers, body), _options(query, _OF_OTHERS)
        return await self._write(increment_block(name, document, options.labels, self._limits), headers, options.time)

    async def _write(self, block: Block, headers: Headers, time: int | None) -> bytes:
        if (timing := read_timing(time, headers)) is not None:
            timing.apply([block])
        accepted, outcome = block.count, await self._writer.write(block, _idempotency_key(headers))
        if not outcome.duplicate:
            self._tally.accepted += accepted
        return _reply(accepted, outcome.duplicate, outcome.late)

    async def _ingest(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        require_json(headers)
        options = _options(query, _OF_OTHERS)
        blocks = await parse(body, lambda: self._json.ingest(body, options.labels))
        if (timing := read_timing(options.time, headers)) is not None:
            timing.apply(blocks)
        report = await self._writer.ingest(blocks, _idempotency_key(headers))
        self._tally.accepted += report.stored
        if report.rejected:
            for refusal, items in Counter(refusal for _, refusal in report.rejected).items():
                self._tally.refused(refusal, items, "http")
        return _reply(report.accepted, report.duplicate, report.late, report.rejected)

    async def _statsd(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        if (time := _options(query, ("time",)).time) is not None:
            self._writer.check_time(time)
        report = await self.statsd.store(body, _idempotency_key(headers), read_timing(time, headers))
        return _reply(report.accepted, report.duplicate, report.late, report.rejected)


def _reply(accepted: int, duplicate: bool, late: int, rejected: Sequence[Rejection] = ()) -> bytes:
    reply = b'{"accepted":%d,"duplicate":%s' % (accepted, b"true" if duplicate else b"false")
    if late:
        reply += b',"late":%d' % late
    if rejected:
        listed = [{"index": at, "code": refusal.code, "detail": refusal.detail} for at, refusal in rejected]
        reply += b',"rejected":' + json.dumps(listed, separators=(",", ":")).encode()
    return reply + b"}"


def _idempotency_key(headers: Headers) -> str | None:
    key = headers.get(b"idempotency-key")
    if key is None:
        return None
    if not key.strip():
        raise invalid("Idempotency-Key is empty; send a unique text or no header")
    return key.strip().decode("latin-1")


@lru_cache(maxsize=1024)
def _options(query: bytes, allowed: tuple[str, ...]) -> Options:
    labels: dict[str, str] = {}
    others = {}
    for parameter, text in parse_query(query):
        if parameter not in allowed:
            raise unknown_parameter(parameter)
        if parameter != "label":
            others[parameter] = text
            continue
        name, value = split_label(text)
        if labels.setdefault(name, value) != value:
            raise invalid(f"label: {quote(name)} has two values; a series has one")
    time = parse_time(others["time"], "time") if "time" in others else None
    return Options(labels, others.get("column"), others.get("decimal"), time)
