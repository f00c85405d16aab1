"""One HTTP/1.1 connection: bytes to requests, and their replies back in order.

It takes the place of uvicorn's protocol, which has no deadlines and reads pipelined requests without a bound, and
whose ASGI messages cost more than a small write does.
"""

import asyncio
import logging
import re
import socket
from collections import deque
from http import HTTPStatus

import httptools
from uvicorn.server import ServerState

from midstream.api.budget import Share
from midstream.api.front import Front, changes_nothing, error_reply, is_probe
from midstream.api.problems import not_http
from midstream.api.requests import Reply, Request
from midstream.model.errors import Refusal
from midstream.server.admission import Admission, Wait

log = logging.getLogger(__name__)

_MOST_HEAD_BYTES = 1 << 20
_MOST_FIELDS = 1000
# The parser cannot pause, so it is given no more at once, unless that is known to be a body.
_FEED_BYTES = 1 << 14
# After a read this large the other connections get a turn. uvloop would read many megabytes in a row.
_TURN_BYTES = 250_000
# Replies wait while more than this is unsent.
_UNSENT_BYTES = 1 << 14
_CHECK_SECONDS = 0.05
_H2C = re.compile(rb"(?i)\A((?:[^\r\n]+\r\n)*?)upgrade: *h2c\r\n")
_STATUS_LINES = {status: f"HTTP/1.1 {status} {status.phrase}\r\n".encode() for status in HTTPStatus}
_CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
_ANSWERED = Refusal("unreadable", "the request has been answered")


