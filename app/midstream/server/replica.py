"""One replica's life: listen, open the store, serve, and stop cleanly."""

import asyncio
import ipaddress
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress
from functools import partial

import uvicorn

from midstream.api.access import Access
from midstream.api.app import build_app
from midstream.api.routes.writes import WriteRoutes
from midstream.exposition.service import Tally
from midstream.model.rules import NO_RULES
from midstream.server.accepting import AcceptingServer, cancel
from midstream.server.admission import Admission
from midstream.server.connection import Connection
from midstream.server.rules_file import read_rules
from midstream.server.settings import Settings
from midstream.server.sockets import listen, listen_udp
from midstream.server.udp import UdpListener
from midstream.service.upkeep import keep_up
from midstream.service.writing import Writer
from midstream.stores.base import Store

log = logging.getLogger(__name__)

_THREADS = 4
_DRAIN_SECONDS = 5


class Server:
    """The port is taken on construction, so that a second server fails before it touches the store."""

    def __init__(self, settings: Settings, store: Store) -> None:
        rules = read_rules(settings.rules, settings.limits) if settings.rules else NO_RULES
        self._store, self._limits = store, settings.limits
        self._tally = Tally(store)
        self._socket = listen(settings.host, settings.port)
        self._udp_socket = listen_udp(self._socket, settings.statsd_port) if settings.statsd_port else None
        host, port = self._socket.getsockname()[:2]
        if not ipaddress.ip_address(host).is_loopback:
            if not settings.tokens:
                log.warning("Anybody who can reach %s can read, write and delete: no MIDSTREAM_*_TOKEN is set", host)
            elif settings.statsd_port:
                log.warning("Anybody who can reach %s can write through StatsD: UDP carries no token", host)
        writer = Writer(store, settings.limits, None if settings.no_auto_create else rules)
        self._writes = WriteRoutes(writer, settings.limits, rules, self._tally, settings.otlp_attributes)
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        front = build_app(store, self._writes, Access(settings.tokens), settings.limits, self._tally)
        self._admission = Admission(settings, self._tally)
        # uvicorn takes signals, keeps the date and drains at the end. Connections hand their requests to `front`.
        self._uvicorn = AcceptingServer(
            uvicorn.Config(
                front.answer,
                interface="asgi3",
                lifespan="off",
                ws="none",
                log_config=None,
                proxy_headers=False,
                server_header=False,
                timeout_graceful_shutdown=_DRAIN_SECONDS,
            ),
            self._socket,
            partial(Connection, front, self._admission, settings.access_log),
            self._admission.room,
        )

    def run(self) -> None:
        with asyncio.Runner(loop_factory=self._uvicorn.config.get_loop_factory()) as runner:
            runner.run(self.serve())

    def stop(self) -> None:
        """Finish the requests under way, and then close the store. Any thread may call this."""
        self._uvicorn.should_exit = True

    async def serve(self) -> None:
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS, initializer=_yield_to_writes))
        async with AsyncExitStack() as stack:
            stack.enter_context(self._socket)
            await self._store.open()
            stack.push_async_callback(self._store.close)
            stack.push_async_callback(cancel, asyncio.create_task(keep_up(self._store, self._tally.store_errors)))
            stack.push_async_callback(cancel, asyncio.create_task(self._admission.watch()))
            if self._udp_socket:
                udp = UdpListener(self._writes.statsd, self._limits, self._tally)
                await udp.open(self._udp_socket)
                stack.push_async_callback(udp.close)
                log.info("Taking StatsD on UDP port %d", self._udp_socket.getsockname()[1])
            log.info("Listening on %s", self.url)
            await self._uvicorn.serve()
        log.info("Stopped")


def _yield_to_writes() -> None:
    """On a busy core, lets the event loop run ahead of this thread. Only Linux has a priority for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(5)
