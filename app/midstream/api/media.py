"""Choosing a body's reader by its Content-Type."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from midstream.api.parsing import SHORT_TEXT_BYTES, parse
from midstream.api.requests import Headers
from midstream.formats.binary import read_binary
from midstream.formats.bodies import check_value_count
from midstream.formats.json_text import parse_json
from midstream.formats.text.reader import TextReader
from midstream.model.errors import Refusal, invalid, quote
from midstream.model.limits import Limits
from midstream.sketches.batch import Floats

JSON = "application/json"
BINARY = "application/octet-stream"
TEXT = ("text/plain", "text/csv", "text/tab-separated-values")

_MOST_SETTINGS_BYTES = 1 << 20
_CHUNK_BYTES = 1 << 18
_MOST_OTHER_LINES = 100_000


async def read_values(
    headers: Headers, body: bytes, limits: Limits, column: str | None, decimal: str | None
) -> tuple[Floats | None, int]:
    """The values of a text or binary body, or None if it is JSON; and how many empty cells were skipped."""
    media, charset = _content_type(headers.get(b"content-type", b""))
    if media in TEXT:
        reader = TextReader(column, decimal, charset)
        return await parse(body, lambda: _read_text(reader, body, limits), SHORT_TEXT_BYTES), reader.skipped
    if column is not None or decimal is not None:
        raise invalid("column and decimal are for text; send Content-Type: text/csv with them")
    if media == JSON:
        return None, 0
    if media == BINARY:
        return read_binary(body), 0
    raise unsupported_media(media, f"{JSON}, {BINARY}, text/csv or text/plain")


def media_of(headers: Headers) -> str:
    return _content_type(headers.get(b"content-type", b""))[0]


def require_json(headers: Headers) -> None:
    if (media := media_of(headers)) != JSON:
        raise unsupported_media(media, JSON)


async def json_body(headers: Headers, body: bytes) -> Any:
    """For a small body whose every field is optional, so that no body is as good as `{}`."""
    if not body:
        return {}
    require_json(headers)
    if len(body) > _MOST_SETTINGS_BYTES:
        raise Refusal("too_large", f"the body is larger than the {_MOST_SETTINGS_BYTES:,} bytes that this route takes")
    return await parse(body, lambda: parse_json(body))


def _read_text(reader: TextReader, body: bytes, limits: Limits) -> Floats:
    # Each line takes time, whether or not it holds a value.
    if max(body.count(b"\n"), body.count(b"\r")) > (most := 2 * limits.max_values + _MOST_OTHER_LINES):
        raise Refusal("too_large", f"the text has more than {most:,} lines; split it, or leave out the empty ones")
    batches = [np.empty(0)]
    for batch in reader.read(body[start : start + _CHUNK_BYTES] for start in range(0, len(body), _CHUNK_BYTES)):
        batches.append(batch)
        check_value_count(sum(map(len, batches)), limits)
    return np.concatenate(batches)


@lru_cache(maxsize=64)
def _content_type(header: bytes) -> tuple[str, str | None]:
    media, _, parameters = header.decode("latin-1").lower().partition(";")
    media, charset = media.strip(), re.search(r'charset="?([\w.-]+)', parameters)
    # A form is what `curl -d` calls any body.
    if media in ("", "application/x-www-form-urlencoded") or media.endswith("+json"):
        media = JSON
    return media, charset[1] if charset else None


def unsupported_media(media: str, choices: str) -> Refusal:
    return Refusal("unsupported_media", f"Content-Type is {quote(media)}; this route takes {choices}")