class Connection(asyncio.Protocol):
    def __init__(self, front: Front, admission: Admission, access_log: bool, server_state: ServerState) -> None:
        self.requests = 0
        self._front = front
        self._admission = admission
        self._access_log = access_log
        self._server = server_state
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpRequestParser(self)
        self._parser.set_dangerous_leniencies(lenient_data_after_close=True)
        self._unfed = b""
        # The head that is coming, and the bytes since the last of a body: the parser holds headers and trailers whole.
        self._in_head = False
        self._url = b""
        self._fields: list[tuple[bytes, bytes]] = []
        self._other_bytes = 0
        # The request whose body is coming, and how much of it is known to be left.
        self._receiving: Request | None = None
        self._body_left = 0
        # The requests that have no reply yet. `_task` answers the first.
        self._queue: deque[Request] = deque()
        self._task: asyncio.Task[None] | None = None
        # Nothing more is read, or no more will come. It closes when the queue is empty.
        self._deaf = self._ended = False
        self._last: Request | None = None
        self._reading_paused = self._writing_paused = self._checking = False
        self._moved = self._sent_ahead = 0
        self._input, self._output = Share(admission.budget), Share(admission.budget)

    # What uvicorn and `Admission` ask of it.

    def shutdown(self) -> None:
        """Finish the request under way, and close."""
        if self._queue:
            self._last = self._queue[0]
        else:
            self._transport.close()

    def waiting_for(self) -> Wait | None:
        if self._transport.get_write_buffer_size():
            return Wait.REPLY
        if self._queue and self._queue[0] is not self._receiving:
            return None
        return Wait.BODY if self._receiving else Wait.HEAD if self._in_head or not self.requests else Wait.IDLE

    def moved(self) -> int:
        return self._moved - self._transport.get_write_buffer_size()

    def dismiss(self, refusal: Refusal | None) -> None:
        wait = self.waiting_for()
        if refusal and (self._in_head if wait is Wait.HEAD else wait is Wait.BODY and self._queue):
            self._send(error_reply(refusal, self._receiving), close=True)
        if refusal and self._receiving:
            self._receiving.fail(refusal)
        # It is no longer watched, so it cannot be left to wait for a client that may not read.
        self._loop.call_soon(self._transport.abort)
        self._deaf = True

    # What the transport tells it.

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport
        transport.set_write_buffer_limits(_UNSENT_BYTES, 0)
        self._server.connections.add(self)  # type: ignore[arg-type]
        self._no_room = self._admission.enter(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self)
        self._admission.leave(self)
        self._deaf, self._unfed, self._fields = True, b"", []
        self._input.resize(0)
        self._output.resize(0)
        for index, request in enumerate(self._queue):
            if not request.complete or index or not self._task:
                request.fail(_cut_off())
        # A write that has come whole is stored, since its sender cannot know that it was not.
        if self._task and self._queue[0].complete and changes_nothing(self._queue[0]):
            self._task.cancel()
        del self._parser  # It refers back to this.

    def data_received(self, data: bytes) -> None:
        if self._deaf:
            return
        self._moved += len(data)
        if self._unfed or len(self._queue) > 1:
            self._transport.pause_reading()
            self._reading_paused = True
        # Java's HttpClient offers HTTP/2 on every request, and the parser would then pass over the body.
        elif not self._receiving and data.find(b"h2c", 0, data.find(b"\r\n\r\n")) > 0:
            data = _H2C.sub(rb"\1", data)
        self._unfed += data
        self._advance()
        if len(data) >= _TURN_BYTES and not (self._reading_paused or self._transport.is_closing()):
            self._transport.pause_reading()
            self._reading_paused = True
            self._admission.budget.turns.call(self._advance)

    def eof_received(self) -> bool:
        self._ended = True
        self._advance()
        return True

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        self._output.resize(0)
        self._loop.call_soon(self._advance)

    # What the parser tells it.

    def on_message_begin(self) -> None:
        self._in_head, self._url, self._fields = True, b"", []

    def on_url(self, url: bytes) -> None:
        self._url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._in_head:  # Otherwise it is a trailer, which a proxy that checks headers would not have seen.
            self._fields.append((name.lower(), value))
            if len(self._fields) > _MOST_FIELDS:
                raise ValueError("too many headers")

    def on_headers_complete(self) -> None:
        parser = self._parser
        request = Request(parser.get_method().decode(), self._url, self._fields, self._admission.budget)
        self._in_head, self._receiving, self.requests = False, request, self.requests + 1
        self._body_left = int(request.headers.get(b"content-length", 0))
        self._queue.append(request)
        if upgrade := parser.should_upgrade():
            if self._body_left or b"transfer-encoding" in request.headers:
                request.fail(Refusal("unreadable", "the body did not arrive; send it without an Upgrade header"))
        elif self._no_room and not is_probe(request):
            request.fail(self._no_room)
        if upgrade or self._no_room or not parser.should_keep_alive() or parser.get_http_version() != "1.1":
            self._last = self._last or request

    def on_body(self, chunk: bytes) -> None:
        self._other_bytes, self._body_left = 0, self._body_left - len(chunk)
        if self._receiving:
            self._receiving.add(chunk)

    def on_message_complete(self) -> None:
        if self._receiving:
            self._receiving.end()
        self._receiving, self._other_bytes, self._body_left = None, 0, 0

    # Its own work.

    def _advance(self) -> None:
        """Parse as far as the request after the one that is being answered, and answer the first if none is."""
        if self._transport.is_closing():
            return
        while self._unfed and len(self._queue) < 2:
            size = max(_FEED_BYTES, self._body_left)
            # With the head alone first, a long body comes in one piece, which need not be joined again.
            if len(self._unfed) > size and not self._receiving and (end := self._unfed.find(b"\r\n\r\n", 0, size)) > 0:
                size = end + 4
            data, self._unfed = self._unfed[:size], self._unfed[size:]
            self._feed(data)
        if (held := len(self._unfed) + self._other_bytes) > _FEED_BYTES or self._input.size:
            self._charge_input(held if held > _FEED_BYTES else 0)
        if self._reading_paused and not self._unfed and len(self._queue) < 2:
            self._reading_paused = False
            self._transport.resume_reading()
        if self._ended and not self._unfed and self._receiving:
            self._receiving.fail(_cut_off())
        if not self._queue:
            if self._ended or self._deaf:
                self._transport.close()
        elif not (self._task or self._writing_paused):
            self._task = self._loop.create_task(self._answer(self._queue[0]))
            self._server.tasks.add(self._task)
            self._task.add_done_callback(self._answered)
        if (self._ended or self._reading_paused) and self._task and not self._checking:
            self._checking = True
            self._loop.call_later(_CHECK_SECONDS, self._check_client)

    def _feed(self, data: bytes) -> None:
        self._other_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade:  # What follows may be its body, and must not be taken for a request.
            self._deaf, self._unfed = True, b""
        except httptools.HttpParserError:
            self._give_up(not_http())
        if self._other_bytes > _MOST_HEAD_BYTES:
            self._give_up(not_http())

    def _charge_input(self, held: int) -> None:
        if held <= self._input.size:
            self._input.resize(held)
        elif not self._input.grow(held - self._input.size):
            self._give_up(self._admission.budget.refusal())

    def _give_up(self, refusal: Refusal) -> None:
        """Answer the requests that came whole, then refuse, and close."""
        if self._deaf:
            return
        last = self._queue[-1] if self._queue else None
        # Bytes that are no request, right after a body, are most likely the rest of that body.
        cut_short = last and last.chunks and not self._url_follows(last) and not (self._task and len(self._queue) == 1)
        if last is None or not (last is self._receiving or cut_short):
            self._queue.append(last := Request("", b"", [], self._admission.budget))
        last.fail(refusal)
        self._deaf, self._unfed, self._other_bytes, self._last = True, b"", 0, self._last or last

    def _url_follows(self, request: Request) -> bool:
        return self._url is not request.url and self._url.startswith(b"/")

    async def _answer(self, request: Request) -> None:
        waits = request.headers.get(b"expect", b"").lower() == b"100-continue"
        if waits and request.complete:
            self._write(_CONTINUE)
        if waits and not request.complete:
            # By then the request has either been refused, or begun to read its body.
            leave = self._loop.call_soon(self._write, _CONTINUE)
            reply = await self._front.answer(request)
            leave.cancel()
            if not request.complete:  # Its body may never come, and the next request would be taken for it.
                self._last = request
        else:
            reply = await self._front.answer(request)
        if self._access_log:
            peer = (self._transport.get_extra_info("peername") or "?")[0]
            log.info('%s "%s %s" %d', peer, request.method, ascii(request.url)[2:-1], reply[0])
        if not self._transport.is_closing():
            close = request is self._last or (len(self._queue) == 1 and self._ended and not self._unfed)
            self._send((*reply[:2], b"") if request.method == "HEAD" else reply, close)

    def _answered(self, task: asyncio.Task[None]) -> None:
        self._server.tasks.discard(task)
        self._queue.popleft().fail(_ANSWERED)
        self._task = None
        if task.cancelled() or task.exception():
            self._transport.abort()
        elif self._queue or self._unfed or self._ended or self._deaf or self._reading_paused:
            self._advance()

    def _send(self, reply: Reply, close: bool) -> None:
        status, headers, body = reply
        lines = b"\r\n".join(map(b": ".join, self._server.default_headers + headers))
        head = b"%s%s\r\n%s\r\n" % (_STATUS_LINES[status], lines, b"connection: close\r\n" if close else b"")  # type: ignore[index]
        for piece in (head + body,) if len(body) < _UNSENT_BYTES else (head, body):
            self._write(piece)
        if self._writing_paused:
            self._output.resize(len(body))
        if close:
            self._transport.close()

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._moved += len(data) - self._sent_ahead
            self._transport.write(data[self._sent_ahead :])
            self._sent_ahead = 0

    def _check_client(self) -> None:
        """A client that has left looks like one that has only finished sending, until something is sent to it.

        Every reply starts with the same letter, so that can go ahead. A client that has left answers with a reset.
        """
        self._checking = bool(self._task) and not self._transport.is_closing()
        if not self._checking:
            return
        if self._transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._transport.abort()
            return
        if not self._sent_ahead:
            self._write(b"H")
            self._sent_ahead = 1
        self._loop.call_later(_CHECK_SECONDS, self._check_client)


def _cut_off() -> Refusal:
    return Refusal("unreadable", "the connection closed before the body ended")
