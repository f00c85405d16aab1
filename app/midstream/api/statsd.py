"""Storing StatsD lines, from a request or from UDP."""

import asyncio
import hashlib
import logging
import random
import socket
from collections import deque

from midstream.api.service_metrics import Tally
from midstream.formats.statsd import parse_statsd
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.service.writing import Rejection, Report, Writer

log = logging.getLogger(__name__)

# As much as is parsed on the event loop in one go: a few milliseconds' worth.
_PIECE_BYTES = 1 << 16
_WAITING_BYTES = 16 << 20
_GATHER_SECONDS = 0.01


class Statsd:
    def __init__(self, writer: Writer, limits: Limits, tally: Tally) -> None:
        self._writer = writer
        self._limits = limits
        self._tally = tally
        self._coins = random.Random()

    async def store(self, body: bytes, key: str | None) -> Report:
        """The report's positions are those of lines. It lists the first `max_items` rejected, and all are counted."""
        # A repeat must round its sample rates as the first try did, or it would be other content under the key.
        coins = random.Random(hashlib.sha256(key.encode() + body).digest()) if key else self._coins
        if len(body) > 2 * _PIECE_BYTES:
            parsed = await asyncio.to_thread(parse_statsd, body, self._limits, coins)
            if len(parsed.groups) > self._limits.max_items:
                raise Refusal("too_large", f"the lines are for more than {self._limits.max_items:,} series; split them")
        else:
            parsed = parse_statsd(body, self._limits, coins)
        groups = parsed.groups
        counts = [len(group.numbers) for group in groups]
        report = await self._writer.ingest_each([group.item() for group in groups], counts, key)
        for code, count in parsed.bad_counts.items():
            self._tally.refused(Refusal(code, "bad StatsD lines"), count)
        for position, refusal in report.rejected:
            self._tally.refused(refusal, len(groups[position].lines))
            parsed.bad += [(line, refusal) for line in groups[position].lines]
        self._tally.accepted += report.stored
        first = sorted(parsed.bad, key=lambda bad: bad[0])[: self._limits.max_items]
        report.rejected = [Rejection(line, refusal.within(f"line {line + 1}: ")) for line, refusal in first]
        return report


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
            piece, goal = [], self._waiting_bytes - _PIECE_BYTES // 2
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
