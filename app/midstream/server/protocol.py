"""uvicorn's HTTP protocol, with a short cut for small writes and some guards that it lacks.

It relies on uvicorn's internals, which is why pyproject.toml bounds uvicorn's version from above.
"""

import re
from types import SimpleNamespace

from uvicorn._types import ASGI3Application
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle

from midstream.api.front import Front, Reply, Target
from midstream.model.errors import Refusal

_MOST_HEAD_BYTES = 1 << 20
# A larger body goes the usual way, which can pause the sender and refuse it as it streams in.
_MOST_SHORT_CUT_BYTES = 1 << 17
_H2C = re.compile(rb"(?i)\A((?:[^\r\n]+\r\n)*?)upgrade: *h2c\r\n")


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
    _exchange: _Exchange | None = None
    _in_body = False
    # Bytes since the last that belonged to a body. The parser holds headers and trailers whole.
    _other_bytes = 0
    _upgrade_refused = False
    _running: RequestResponseCycle | None = None

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: ASGI3Application) -> None:
        self._running = cycle
        super()._start_asgi_task(cycle, app)

    def connection_lost(self, exc: Exception | None) -> None:
        # uvicorn tells only the last request that it has read. With pipelining, an earlier one is being answered.
        if self._running and not self._running.response_complete:
            self._running.disconnected = True
            self._running.message_event.set()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._upgrade_refused:  # What follows may be its body, and must not be taken for a request.
            return
        # Java's HttpClient offers HTTP/2 on every request, and the parser would then pass over the body.
        if not self._in_body and data.find(b"h2c", 0, data.find(b"\r\n\r\n")) > 0:
            data = _H2C.sub(rb"\1", data)
        self._other_bytes += len(data)
        super().data_received(data)
        if self._other_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response("")

    def send_400_response(self, msg: str) -> None:
        detail = "the request is not valid HTTP, or its headers are too large; percent-encode all but ASCII in a URL"
        self._send(self.app.problem(Refusal("unreadable", detail)), keep_alive=False)

    def _unsupported_upgrade_warning(self) -> None:
        self._upgrade_refused, self.cycle.keep_alive = True, False

    def on_headers_complete(self) -> None:
        self._in_body = True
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
        self._other_bytes = 0
        if self._exchange:
            self._exchange.chunks.append(body)
        else:
            super().on_body(body)

    def on_message_complete(self) -> None:
        exchange, self._exchange, self._in_body, self._other_bytes = self._exchange, None, False, 0
        if exchange:
            task = self.loop.create_task(self._answer(exchange))
            self.tasks.add(task)
            task.add_done_callback(self.tasks.discard)
        else:
            super().on_message_complete()

    async def _answer(self, exchange: _Exchange) -> None:
        reply = await self.app.write(exchange.target, exchange.headers, b"".join(exchange.chunks))
        exchange.response_complete = True
        exchange.chunks.clear()
        if not (exchange.disconnected or self.transport.is_closing()):
            self._send(reply, exchange.keep_alive)
            self.on_response_complete()

    def _send(self, reply: Reply, keep_alive: bool) -> None:
        status, headers, body = reply
        lines = b"\r\n".join(map(b": ".join, self.server_state.default_headers + headers))
        last = b"" if keep_alive else b"connection: close\r\n"
        self.transport.write(b"%s%s\r\n%s\r\n%s" % (STATUS_LINE[status], lines, last, body))
        if not keep_alive:
            self.transport.close()
