"""Recording an ASGI application's latency."""

import asyncio
import signal
from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping
from contextlib import suppress
from time import perf_counter_ns
from types import FrameType
from typing import Any

from . import routes
from .latencies import CLIENT_LEFT, DEFAULT_NAME, Latencies
from .recorder import Recorder, flush_all

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]

_FLUSH_SECONDS = 5.0


class LatencyMiddleware:
    """`app.add_middleware(LatencyMiddleware)` for FastAPI or Starlette, or `LatencyMiddleware(application)` for Django.

    It records the milliseconds until each response's last byte is sent, labelled with the route's template,
    the method and the status, and with any fixed `labels`. It leaves out the paths in `exclude`, where `*` is
    any text. It flushes when the application shuts down.
    """

    def __init__(
        self,
        app: Callable[[Message, Receive, Send], Awaitable[None]],
        *,
        name: str = DEFAULT_NAME,
        labels: Mapping[str, object] | None = None,
        recorder: Recorder | None = None,
        exclude: str | Iterable[str] = (),
    ) -> None:
        self._app = app
        self._router = routes.starlette_router(app)
        self._latencies = Latencies(name, labels, recorder, exclude)
        self._shutdown = _Shutdown()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, self._shutdown.watching_lifespan(send))
        elif scope["type"] != "http":
            await self._app(scope, receive, send)
        else:
            with self._shutdown:
                if self._latencies.excludes(routes.below(scope.get("root_path", ""), scope["path"])):
                    await self._app(scope, receive, send)
                else:
                    await self._time(scope, receive, send)

    async def _time(self, scope: Message, receive: Receive, send: Send) -> None:
        started, root, app = perf_counter_ns(), scope.get("root_path", ""), scope.get("app")
        status, responding, recorded = 500, False, False

        def record() -> None:
            nonlocal recorded
            ended, route, recorded = perf_counter_ns(), None, True
            with suppress(Exception):  # Whatever a framework does, the request must not fail for it.
                if router := self._router or routes.starlette_router(app) or scope.get("router"):
                    route = routes.starlette_template(router, scope, root)
                else:
                    route = routes.django_template(routes.below(root, scope["path"]))
            self._latencies.record(started, ended, route, scope["method"], status)

        async def listen() -> Message:
            nonlocal status
            message = await receive()
            if message["type"] == "http.disconnect" and not responding:
                status = CLIENT_LEFT
            return message

        async def watch(message: Message) -> None:
            nonlocal status, responding
            if message["type"] == "http.response.start":
                status, responding = status if status == CLIENT_LEFT else message["status"], True
            await send(message)
            # Here and not on return, which waits for background tasks.
            if message["type"] == "http.response.body" and not message.get("more_body") and not recorded:
                record()

        try:
            await self._app(scope, listen, watch)
        finally:
            if not recorded:
                record()


class _Shutdown:
    """Flushes before the server ends. uvicorn ends by raising SIGTERM again, so nothing registered with `atexit` runs.

    The lifespan says when. Without one, it is when SIGTERM has come and no request is inside a `with` on this.
    """

    def __init__(self) -> None:
        self._watching = self._stopping = False
        self._requests = 0

    def watching_lifespan(self, send: Send) -> Send:
        async def flush_first(message: Message) -> None:
            if message["type"] == "lifespan.startup.complete":
                self._watching = True
            elif message["type"].startswith("lifespan.shutdown"):
                await asyncio.to_thread(flush_all, _FLUSH_SECONDS)
            await send(message)

        return flush_first

    def __enter__(self) -> None:
        self._requests += 1
        if not self._watching:
            self._watching = True
            with suppress(RuntimeError, ValueError):  # Not asyncio, or not the main thread.
                self._watch_sigterm(asyncio.get_running_loop())

    def __exit__(self, *_: object) -> None:
        self._requests -= 1
        self._flush_if_due()

    def _watch_sigterm(self, loop: asyncio.AbstractEventLoop) -> None:
        servers_own = signal.getsignal(signal.SIGTERM)
        if not callable(servers_own):
            return

        def handle(number: int, frame: FrameType | None) -> None:
            self._stopping = True
            # Not from here, which may be in the middle of recording.
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._flush_if_due)
            servers_own(number, frame)

        signal.signal(signal.SIGTERM, handle)

    def _flush_if_due(self) -> None:
        # This blocks the loop, since the server would wait for nothing else. After one failure it is not tried again.
        if self._stopping and not self._requests:
            self._stopping = flush_all(_FLUSH_SECONDS)
