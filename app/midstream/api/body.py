"""Reading a request's body, within the limits."""

import zlib
from collections.abc import Iterator

from midstream.api.requests import Request
from midstream.model.errors import Refusal, quote

# As much as is decompressed between two turns of the event loop.
_STEP_BYTES = 1 << 18
# As much as zlib is given at once.
_SLICE_BYTES = 1 << 14


async def read_body(request: Request, limit: int) -> bytes:
    """The body, decompressed. One that passes `limit`, or the budget, is refused there with the rest unread."""
    headers, gunzip = request.headers, None
    if encoding := headers.get(b"content-encoding"):
        gunzip = _decoder(encoding.decode("latin-1").strip().lower())
    # Data that does not compress comes out a little larger, and empty gzip blocks could go on for ever.
    wire_limit = limit + limit // 64 + 1024 if gunzip else limit
    if int(headers.get(b"content-length", 0)) > wire_limit:
        raise _too_large(limit)
    pieces: list[bytes] = []
    size = wire_size = 0
    while not request.failure and (request.chunks or not request.complete):
        if not request.chunks:
            await request.arrival()
            continue
        chunks, request.chunks = request.chunks, []
        if (wire_size := wire_size + sum(map(len, chunks))) > wire_limit:
            raise _too_large(limit)
        if not gunzip:
            pieces += chunks
            continue
        if wire_size > _SLICE_BYTES:
            await request.budget.turns.wait()
        for piece in gunzip.feed(b"".join(chunks)):
            if (size := size + len(piece)) > limit:
                raise _too_large(limit)
            if request.failure:
                break
            # In place of the bytes that it came from, which were charged as they came.
            if (more := size - request.share.size) > 0 and not request.share.grow(more):
                raise request.budget.refusal()
            pieces += [piece] if piece else []
            if len(piece) == _STEP_BYTES or not piece:
                await request.budget.turns.wait()
    if request.failure:
        raise request.failure
    if gunzip:
        gunzip.finish()
    return b"".join(pieces)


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

    def feed(self, data: bytes) -> Iterator[bytes]:
        """What `data` decompresses to, a step at a time. A step is short if the data ends or has many members."""
        # zlib copies all that it has not used, which for a long run of tiny members would take quadratic time.
        for start in range(0, len(data), _SLICE_BYTES):
            if start:
                yield b""
            yield from self._feed_some(data[start : start + _SLICE_BYTES])

    def _feed_some(self, data: bytes) -> Iterator[bytes]:
        step = bytearray()
        try:
            while True:
                if self._member.eof:
                    if not data:
                        break
                    self._member = zlib.decompressobj(wbits=31)
                step += self._member.decompress(data, _STEP_BYTES - len(step))
                data = self._member.unused_data if self._member.eof else self._member.unconsumed_tail
                if len(step) == _STEP_BYTES:
                    yield bytes(step)
                    step.clear()
                elif not self._member.eof:
                    break
        except zlib.error:
            raise Refusal("unreadable", "the body is not valid gzip; compress it, or drop Content-Encoding") from None
        if step:
            yield bytes(step)

    def finish(self) -> None:
        if not self._member.eof:
            raise Refusal("unreadable", "the gzip body ends early; send all of it")
