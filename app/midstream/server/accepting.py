"""Taking new connections off the listening socket.

uvloop takes one in each turn of the event loop. While turns are long, a probe would wait seconds behind a crowd.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

import uvicorn

_PAUSE_SECONDS = 0.05


async def cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


class AcceptingServer(uvicorn.Server):
    """`at_once` says how many connections may be taken together."""

    def __init__(
        self,
        config: uvicorn.Config,
        listener: socket.socket,
        connection: Callable[..., asyncio.Protocol],
        at_once: Callable[[], int],
    ) -> None:
        super().__init__(config)
        self._listener = listener
        self._connection = lambda: connection(self.server_state)
        self._at_once = at_once

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        self._listener.setblocking(False)
        self._accepting = asyncio.create_task(self._accept())

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await cancel(self._accepting)
        await super().shutdown([self._listener])

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            taken = []
            try:
                taken.append((await loop.sock_accept(self._listener))[0])
                with suppress(BlockingIOError):
                    for _ in range(self._at_once() - 1):
                        taken.append(self._listener.accept()[0])
            except OSError:  # There are no more files for now, or the client has already left.
                await asyncio.sleep(_PAUSE_SECONDS)
            await asyncio.gather(*map(self._open, taken))

    async def _open(self, accepted: socket.socket) -> None:
        try:
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(self._connection, accepted)
        except OSError:
            accepted.close()
