"""Every request passes here, to a write route or to FastAPI."""

import asyncio
import logging
import re
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple
from urllib.parse import unquote

import httptools
from starlette.types import ASGIApp, Message, Scope

from midstream.api.access import Access
from midstream.api.body import read_body
from midstream.api.budget import SMALL_BYTES
from midstream.api.problems import WrongMethod, not_http, problem_response
from midstream.api.requests import IN_SCOPE, Reply, Request, parse_query
from midstream.api.routes import otlp
from midstream.api.routes.writes import INCREMENTS, VALUES, WriteRoutes, source_of
from midstream.exposition.service import Tally
from midstream.model.errors import Refusal
from midstream.model.labels import check_name, is_name
from midstream.model.limits import Limits

log = logging.getLogger(__name__)

_NAMED_WRITE = re.compile(r"/v1/sketches/([^/]+)/(values|increments)")
_JSON = (b"content-type", b"application/json")
# nginx's status for a request whose client has left. Nobody receives it, but the service's own metrics count it.
_CLIENT_LEFT = 499


class _Target(NamedTuple):
    # A write route's template, or any other path as it is.
    route: str
    name: str | None
    query: bytes


@lru_cache(maxsize=1024)
def _target(url: bytes) -> _Target | None:
    """None if it is no URL."""
    try:
        parts = httptools.parse_url(url)
        path, query = unquote((parts.path or b"/").decode("ascii")), parts.query or b""
    except (httptools.HttpParserInvalidURLError, UnicodeDecodeError):
        return None
    match = _NAMED_WRITE.fullmatch(path)
    return (
        _Target(VALUES if match[2] == "values" else INCREMENTS, match[1], query)
        if match
        else _Target(path, None, query)
    )


def changes_nothing(request: Request) -> bool:
    """Whether its work may be given up halfway, and its reply replaced by a refusal."""
    return request.method in ("GET", "HEAD") or request.url.partition(b"?")[0] == b"/v1/median"


def is_probe(request: Request) -> bool:
    return request.url.partition(b"?")[0] in (b"/healthz", b"/readyz")


def error_reply(refusal: Refusal, request: Request | None) -> Reply:
    """In the form that the request's sender reads."""
    if request and request.url.partition(b"?")[0].decode("latin-1") in otlp.ROUTES:
        response = otlp.status_response(refusal, request.headers)
    else:
        response = problem_response(refusal)
    return response.status_code, response.raw_headers, bytes(response.body)


class Front:
    """Checks access, times and counts each request, and turns every failure into an error's reply."""

    def __init__(self, rest: ASGIApp, writes: WriteRoutes, access: Access, limits: Limits, tally: Tally) -> None:
        self._rest = rest
        self._handlers = writes.handlers
        self._access = access
        self._limits = limits
        self._tally = tally

    async def answer(self, request: Request) -> Reply:
        started, scope, status = perf_counter(), dict[str, object](), _CLIENT_LEFT
        target = (_target if len(request.url) < 2048 else _target.__wrapped__)(request.url)
        is_write = target is not None and target.route in self._handlers
        try:
            try:
                if target is None:
                    raise request.failure or not_http()
                reply = await (self._write(request, target) if is_write else self._delegate(request, target, scope))
            except Exception as error:
                reply = self._problem(error, target if is_write else None, request)
            status = reply[0]
            return reply
        finally:
            # The template and never the path, which would give each sketch's name a time series.
            route = target.route if target and is_write else getattr(scope.get("route"), "path", "unknown")
            self._tally.served(route, request.method, status, perf_counter() - started)

    async def _write(self, request: Request, target: _Target) -> Reply:
        route, name, query = target
        self._access.check(request.method, route, True, request.headers)
        if request.method != "POST":
            raise WrongMethod(["POST"])
        body = await read_body(request, self._limits.max_body_bytes)
        answer = await self._handlers[route]("" if name is None else check_name(name), query, request.headers, body)
        media = (b"content-type", otlp.reply_media(request.headers).encode()) if route in otlp.ROUTES else _JSON
        return 200, [media, (b"content-length", b"%d" % len(answer))], answer

    async def _delegate(self, request: Request, target: _Target, scope: Scope) -> Reply:
        """Let FastAPI answer. Its reply is held back until it returns, so that an error can replace it."""
        if request.failure:
            raise request.failure
        method = "GET" if request.method == "HEAD" else request.method
        self._access.check(method, target.route, False, request.headers)
        parse_query(target.query)
        scope.update(type="http", method=method, path=target.route, query_string=target.query, headers=request.fields)
        scope[IN_SCOPE] = request
        messages: list[Message] = []

        async def hold(message: Message) -> None:
            messages.append(message)

        await self._rest(scope, _nothing, hold)
        body = b"".join(part["body"] for part in messages[1:])
        if len(body) > SMALL_BYTES and changes_nothing(request) and not request.share.grow(len(body)):
            raise request.budget.refusal()
        return messages[0]["status"], messages[0]["headers"], body

    def _problem(self, error: Exception, write: _Target | None, request: Request) -> Reply:
        if not isinstance(error, Refusal):
            log.error("A request failed", exc_info=error)
            error = Refusal("internal", "the server failed; its log has the cause")
        if write is None:
            self._tally.refused(error)
        else:
            # Somebody without a token must not be able to fill the list of refusals with names.
            named = write.name and is_name(write.name) and error.status not in (401, 403)
            self._tally.refused(error.about(write.name) if named else error, 1, source_of(write.route))
        # Its frames hold the body, and are in a cycle with it that only a rare collection would free.
        error.__traceback__ = error.__context__ = None
        return error_reply(error, request)


async def _nothing() -> Message:
    """Routes read the body from the `Request`, and are cancelled when their client leaves."""
    return await asyncio.Future()
