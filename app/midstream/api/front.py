"""The ASGI application: every request passes here, to a write route or to FastAPI."""

import logging
import re
from time import perf_counter

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from midstream.api.access import Access
from midstream.api.problems import WrongMethod, problem_response
from midstream.api.requests import parse_query, read_body
from midstream.api.service_metrics import Tally
from midstream.api.writes import INCREMENTS, VALUES, WriteRoutes
from midstream.model.errors import Refusal
from midstream.model.labels import check_name
from midstream.model.limits import Limits

log = logging.getLogger(__name__)

_NAMED_WRITE = re.compile(r"/v1/sketches/([^/]+)/(values|increments)")
_JSON = (b"content-type", b"application/json")


class Front:
    """Checks access, times and counts each request, and turns every failure into a problem document."""

    def __init__(self, rest: ASGIApp, writes: WriteRoutes, access: Access, limits: Limits, tally: Tally) -> None:
        self._rest = rest
        self._handlers = writes.handlers
        self._access = access
        self._limits = limits
        self._tally = tally

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = perf_counter()
        route, name = scope["path"], ""
        if match := _NAMED_WRITE.fullmatch(route):
            route, name = VALUES if match[2] == "values" else INCREMENTS, match[1]
        handler = self._handlers.get(route)
        headers = dict(scope["headers"])
        try:
            self._access.check(scope["method"], route, handler is not None, headers)
            if handler is None:
                status = await self._delegate(scope, receive, send)
            else:
                if scope["method"] != "POST":
                    raise WrongMethod(["POST"])
                if name:
                    check_name(name)
                body = await read_body(receive, headers, self._limits.max_body_bytes)
                reply = await handler(name, scope["query_string"], headers, body)
                status = 200
                length = (b"content-length", b"%d" % len(reply))
                await send({"type": "http.response.start", "status": 200, "headers": (_JSON, length)})
                await send({"type": "http.response.body", "body": reply})
        except Exception as error:
            refusal = self._refusal(error)
            status = refusal.status
            await problem_response(refusal)(scope, receive, send)
        if handler is None:
            # The template and never the path, which would give each sketch's name a time series.
            route = getattr(scope.get("route"), "path", "unknown")
        self._tally.served(route, scope["method"], status, perf_counter() - started)

    async def _delegate(self, scope: Scope, receive: Receive, send: Send) -> int:
        """Let FastAPI answer. Its reply is held back until it returns, so that an error can replace it."""
        parse_query(scope["query_string"])
        messages: list[Message] = []

        async def hold(message: Message) -> None:
            messages.append(message)

        await self._rest(scope, receive, hold)
        for message in messages:
            await send(message)
        return int(messages[0]["status"])

    def _refusal(self, error: Exception) -> Refusal:
        if not isinstance(error, Refusal):
            log.error("A request failed", exc_info=error)
            error = Refusal("internal", "the server failed; its log has the cause")
        self._tally.refused(error)
        return error
