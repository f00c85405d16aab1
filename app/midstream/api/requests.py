"""Reading a request's query and body, within the limits."""

import zlib
from collections.abc import Mapping
from urllib.parse import parse_qsl

from starlette.types import Receive

from midstream.model.errors import Refusal, invalid, quote

Headers = Mapping[bytes, bytes]

_REPEATABLE = ("label", "by", "q")


def parse_query(raw: bytes) -> list[tuple[str, str]]:
    """Stricter than Starlette, which replaces bad bytes and keeps the last of a repeated parameter."""
    try:
        pairs = parse_qsl(raw.decode(), keep_blank_values=True, errors="strict")
    except UnicodeDecodeError:
        raise Refusal("unreadable", "the query is not UTF-8; percent-encode its text as UTF-8") from None
    seen = set()
    for name, _ in pairs:
        if name in seen and name not in _REPEATABLE:
            raise invalid(f"the query parameter {quote(name)} appears twice; send it once")
        seen.add(name)
    return pairs


def unknown_parameter(name: object) -> Refusal:
    return invalid(f"{quote(name)} is not a query parameter of this route; /docs lists the ones that are")


async def read_body(receive: Receive, headers: Headers, limit: int) -> bytes:
    """The body, decompressed. One that passes `limit` is refused there, with the rest unread."""
    gunzip = None
    if encoding := headers.get(b"content-encoding"):
        gunzip = _decoder(encoding.decode("latin-1").strip().lower())
    # Data that does not compress comes out a little larger, and empty gzip blocks could go on for ever.
    wire_limit = limit + limit // 64 + 1024 if gunzip else limit
    if (length := headers.get(b"content-length")) and int(length) > wire_limit:
        raise _too_large(limit)
    chunks = []
    size = wire_size = 0
    while True:
        message = await receive()
        if message["type"] != "http.request":
            raise Refusal("unreadable", "the connection closed before the body ended")
        chunk = message.get("body", b"")
        wire_size += len(chunk)
        if gunzip:
            chunk = gunzip.feed(chunk, limit - size + 1)
        size += len(chunk)
        if size > limit or wire_size > wire_limit:
            raise _too_large(limit)
        chunks.append(chunk)
        if not message.get("more_body"):
            if (length and int(length) != wire_size) or (b"upgrade" in headers and b"transfer-encoding" in headers):
                raise Refusal("unreadable", "the body did not arrive; send the request without an Upgrade header")
            if gunzip:
                gunzip.finish()
            return b"".join(chunks)


def _too_large(limit: int) -> Refusal:
    return Refusal("too_large", f"the body is larger than {limit:,} bytes; split it over several requests")


def _decoder(encoding: str) -> "_Gunzip | None":
    if encoding not in ("gzip", "x-gzip", "identity"):
        raise Refusal("unsupported_media", f"Content-Encoding is {quote(encoding)}; use gzip or none")
    return None if encoding == "identity" else _Gunzip()


class _Gunzip:
    """Reads every member of a gzip stream, as `cat a.gz b.gz` makes."""

    def __init__(self) -> None:
        self._member = zlib.decompressobj(wbits=31)

    def feed(self, data: bytes, most: int) -> bytes:
        """What `data` decompresses to, cut off at `most` bytes."""
        pieces = []
        try:
            while data and most > 0:
                if self._member.eof:
                    self._member = zlib.decompressobj(wbits=31)
                pieces.append(self._member.decompress(data, most))
                most -= len(pieces[-1])
                data = self._member.unused_data
        except zlib.error:
            raise Refusal("unreadable", "the body is not valid gzip; compress it, or drop Content-Encoding") from None
        return b"".join(pieces)

    def finish(self) -> None:
        if not self._member.eof:
            raise Refusal("unreadable", "the gzip body ends early; send all of it")
