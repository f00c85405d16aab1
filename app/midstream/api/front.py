"""The ASGI application: every request passes here, to a write route or to FastAPI."""

import logging
import re
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from midstream.api.access import Access
from midstream.api.problems import WrongMethod, problem_response
from midstream.api.requests import Headers, parse_query, read_body
from midstream.api.routes.writes import INCREMENTS, VALUES, WriteRoutes
from midstream.exposition.service import Tally
from midstream.model.errors import Refusal
from midstream.model.labels import check_name
from midstream.model.limits import Limits

log = logging.getLogger(__name__)

# A status, headers and a body.
Reply = tuple[int, list[tuple[bytes, bytes]], bytes]

_NAMED_WRITE = re.compile(r"/v1/sketches/([^/]+)/(values|increments)")
_PLAIN_URL = re.compile(rb"(/[\w./:-]*)(?:\?([^#]*))?")
_JSON = (b"content-type", b"application/json")


class Target(NamedTuple):
    # A write route's template, or any other path as it is.
    route: str
    name: str | None
    query: bytes


def _target(path: str, query: bytes) -> Target:
    match = _NAMED_WRITE.fullmatch(path)
    return (
        Target(VALUES if match[2] == "values" else INCREMENTS, match[1], query) if match else Target(path, None, query)
    )


@lru_cache(maxsize=1024)
def _plain_target(url: bytes) -> Target | None:
    match = _PLAIN_URL.fullmatch(url)
    return _target(match[1].decode(), match[2] or b"") if match else None


class Front:
    """Checks access, times and counts each request, and turns every failure into a problem document."""

    def __init__(self, rest: ASGIApp, writes: WriteRoutes, access: Access, limits: Limits, tally: Tally) -> None:
        self._rest = rest
        self._handlers = writes.handlers
        self._access = access
        self._limits = limits
        self._tally = tally

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        target, headers = _target(scope["path"], scope["query_string"]), dict(scope["headers"])
        if target.route in self._handlers:
            status, reply_headers, body = await self.write(target, headers, receive, scope["method"])
        else:
            status, reply_headers, body = await self._delegate(scope, headers, receive)
        await send({"type": "http.response.start", "status": status, "headers": reply_headers})
        await send({"type": "http.response.body", "body": body})

    def plain_write(self, url: bytes, headers: Headers) -> Target | None:
        """The target of a POST, if it is a write that is allowed, and whose URL and body need no decoding."""
        target = _plain_target(url) if len(url) < 2048 and b"content-encoding" not in headers else None
        if (
            not target
            or target.route not in self._handlers
            or int(headers[b"content-length"]) > self._limits.max_body_bytes
        ):
            return None
        try:
            self._access.check("POST", target.route, True, headers)
        except Refusal:  # The usual way refuses it without waiting for its body.
            return None
        return target

    async def write(self, target: Target, headers: Headers, body: bytes | Receive, method: str = "POST") -> Reply:
        """`body` is bytes only for a request that `plain_write` has passed."""
        started, (route, name, query) = perf_counter(), target
        try:
            if not isinstance(body, bytes):
                self._access.check(method, route, True, headers)
                if method != "POST":
                    raise WrongMethod(["POST"])
                body = await read_body(body, headers, self._limits.max_body_bytes)
            answer = await self._handlers[route]("" if name is None else check_name(name), query, headers, body)
            reply = 200, [_JSON, (b"content-length", b"%d" % len(answer))], answer
        except Exception as error:
            reply = self.problem(error)
        self._tally.served(route, method, reply[0], perf_counter() - started)
        return reply

    async def _delegate(self, scope: Scope, headers: Headers, receive: Receive) -> Reply:
        """Let FastAPI answer. Its reply is held back until it returns, so that an error can replace it."""
        started = perf_counter()
        messages: list[Message] = []
        method = scope["method"]
        if method == "HEAD":  # uvicorn leaves the body out.
            scope = {**scope, "method": "GET"}

        async def hold(message: Message) -> None:
            messages.append(message)

        try:
            self._access.check(scope["method"], scope["path"], False, headers)
            parse_query(scope["query_string"])
            await self._rest(scope, receive, hold)
            reply = messages[0]["status"], messages[0]["headers"], b"".join(part["body"] for part in messages[1:])
        except Exception as error:
            reply = self.problem(error)
        # The template and never the path, which would give each sketch's name a time series.
        route = getattr(scope.get("route"), "path", "unknown")
        self._tally.served(route, method, reply[0], perf_counter() - started)
        return reply

    def problem(self, error: Exception) -> Reply:
        if not isinstance(error, Refusal):
            log.error("A request failed", exc_info=error)
            error = Refusal("internal", "the server failed; its log has the cause")
        self._tally.refused(error)
        response = problem_response(error)
        return response.status_code, response.raw_headers, bytes(response.body)
