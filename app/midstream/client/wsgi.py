"""Recording a WSGI application's latency."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from time import perf_counter_ns
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from . import routes
from .latencies import CLIENT_LEFT, DEFAULT_NAME, Latencies
from .recorder import Recorder

_FIND_ROUTE = "midstream.find_route"


class WSGILatencyMiddleware:
    """`LatencyMiddleware` for WSGI: it wraps Flask's `app.wsgi_app`, or Django's `get_wsgi_application()`."""

    def __init__(
        self,
        app: WSGIApplication,
        *,
        name: str = DEFAULT_NAME,
        labels: Mapping[str, object] | None = None,
        recorder: Recorder | None = None,
        exclude: str | Iterable[str] = (),
    ) -> None:
        self._app = app
        self._latencies = Latencies(name, labels, recorder, exclude)
        if flask := sys.modules.get("flask"):
            with suppress(RuntimeError):  # Flask before 2.3 has signals only if blinker is installed.
                flask.got_request_exception.connect(_before_flask_raises)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        # WSGI gives the path's bytes as Latin-1.
        path = environ.get("PATH_INFO", "").encode("latin-1", "replace").decode(errors="replace")
        if self._latencies.excludes(path):
            return self._app(environ, start_response)
        request = _Request(self._latencies, environ, path, start_response)
        try:
            body = self._app(environ, request.start_response)
        except BaseException:
            request.record(failed=True)
            raise
        # A server sends a file by a faster way only if it gets its own wrapper back. uWSGI's is the file itself.
        if type(body) is environ.get("wsgi.file_wrapper") or hasattr(body, "fileno"):
            request.record()
            return body
        return _Body(body, request)


def _before_flask_raises(_app: object, **_: object) -> None:
    """If Flask passes an exception on, it starts no response, and it has forgotten the route when that arrives."""
    if find_route := sys.modules["flask"].request.environ.get(_FIND_ROUTE):
        find_route()


class _Request:
    """One request, from its arrival until it is recorded."""

    def __init__(self, latencies: Latencies, environ: WSGIEnvironment, path: str, respond: StartResponse) -> None:
        self._started = perf_counter_ns()
        self._latencies, self._path, self._respond = latencies, path, respond
        self._method: str = environ["REQUEST_METHOD"]
        self._route: str | None = None
        self._status = 500
        self._recorded = False
        self._upload = _Upload.put_in(environ)
        # Whether the status has gone out, which it does with the body's first bytes.
        self.responding = False
        environ[_FIND_ROUTE] = self._find_route

    def start_response(self, status: str, *rest: Any, **named: Any) -> Callable[[bytes], object]:
        write = self._respond(status, *rest, **named)
        with suppress(ValueError):
            self._status = int(status[:3])
        self._find_route()
        return write

    def record(self, failed: bool = False) -> None:
        if self._recorded:
            return
        self._recorded = True
        status = 500 if failed and not self.responding else self._status
        if self._upload and self._upload.cut_short:
            status = CLIENT_LEFT
        self._latencies.record(self._started, perf_counter_ns(), self._route, self._method, status)

    def _find_route(self) -> None:
        """Call it while the framework is handling the request."""
        with suppress(Exception):  # Whatever a framework does, the request must not fail for it.
            self._route = self._route or routes.flask_template() or routes.django_template(self._path)


class _Body:
    """A response, which is recorded when it ends or when the server gives up on it."""

    def __init__(self, body: Iterable[bytes], request: _Request) -> None:
        self._body, self._request = body, request

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._body:
                if chunk:
                    self._request.responding = True
                yield chunk
        except Exception:
            self._request.record(failed=True)
            raise
        # Here and not on `close`, which runs the application's clean-up.
        self._request.record()

    def close(self) -> None:
        self._request.record()
        if close := getattr(self._body, "close", None):
            close()


class _Upload:
    """A request's body. WSGI has no word for a client that hangs up: reading fails, or ends too soon."""

    def __init__(self, stream: Any, length: int) -> None:
        self._stream, self._left = stream, length
        self.cut_short = False

    @classmethod
    def put_in(cls, environ: WSGIEnvironment) -> "_Upload | None":
        """In place of the request's own stream, if it has a body."""
        text = str(environ.get("CONTENT_LENGTH", ""))
        length = int(text) if text.isdecimal() and len(text) < 20 else 0
        if not length and "HTTP_TRANSFER_ENCODING" not in environ:
            return None
        environ["wsgi.input"] = upload = cls(environ["wsgi.input"], length)
        return upload

    def read(self, *size: int | None) -> bytes:
        return self._take(self._stream.read, size)

    def readline(self, *size: int | None) -> bytes:
        return self._take(self._stream.readline, size, b"\n")

    def readlines(self, _hint: int = -1) -> list[bytes]:
        return list(self)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.readline, b"")

    def __getattr__(self, name: str) -> Any:
        # Werkzeug would prefer `readinto`, and those bytes would not be counted.
        if name == "readinto" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stream, name)

    def _take(self, read: Callable[..., bytes], size: tuple[int | None, ...], ends: bytes | None = None) -> bytes:
        try:
            data = read(*size)
        except OSError:
            self.cut_short = True
            raise
        self._left -= len(data)
        whole = (len(data),) == size or bool(ends and data.endswith(ends))
        self.cut_short = self._left > 0 and (self.cut_short or not whole)
        return data
