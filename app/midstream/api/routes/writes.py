"""The routes that write.

They are plain functions outside FastAPI, whose routing and validation would cost several times what a small
write does. FastAPI does not know them, so `schema/openapi.py` describes each one itself.
"""

import json
from collections.abc import Awaitable, Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from midstream.api.media import json_body, read_values, require_json
from midstream.api.requests import Headers, parse_query, unknown_parameter
from midstream.api.routes.statsd import Statsd
from midstream.exposition.service import Tally
from midstream.formats.bodies import increment_write, ingest_items, values_write
from midstream.formats.json_text import parse_write
from midstream.model.errors import invalid, quote
from midstream.model.labels import split_label
from midstream.model.limits import Limits
from midstream.model.writes import Write, accepted_count
from midstream.service.writing import Report, Writer

VALUES = "/v1/sketches/{name}/values"
INCREMENTS = "/v1/sketches/{name}/increments"
INGEST = "/v1/ingest"
STATSD = "/v1/statsd"


_OF_VALUES = ("label", "column", "decimal")
_OF_OTHERS = ("label",)

# Takes the sketch's name if the path has one, the query, the headers and the body. Gives the reply's body.
Handler = Callable[[str, bytes, Headers, bytes], Awaitable[bytes]]


class Options(NamedTuple):
    labels: Mapping[str, str]
    column: str | None = None
    decimal: str | None = None


class WriteRoutes:
    def __init__(self, writer: Writer, limits: Limits, tally: Tally) -> None:
        self._writer = writer
        self._limits = limits
        self._tally = tally
        self.statsd = Statsd(writer, limits, tally)
        self.handlers: dict[str, Handler] = {
            VALUES: self._values,
            INCREMENTS: self._increments,
            INGEST: self._ingest,
            STATSD: self._statsd,
        }

    async def _values(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        labels, column, decimal = _options(query, _OF_VALUES)
        document, skipped = await read_values(headers, body, self._limits, column, decimal)
        reply = await self._write(name, values_write(document, labels, self._limits), headers)
        return b'%s,"skipped":%d}' % (reply[:-1], skipped) if skipped else reply

    async def _increments(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        document = json_body(headers, body)
        return await self._write(
            name, increment_write(document, _options(query, _OF_OTHERS).labels, self._limits), headers
        )

    async def _write(self, name: str, write: Write, headers: Headers) -> bytes:
        accepted = accepted_count(write[1])
        if await self._writer.write(name, write, _idempotency_key(headers)):
            return b'{"accepted":%d,"duplicate":true}' % accepted
        self._tally.accepted += accepted
        return b'{"accepted":%d,"duplicate":false}' % accepted

    async def _ingest(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        require_json(headers)
        items = ingest_items(parse_write(body, self._limits), _options(query, _OF_OTHERS).labels, self._limits)
        report = await self._writer.ingest(items, _idempotency_key(headers))
        self._tally.accepted += report.stored
        for _, refusal in report.rejected:
            self._tally.refused(refusal)
        return self._reply(report)

    async def _statsd(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        _options(query, ())
        return self._reply(await self.statsd.store(body, _idempotency_key(headers)))

    @staticmethod
    def _reply(report: Report) -> bytes:
        reply: dict[str, Any] = {"accepted": report.accepted, "duplicate": report.duplicate}
        for position, refusal in report.rejected:
            reply.setdefault("rejected", []).append({"index": position, "code": refusal.code, "detail": refusal.detail})
        return json.dumps(reply, separators=(",", ":")).encode()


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
    return Options(labels, **others)
