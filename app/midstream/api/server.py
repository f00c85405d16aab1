"""One replica's life: listen, open the store, serve, and stop cleanly."""

import asyncio
import logging
import socket
from contextlib import AsyncExitStack

import uvicorn

from midstream.api.app import build_app
from midstream.api.protocol import BoundedHeaders
from midstream.api.service_metrics import Tally
from midstream.api.settings import Settings
from midstream.model.errors import StartError
from midstream.service.upkeep import keep_up
from midstream.stores.base import Store

log = logging.getLogger(__name__)

_DRAIN_SECONDS = 5
# Longer than the 60 seconds of most proxies, so that they close an idle connection and never write to a closed one.
_IDLE_SECONDS = 75


class Server:
    """The port is taken on construction, so that a second server fails before it touches the store."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._store = store
        self._tally = Tally(store)
        self._socket = _listen(settings.host, settings.port)
        host, port = self._socket.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        self._uvicorn = uvicorn.Server(
            uvicorn.Config(
                build_app(settings, store, self._tally),
                interface="asgi3",
                http=BoundedHeaders,
                lifespan="off",
                ws="none",
                log_config=None,
                access_log=settings.access_log,
                proxy_headers=False,
                server_header=False,
                timeout_keep_alive=_IDLE_SECONDS,
                timeout_graceful_shutdown=_DRAIN_SECONDS,
            )
        )

    def run(self) -> None:
        with asyncio.Runner(loop_factory=self._uvicorn.config.get_loop_factory()) as runner:
            runner.run(self.serve())

    def stop(self) -> None:
        """Finish the requests under way, and then close the store. Any thread may call this."""
        self._uvicorn.should_exit = True

    async def serve(self) -> None:
        async with AsyncExitStack() as stack:
            stack.enter_context(self._socket)
            await self._store.open()
            stack.push_async_callback(self._store.close)
            stack.push_async_callback(_cancel, asyncio.create_task(keep_up(self._store, self._tally.store_errors)))
            log.info("Listening on %s", self.url)
            await self._uvicorn.serve([self._socket])
        log.info("Stopped")


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        # With the protocol named, asyncio knows to turn off Nagle's algorithm on each connection.
        listener = socket.create_server(address[:2], family=family, backlog=2048)
        return socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP, listener.detach())
    except (OSError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise StartError(f"cannot listen on {host}:{port}: {reason}; choose another --host or --port") from None
