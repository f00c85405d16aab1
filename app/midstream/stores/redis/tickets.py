"""The tickets by which Redis knows series, and which a replica remembers so that a write need not send labels."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Literal

from midstream.model.errors import Refusal
from midstream.model.label_policy import OVERFLOW
from midstream.stores.redis.calls import Calls, Handle

_MOST_BYTES = 32 << 20
_OVERHEAD = 200
_A_CALL = 200
_CALL_BYTES = 1 << 18


class Tickets:
    """Redis checks each ticket as it is used, so one that is out of date costs a second try and does no harm."""

    def __init__(self, calls: Calls, max_series: int) -> None:
        self._calls = calls
        self._max_series = max_series
        # By the sketch's name, and then by the series' encoded labels.
        self._known: dict[str, dict[bytes, bytes]] = {}
        self._room = _MOST_BYTES

    def recall(self, name: str, labels: Iterable[bytes]) -> list[bytes | None]:
        return list(map(self._known.get(name, {}).get, labels))

    async def register(self, handle: Handle, labels: Iterable[bytes]) -> dict[bytes, bytes]:
        """Ask Redis for each. Where the cap on series allows no more, the ticket is empty or the overflow series'."""
        waiting, found = list(dict.fromkeys(labels)), dict[bytes, bytes]()
        if not waiting:
            return found
        overflow = OVERFLOW if handle.config.labels.overflow else b""
        while some := waiting[len(found) : len(found) + _A_CALL]:
            del some[1 + bisect_left(list(accumulate(map(len, some))), _CALL_BYTES) :]
            tickets, in_their_place = await self._calls.run("register", handle, [self._max_series, overflow, *some])
            self._remember(handle.name, zip(some, tickets, strict=False))
            found.update(zip(some, [ticket or in_their_place for ticket in tickets], strict=False))
        return found

    def _remember(self, name: str, tickets: Iterable[tuple[bytes, bytes]]) -> None:
        """That there was no room is not remembered, since there may be some by the next write."""
        if self._room < 0:
            self._known, self._room = {}, _MOST_BYTES
        known = self._known.setdefault(name, {})
        for labels, ticket in tickets:
            if ticket:
                known[labels] = ticket
                self._room -= len(labels) + _OVERHEAD
            else:
                known.pop(labels, None)

    async def release(self, handle: Handle, tickets: Iterable[bytes]) -> None:
        """Give back the places under the cap that a refused write took. If this fails, a sweep does it later."""
        with suppress(Refusal):
            await self.drop(handle, list(set(filter(None, tickets))), "unwritten")

    async def drop(self, handle: Handle, tickets: Sequence[bytes | str], which: Literal["all", "unwritten"]) -> None:
        done = 0
        while some := tickets[done : done + _A_CALL]:
            done += await self._calls.run("drop", handle, [which, *some], durable=which == "all")
