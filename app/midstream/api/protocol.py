"""uvicorn's HTTP protocol, with a short cut for small writes and two guards that it lacks.

It relies on uvicorn's internals, which is why pyproject.toml bounds uvicorn's version from above.
"""

import re
from types import SimpleNamespace
from typing import Any

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from midstream.api.front import Front, Target

_MOST_HEAD_BYTES = 1 << 20
# A larger body goes the usual way, which can pause the sender and refuse it as it streams in.
_MOST_SHORT_CUT_BYTES = 1 << 17
_H2C = re.compile(rb"(?i)\A((?:[^\r\n]+\r\n)+?)upgrade: *h2c\r\n")


class _Exchange:
    """Stands in for uvicorn's request cycle, so that it queues pipelined requests and drains at shutdown."""

    response_started = response_complete = disconnected = False
    keep_alive = True
    message_event = SimpleNamespace(set=lambda: None)

    def __init__(self, target: Target, headers: dict[bytes, bytes]) -> None:
        self.target = target
        self.headers = headers
        self.chunks: list[bytes] = []


class Protocol(HttpToolsProtocol):
    """ASGI's messages cost more than a small write does, so such a write is handed to `Front` directly."""

    app: Front
    # Bytes that have come since the last body's end, or None while a body comes.
    _head_bytes: int | None = 0
    _exchange: _Exchange | None = None

    def data_received(self, data: bytes) -> None:
        # Java's HttpClient offers HTTP/2 on every request, and the parser would then pass over the body.
        if self._head_bytes is not None and data.find(b"h2c", 0, 4096) > 0:
            data = _H2C.sub(rb"\1", data)
        super().data_received(data)
        if self._head_bytes is not None:
            if self._head_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
                self.send_400_response("The request's headers are too large.")
            self._head_bytes += len(data)

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        parser, headers = self.parser, dict(self.headers)
        if (
            parser.get_method() == b"POST"
            and (self.cycle is None or self.cycle.response_complete)
            and int(headers.get(b"content-length", _MOST_SHORT_CUT_BYTES)) < _MOST_SHORT_CUT_BYTES
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
            and not (self.expect_100_continue or self.access_log or self.flow.write_paused or parser.should_upgrade())
            and (target := self.app.plain_write(self.url, headers))
        ):
            self.cycle = self._exchange = _Exchange(target, headers)  # type: ignore[assignment]
        else:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._exchange:
            self._exchange.chunks.append(body)
        else:
            super().on_body(body)

    def on_message_complete(self) -> None:
        exchange, self._exchange, self._head_bytes = self._exchange, None, 0
        if exchange:
            task = self.loop.create_task(self._answer(exchange))
            self.tasks.add(task)
            task.add_done_callback(self.tasks.discard)
        else:
            super().on_message_complete()

    async def _answer(self, exchange: _Exchange) -> None:
        status, headers, body = await self.app.write(exchange.target, exchange.headers, b"".join(exchange.chunks))
        exchange.response_complete = True
        exchange.chunks.clear()
        if exchange.disconnected or self.transport.is_closing():
            return
        lines: list[Any] = [STATUS_LINE[status]]
        for header in self.server_state.default_headers + headers:
            lines.append(b"%s: %s\r\n" % header)
        lines += (b"\r\n" if exchange.keep_alive else b"connection: close\r\n\r\n", body)
        self.transport.write(b"".join(lines))
        if not exchange.keep_alive:
            self.transport.close()
        self.on_response_complete()
