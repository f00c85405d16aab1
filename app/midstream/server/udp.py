"""Taking StatsD datagrams."""

import asyncio
import logging
import socket
from collections import deque

from midstream.api.parsing import SHORT_BYTES
from midstream.api.routes.statsd import Statsd
from midstream.exposition.service import Tally
from midstream.model.errors import Refusal

log = logging.getLogger(__name__)

_WAITING_BYTES = 16 << 20
_GATHER_SECONDS = 0.01


class UdpListener(asyncio.DatagramProtocol):
    """Gathers datagrams for a moment, so that many lines share a write. What cannot be stored is counted."""

    def __init__(self, statsd: Statsd, tally: Tally) -> None:
        self._statsd = statsd
        self._tally = tally
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._draining: asyncio.Task[None] | None = None

    async def open(self, listener: socket.socket) -> None:
        self._transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=listener)

    async def close(self) -> None:
        self._transport.close()
        if self._draining:
            await asyncio.wait([self._draining], timeout=5)

    def datagram_received(self, data: bytes, addr: object) -> None:
        if self._waiting_bytes > _WAITING_BYTES:
            self._drop(data, Refusal("udp_limit", "StatsD datagrams come faster than they can be stored"))
        elif data:
            self._waiting.append(data)
            self._waiting_bytes += len(data)
            self._draining = self._draining or asyncio.create_task(self._drain())

    async def _drain(self) -> None:
        await asyncio.sleep(_GATHER_SECONDS)
        while self._waiting:
            piece, goal = [], self._waiting_bytes - SHORT_BYTES // 4
            while self._waiting and self._waiting_bytes > goal:
                piece.append(self._waiting.popleft())
                self._waiting_bytes -= len(piece[-1])
            try:
                await self._statsd.store(body := b"\n".join(piece), None)
            except Refusal as refusal:
                self._drop(body, refusal)
            except Exception:
                log.exception("StatsD lines were lost")
            await asyncio.sleep(0)
        self._draining = None

    def _drop(self, lines: bytes, refusal: Refusal) -> None:
        self._tally.refused(refusal, sum(1 for line in lines.split(b"\n") if line.strip()))
