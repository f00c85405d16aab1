"""Sending writes. Requests for one sketch that arrive together share one call."""

import asyncio
import itertools
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.model.writes import NO_TIME, Block
from midstream.stores.base import KEY_LIFETIME, Key, Outcome, key_conflict, key_limit
from midstream.stores.redis.calls import Calls, Handle
from midstream.stores.redis.entries import given_slots, split_by_page
from midstream.stores.redis.folding import Folder
from midstream.stores.redis.link import unavailable
from midstream.stores.redis.tickets import Tickets

# Writes to a page wait while its log's load is this far past where it should have been folded.
MOST_BACKLOG = 3 << 20

_LANES = 2
_CALL_BYTES = 1 << 20
# A byte of a ticket costs Redis as much as so many of values.
_TICKET_WORK = 16
# Longer than a claim lasts, so that a write outwaits a replica that died in mid-fold.
_BACKLOG_SECONDS = 4.0
_MOST_STALE = 20


class _Fields(Struct, omit_defaults=True):
    """Of one request."""

    # For each of its entries.
    pages: list[int]
    loads: list[int]
    # The indexes of the items that the cap on series turned away, and whether its key is to be remembered.
    rejected: list[int]
    remember: bool
    # Only if it has times or an age: each of its `given_slots`, with how many values or increments are for it.
    slots: list[tuple[int, int]] | None = None
    age: int = 0


class _Call(Struct):
    number: int
    requests: list[_Fields]
    max_keys: int
    key_lifetime: int
    most_backlog: int


class _Request(NamedTuple):
    handle: Handle
    fields: _Fields
    arguments: list[bytes]
    size: int
    reply: asyncio.Future[Any]


@dataclass(slots=True)
class _Queue:
    waiting: deque[_Request] = field(default_factory=deque)
    lanes: dict[int, asyncio.Task[None]] = field(default_factory=dict)


class Appender:
    """A *lane* sends a sketch's calls one after the other. Redis remembers the last call of each lane, so one whose
    reply is lost can be sent again, key or no key."""

    def __init__(self, calls: Calls, tickets: Tickets, folder: Folder, limits: Limits) -> None:
        self._calls = calls
        self._tickets = tickets
        self._folder = folder
        self._limits = limits
        self._sender = calls.entropy(8).hex()
        self._numbers = itertools.count(1)
        self._queues: dict[str, _Queue] = {}

    async def append(self, handle: Handle, block: Block, key: Key | None, remember_refusal: bool) -> Outcome:
        tickets = self._tickets.recall(block.name, block.labels)
        registered: dict[bytes, bytes] = {}
        for attempt in range(_MOST_STALE):
            if None in tickets:
                items = compress(zip(block.labels, tickets, strict=True), block.lengths)
                registered |= await self._tickets.register(handle, [own for own, ticket in items if ticket is None])
                tickets = [
                    ticket or registered.get(own, b"") for own, ticket in zip(block.labels, tickets, strict=True)
                ]
            reply, rejected = await self._store(handle, block, tickets, key, remember_refusal)  # type: ignore[arg-type]
            if reply[0] == b"stored":
                return Outcome(rejected, False, reply[1])
            if reply[0] != b"stale":
                break
            if not attempt:  # Only some were registered, and the room under the cap goes to all in their order.
                await self._tickets.release(handle, registered.values())
            tickets = [None] * len(tickets)
        await self._tickets.release(handle, registered.values())
        if reply[0] == b"duplicate":
            return Outcome(reply[1], True, reply[2])
        raise self._refusal(handle.name, reply[0])

    async def _store(
        self, handle: Handle, block: Block, tickets: list[bytes], key: Key | None, remember_refusal: bool
    ) -> tuple[Sequence[Any], list[int]]:
        """The script's outcome, and the indexes of the items that have values and no ticket."""
        items, rejected = len(tickets), []
        if b"" in tickets or 0 in block.lengths:
            rejected = [index for index in range(items) if block.lengths[index] and not tickets[index]]
            kept = [index for index in range(items) if block.lengths[index] and tickets[index]]
            block, tickets = block.take(kept), [tickets[index] for index in kept]
        slot_length = handle.config.window.slot if handle.config.window else 0
        entries = split_by_page(block, tickets, slot_length)
        fields = _Fields(entries.pages, entries.loads, rejected, remember_refusal or len(rejected) < items)
        if block.times or block.age:
            fields.slots, fields.age = _counts_by_slot(block, slot_length), block.age
        arguments = [key.digest + key.fingerprint if key else b"", entries.tickets, *entries.records]
        pause, waited = 0.002, 0.0
        while (reply := await self._enqueue(handle, fields, arguments))[0] == b"backlog":
            if waited > _BACKLOG_SECONDS or handle.name in self._folder.faults:
                break
            await asyncio.sleep(pause)
            pause, waited = min(2 * pause, 0.1), waited + pause
        return reply, rejected

    def _refusal(self, name: str, outcome: bytes) -> Refusal:
        if outcome == b"key_conflict":
            return key_conflict(name)
        if outcome == b"key_limit":
            return key_limit(name, self._limits.max_keys)
        if outcome == b"stale":
            return unavailable("the series kept expiring or being deleted during the write")
        return self._folder.faults.get(name) or unavailable("writes come faster than they are folded")

    def _enqueue(self, handle: Handle, fields: _Fields, arguments: list[bytes]) -> asyncio.Future[Any]:
        queue = self._queues.get(handle.name) or self._queues.setdefault(handle.name, _Queue())
        size = sum(map(len, arguments)) + _TICKET_WORK * len(arguments[1])
        request = _Request(handle, fields, arguments, size, asyncio.get_running_loop().create_future())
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
        handle, fields = requests[0].handle, [request.fields for request in requests]
        call = _Call(next(self._numbers), fields, self._limits.max_keys, KEY_LIFETIME, MOST_BACKLOG)
        arguments = [f"lane:{self._sender}:{lane}".encode(), msgspec.json.encode(call)]
        for request in requests:
            arguments += request.arguments
        replies, due = await self._calls.run("append", handle, arguments, durable=True)
        for request, reply in zip(requests, replies, strict=True):
            if not request.reply.done():
                request.reply.set_result(reply)
        self._folder.start(handle, due)


def _counts_by_slot(block: Block, slot_length: int) -> list[tuple[int, int]]:
    if not block.times:
        return [(NO_TIME, block.count)]
    counts = Counter[int]()
    for slot, length in zip(given_slots(block, slot_length), block.lengths, strict=True):
        counts[slot] += length
    return list(counts.items())
