"""Sending writes. Requests for one sketch that arrive together share one call."""

import asyncio
import itertools
import struct
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from midstream.model.errors import Refusal
from midstream.model.labels import encode_labels
from midstream.model.limits import Limits
from midstream.model.writes import Write, is_empty
from midstream.sketches.batch import Batch
from midstream.stores.base import KEY_LIFETIME, Key, Outcome, key_conflict, key_limit
from midstream.stores.redis.calls import Calls, Handle
from midstream.stores.redis.cells import encode_entry
from midstream.stores.redis.folding import Folder
from midstream.stores.redis.link import unavailable

# A tail's load is its bytes plus a cost for each entry, which for a counter is a replay with its own coins.
FOLD_AT = 64 * 1024
REFUSE_AT = 64 * FOLD_AT
_ENTRY_COST = {"quantile": 256, "counter": 4096}

_LANES = 2
_CALL_BYTES = 1 << 20
# Longer than a claim lasts, so that a write outwaits a replica that died in mid-fold.
_BACKLOG_SECONDS = 4.0
_NO_TOTALS = struct.pack("<dd", 0, 0)

_encoded_labels = lru_cache(maxsize=4096)(encode_labels)


class _Request(NamedTuple):
    handle: Handle
    arguments: list[bytes]
    size: int
    reply: asyncio.Future[Any]


@dataclass(slots=True)
class _Queue:
    waiting: deque[_Request] = field(default_factory=deque)
    lanes: dict[int, asyncio.Task[None]] = field(default_factory=dict)


class Appender:
    """Redis remembers the last call of each lane, so a call whose reply is lost can be sent again, key or no key."""

    def __init__(self, calls: Calls, folder: Folder, limits: Limits) -> None:
        self._calls = calls
        self._folder = folder
        self._limits = limits
        self._sender = calls.entropy(8).hex()
        self._numbers = itertools.count(1)
        self._queues: dict[str, _Queue] = {}

    async def append(self, handle: Handle, writes: Sequence[Write], key: Key | None, remember_refusal: bool) -> Outcome:
        arguments = [key.digest + key.fingerprint if key else b"", struct.pack("<BI", remember_refusal, len(writes))]
        for labels, payload in writes:
            totals = struct.pack("<dd", payload.count, payload.total) if isinstance(payload, Batch) else _NO_TOTALS
            entry = b"" if is_empty(payload) else encode_entry(payload, self._calls.entropy)
            arguments += (_encoded_labels(labels), totals, entry)
        pause, waited = 0.002, 0.0
        while (reply := await self._enqueue(handle, arguments))[0] == b"backlog":
            if waited > _BACKLOG_SECONDS or handle.name in self._folder.faults:
                raise self._folder.faults.get(handle.name) or unavailable("writes come faster than they are folded")
            await asyncio.sleep(pause)
            pause, waited = min(2 * pause, 0.1), waited + pause
        if reply[0] == b"key_conflict":
            raise key_conflict(handle.name)
        if reply[0] == b"key_limit":
            raise key_limit(handle.name, self._limits.max_keys)
        return Outcome(reply[1], reply[0] == b"duplicate")

    def _enqueue(self, handle: Handle, arguments: list[bytes]) -> asyncio.Future[Any]:
        queue = self._queues.get(handle.name) or self._queues.setdefault(handle.name, _Queue())
        request = _Request(handle, arguments, sum(map(len, arguments)), asyncio.get_running_loop().create_future())
        # If others wait already, a lane is about to take them, or none is free.
        if not queue.waiting and len(queue.lanes) < _LANES:
            lane = next(lane for lane in range(_LANES) if lane not in queue.lanes)
            queue.lanes[lane] = asyncio.create_task(self._drain(handle.name, queue, lane))
        queue.waiting.append(request)
        return request.reply

    async def _drain(self, name: str, queue: _Queue, lane: int) -> None:
        waiting = queue.waiting
        try:
            while waiting:
                requests = [waiting.popleft()]
                size = requests[0].size
                while waiting and waiting[0].handle is requests[0].handle and size < _CALL_BYTES:
                    requests.append(waiting.popleft())
                    size += requests[-1].size
                try:
                    await self._send(requests, lane)
                except Exception as error:
                    if isinstance(error, Refusal) and error.code == "store_unavailable":
                        requests += waiting  # Or each would wait out a timeout of its own.
                        waiting.clear()
                    for request in requests:
                        if not request.reply.done():
                            request.reply.set_exception(error)
        finally:
            del queue.lanes[lane]
            if not queue.lanes:
                del self._queues[name]

    async def _send(self, requests: list[_Request], lane: int) -> None:
        handle, limits = requests[0].handle, self._limits
        numbers = (
            limits.max_series,
            limits.max_keys,
            KEY_LIFETIME,
            FOLD_AT,
            _ENTRY_COST[handle.config.kind],
            REFUSE_AT,
        )
        arguments = [f"lane:{self._sender}:{lane}".encode(), struct.pack("<7d", next(self._numbers), *numbers)]
        for request in requests:
            arguments += request.arguments
        replies, jobs = await self._calls.run("append", handle, arguments, durable=True)
        for request, reply in zip(requests, replies, strict=True):
            if not request.reply.done():
                request.reply.set_result(reply)
        if jobs:
            self._folder.start(handle, jobs)
