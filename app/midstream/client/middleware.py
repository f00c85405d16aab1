"""Recording an ASGI application's latency."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from http import HTTPMethod
from time import perf_counter_ns
from typing import Any

from midstream.client.recorder import Recorder, log

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]

_METHODS = frozenset(method.value for method in HTTPMethod)


class LatencyMiddleware:
    """`app.add_middleware(LatencyMiddleware)`, for FastAPI or Starlette.

    It records the milliseconds until each response's last byte is sent, labelled with the route's template,
    the method and the status, and with any fixed `labels`. It flushes when the application shuts down.
    """

    def __init__(
        self,
        app: Callable[[Message, Receive, Send], Awaitable[None]],
        *,
        name: str = "http_request_ms",
        labels: Mapping[str, object] | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self._app = app
        self._name = name
        self._labels = dict(labels or {})
        self._recorder = recorder or Recorder()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._time(scope, receive, send)
            return

        async def flush_first(message: Message) -> None:
            # uvicorn ends by raising SIGTERM again, so nothing registered with `atexit` runs.
            ending = message["type"].startswith("lifespan.shutdown")
            if ending and not await asyncio.to_thread(self._recorder.flush, 5.0):
                log.warning("The application is stopping, and Midstream has not taken its latest latencies")
            await send(message)

        await self._app(scope, receive, flush_first)

    async def _time(self, scope: Message, receive: Receive, send: Send) -> None:
        started, root = perf_counter_ns(), scope.get("root_path", "")
        status, recorded = 500, False

        def record() -> None:
            nonlocal recorded
            recorded = True
            method = scope["method"] if scope["method"] in _METHODS else "other"
            labels = {**self._labels, "route": _template(scope, root), "method": method, "status": status}
            self._recorder.observe(self._name, (perf_counter_ns() - started) / 1e6, labels)

        async def watch(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
            await send(message)
            # Here and not on return, which waits for background tasks.
            if message["type"] == "http.response.body" and not message.get("more_body") and not recorded:
                record()

        try:
            await self._app(scope, receive, watch)
        finally:
            if not recorded:
                record()


def _template(scope: Message, root: str) -> str:
    """Never the path itself, which would make a series for each id and for each scanner's guess."""
    route: Any = scope.get("route")
    mounted = scope.get("root_path", "").removeprefix(root)
    if route is None and not mounted:
        return "unmatched"
    # Without a route of its own, the request went to a mounted application, such as static files.
    own = route.path if hasattr(route, "endpoint") else "/*"
    # Only the path says what prefixes lead to the route, so their parameters are put back by value.
    path = scope["path"].removeprefix(root)
    prefix = mounted if own == "/*" else _before(route, path)
    parameters = scope.get("path_params", {})
    names = {str(value).lower(): f"{{{name}}}" for name, value in parameters.items() if f"{{{name}" not in own}
    steps = [names.pop(step.lower(), step) for step in prefix.split("/")]
    # A parameter that is not a whole step, that was converted or that the route's own one hides cannot be put back.
    hidden = mounted and any(f"{{{name}" in own and f"{{{name}" in _mount_paths(scope) for name in parameters)
    return ("/*" if names or hidden else "/".join(steps)) + str(own)


def _before(route: Any, path: str) -> str:
    """The start of `path`, up to the part that the route's own pattern matches."""
    starts = [at for at, character in enumerate(path) if character == "/"] + [len(path)]
    return next((path[:at] for at in starts if route.path_regex.match(path[at:])), "")


def _mount_paths(scope: Message) -> str:
    routes = getattr(scope.get("router"), "routes", ())
    return " ".join(str(route.path) for route in routes if hasattr(route, "routes") and hasattr(route, "path"))
