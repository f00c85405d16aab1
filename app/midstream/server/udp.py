"""Taking StatsD datagrams."""

import asyncio
import logging
import socket
import struct
import sys
from collections import deque
from contextlib import suppress

from midstream.api.parsing import SHORT_BYTES
from midstream.api.routes.statsd import Statsd
from midstream.exposition.service import Tally
from midstream.model.errors import Refusal
from midstream.model.limits import Limits

log = logging.getLogger(__name__)

_WAITING_BYTES = 16 << 20
_GATHER_SECONDS = 0.01
# Linux's option for a socket's counters, of which the ninth is its drops.
_SO_MEMINFO, _DROPS = 55, struct.Struct("32xI")
_DROPPED = Refusal(
    "udp_dropped",
    "the kernel dropped datagrams, because the socket's buffer was full; this counts datagrams and not lines. "
    "Raise the sysctl net.core.rmem_max to 4194304, pack more lines in each, or send them by HTTP",
)


class UdpListener(asyncio.DatagramProtocol):
    """Gathers datagrams for a moment, so that many lines share a write. What cannot be stored is counted."""

    def __init__(self, statsd: Statsd, limits: Limits, tally: Tally) -> None:
        self._statsd = statsd
        self._tally = tally
        # A value takes more than a byte, so datagrams are never refused for their number.
        self._piece_bytes = min(SHORT_BYTES // 4, limits.max_values)
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = self._kernel_drops = 0
        self._draining: asyncio.Task[None] | None = None

    async def open(self, listener: socket.socket) -> None:
        self._socket = listener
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
            piece: list[bytes] = []
            least_left = self._waiting_bytes - self._piece_bytes
            while self._waiting and (not piece or self._waiting_bytes - len(self._waiting[0]) >= least_left):
                piece.append(self._waiting.popleft())
                self._waiting_bytes -= len(piece[-1])
            try:
                await self._statsd.store(body := b"\n".join(piece), None)
            except Refusal as refusal:
                self._drop(body, refusal)
            except Exception:
                log.exception("StatsD lines were lost")
            self._count_kernel_drops()
            await asyncio.sleep(0)
        self._draining = None

    def _drop(self, lines: bytes, refusal: Refusal) -> None:
        self._tally.refused(refusal, sum(1 for line in lines.split(b"\n") if line.strip()), "statsd")

    def _count_kernel_drops(self) -> None:
        """The kernel drops datagrams only while some wait in the socket, so a look after each batch sees them all."""
        if sys.platform != "linux":
            return
        with suppress(OSError, struct.error):
            (total,) = _DROPS.unpack(self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size))
            if new := (total - self._kernel_drops) % 2**32:
                self._kernel_drops = total
                self._tally.refused(_DROPPED, new, "statsd")
