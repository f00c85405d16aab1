"""The routes that write.

They are plain functions outside FastAPI, whose routing and validation would cost several times what a small
write does. `openapi.py` describes them from the same table that serves them.
"""

import json
from collections.abc import Awaitable, Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from midstream.api.requests import Headers, parse_query, unknown_parameter
from midstream.api.service_metrics import Tally
from midstream.formats.binary import read_binary
from midstream.formats.bodies import increment_write, ingest_items, values_write
from midstream.formats.json_text import parse_json, parse_write
from midstream.model.errors import Refusal, invalid, quote
from midstream.model.labels import split_label
from midstream.model.limits import Limits
from midstream.model.writes import Write, accepted_count
from midstream.service.writing import Report, Writer

VALUES = "/v1/sketches/{name}/values"
INCREMENTS = "/v1/sketches/{name}/increments"
INGEST = "/v1/ingest"

_MOST_SETTINGS_BYTES = 1 << 20

# Takes the sketch's name if the path has one, the query, the headers and the body. Gives the reply's body.
Handler = Callable[[str, bytes, Headers, bytes], Awaitable[bytes]]


class Options(NamedTuple):
    labels: Mapping[str, str]


class WriteRoutes:
    def __init__(self, writer: Writer, limits: Limits, tally: Tally) -> None:
        self._writer = writer
        self._limits = limits
        self._tally = tally
        self.handlers: dict[str, Handler] = {
            VALUES: self._values,
            INCREMENTS: self._increments,
            INGEST: self._ingest,
        }

    async def _values(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        document = values_document(headers, body, self._limits)
        return await self._write(name, values_write(document, _options(query).labels, self._limits), headers)

    async def _increments(self, name: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        document = json_body(headers, body)
        return await self._write(name, increment_write(document, _options(query).labels, self._limits), headers)

    async def _write(self, name: str, write: Write, headers: Headers) -> bytes:
        accepted = accepted_count(write[1])
        if await self._writer.write(name, write, _idempotency_key(headers)):
            return b'{"accepted":%d,"duplicate":true}' % accepted
        self._tally.accepted += accepted
        return b'{"accepted":%d,"duplicate":false}' % accepted

    async def _ingest(self, _: str, query: bytes, headers: Headers, body: bytes) -> bytes:
        _require_json(headers)
        items = ingest_items(parse_write(body, self._limits), _options(query).labels, self._limits)
        return self._reply(await self._writer.ingest(items, _idempotency_key(headers)))

    def _reply(self, report: Report) -> bytes:
        self._tally.accepted += report.stored
        reply: dict[str, Any] = {"accepted": report.accepted, "duplicate": report.duplicate}
        for position, refusal in report.rejected:
            self._tally.refused(refusal)
            reply.setdefault("rejected", []).append({"index": position, "code": refusal.code, "detail": refusal.detail})
        return json.dumps(reply, separators=(",", ":")).encode()


def values_document(headers: Headers, body: bytes, limits: Limits) -> Any:
    media = media_type(headers)
    if media == "application/json":
        return parse_write(body, limits)
    if media == "application/octet-stream":
        return read_binary(body)
    raise unsupported_media(media, "application/json or application/octet-stream")


def media_type(headers: Headers) -> str:
    return _media_type(headers.get(b"content-type", b""))


@lru_cache(maxsize=64)
def _media_type(header: bytes) -> str:
    media = header.partition(b";")[0].strip().lower().decode("latin-1")
    # A form is what `curl -d` calls any body.
    if media in ("", "application/x-www-form-urlencoded") or media.endswith("+json"):
        return "application/json"
    return media


def unsupported_media(media: str, choices: str) -> Refusal:
    return Refusal("unsupported_media", f"Content-Type is {quote(media)}; this route takes {choices}")


def _require_json(headers: Headers) -> None:
    if (media := media_type(headers)) != "application/json":
        raise unsupported_media(media, "application/json")


def json_body(headers: Headers, body: bytes) -> Any:
    """For a body whose every field is optional, so that no body is as good as `{}`."""
    if not body:
        return {}
    _require_json(headers)
    if len(body) > _MOST_SETTINGS_BYTES:
        raise Refusal("too_large", f"the body is larger than the {_MOST_SETTINGS_BYTES:,} bytes that this route takes")
    return parse_json(body)


def _idempotency_key(headers: Headers) -> str | None:
    key = headers.get(b"idempotency-key")
    if key is None:
        return None
    if not key.strip():
        raise invalid("Idempotency-Key is empty; send a unique text or no header")
    return key.strip().decode("latin-1")


@lru_cache(maxsize=1024)
def _options(query: bytes) -> Options:
    labels: dict[str, str] = {}
    for parameter, text in parse_query(query):
        if parameter != "label":
            raise unknown_parameter(parameter)
        name, value = split_label(text)
        if labels.setdefault(name, value) != value:
            raise invalid(f"label: {quote(name)} has two values; a series has one")
    return Options(labels)
