"""What a client may take of the process: a connection, time, and bytes in flight."""

import asyncio
import logging
import resource
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from midstream.api.budget import Budget
from midstream.exposition.service import Tally
from midstream.model.durations import parse_duration
from midstream.model.errors import Refusal
from midstream.server.settings import Settings

log = logging.getLogger(__name__)

# Longer than the 60 seconds of most proxies, so that they close an idle connection and never write to a closed one.
_IDLE_SECONDS = 75
# A body or a reply that moves slower than this, in bytes a second, is stalling.
_SLOWEST = 1024
# Open files that are kept for Redis, the snapshot and the connections past the cap.
_OTHER_FILES = 200
# So many are let in past the cap, to be answered if they are probes and told to retry if not.
_MOST_SURPLUS = 32
# At the cap. These are among the other files for a moment.
_ACCEPTED_AT_ONCE = 96
_ORDERED_AT_ONCE = 256


class Wait(Enum):
    """What a connection waits for from its client, in the order in which they give way at the cap."""

    HEAD = 0
    IDLE = 1
    BODY = 2
    REPLY = 3


class Client(Protocol):
    """A connection, as far as admission cares."""

    # How many requests it has begun.
    requests: int

    def waiting_for(self) -> Wait | None:
        """None while the server is at work for it."""

    def moved(self) -> int:
        """How many bytes have come and gone."""

    def dismiss(self, refusal: Refusal | None) -> None:
        """Close it, and tell the client why if it is in mid-request."""


@dataclass(slots=True)
class _Watch:
    """A connection as the last round found it."""

    wait: Wait | None = Wait.HEAD
    requests: int = 0
    moved: int = 0
    stalled: float = 0


class Admission:
    """Looks at every connection in rounds, so that a request itself pays for no timer."""

    def __init__(self, settings: Settings, tally: Tally) -> None:
        self.budget = Budget(settings.limits.max_inflight_bytes)
        self._tally = tally
        self._patience = {
            Wait.HEAD: parse_duration(settings.head_timeout, "--head-timeout") / 1000,
            Wait.IDLE: _IDLE_SECONDS,
            Wait.BODY: parse_duration(settings.body_timeout, "--body-timeout") / 1000,
            Wait.REPLY: parse_duration(settings.reply_timeout, "--reply-timeout") / 1000,
        }
        self._round = min(1.0, *(seconds / 4 for seconds in self._patience.values()))
        self._most = _most_connections(settings.limits.max_connections)
        self._watched: dict[Client, _Watch] = {}
        self._next_to_go: list[tuple[tuple[float, float], Client]] = []
        tally.connections = lambda: len(self._watched)
        tally.inflight_bytes = lambda: self.budget.small + self.budget.large

    def room(self) -> int:
        """How many connections may be accepted before any of them has entered."""
        return max(self._most - len(self._watched), _ACCEPTED_AT_ONCE)

    def enter(self, client: Client) -> Refusal | None:
        """Gives what all its requests but probes are to be refused with, if there is no room for it."""
        refusal = None
        if len(self._watched) >= self._most:
            refusal = Refusal(
                "connection_limit", f"all {self._most:,} connections are in use (--max-connections); retry"
            )
            if (other := self._least_needed()) is not None:
                self._dismiss(other, refusal)
                refusal = None
        self._watched[client] = _Watch()
        if len(self._watched) > self._most + _MOST_SURPLUS:
            self._dismiss(client, refusal)
        return refusal

    def leave(self, client: Client) -> None:
        self._watched.pop(client, None)

    async def watch(self) -> None:
        """Runs until it is cancelled. It counts rounds and not time, since a stall of our own is no client's fault."""
        while True:
            await asyncio.sleep(self._round)
            self._next_to_go.clear()
            for client, watch in list(self._watched.items()):
                wait, moved = client.waiting_for(), client.moved()
                if (wait, client.requests) != (watch.wait, watch.requests):
                    watch.stalled = 0
                else:
                    earned = (moved - watch.moved) / _SLOWEST if wait in (Wait.BODY, Wait.REPLY) else 0
                    watch.stalled = max(0, watch.stalled + self._round - earned)
                watch.wait, watch.requests, watch.moved = wait, client.requests, moved
                if wait and watch.stalled >= self._patience[wait]:
                    self._dismiss(client, _timeout(wait, self._patience[wait]))

    def _least_needed(self) -> Client | None:
        """They are put in order once for many newcomers, and each is looked at again as its turn comes."""
        for _ in range(2):
            while self._next_to_go:
                rank, client = self._next_to_go.pop()
                if client in self._watched and self._rank(client) == rank:
                    return client
            ranked = [(own, client) for client in self._watched if (own := self._rank(client))]
            self._next_to_go = sorted(ranked, key=lambda one: one[0])[_ORDERED_AT_ONCE - 1 :: -1]
        return None

    def _rank(self, client: Client) -> tuple[float, float] | None:
        """First the oldest that has said nothing, then the longest idle, then the longest stalled."""
        watch, wait = self._watched[client], client.waiting_for()
        stalled = watch.stalled if (wait, client.requests) == (watch.wait, watch.requests) else 0
        if wait is None or not (stalled or wait in (Wait.HEAD, Wait.IDLE)):
            return None
        # One that has only just come has had no time to speak, and gives way after the idle ones.
        return Wait.IDLE.value + 0.5 if wait is Wait.HEAD and not stalled else wait.value, -stalled

    def _dismiss(self, client: Client, refusal: Refusal | None) -> None:
        # A request whose body is awaited counts its own refusal as it answers.
        if refusal and client.waiting_for() is not Wait.BODY:
            self._tally.refused(refusal)
        self.leave(client)
        client.dismiss(refusal)


def _timeout(wait: Wait, seconds: float) -> Refusal | None:
    if wait is Wait.IDLE:
        return None
    name = wait.name.lower()
    return Refusal(f"{name}_timeout", f"the {name} stalled for {seconds:g} seconds (--{name}-timeout); send it again")


def _most_connections(wanted: int) -> int:
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if files == resource.RLIM_INFINITY or wanted <= files - _OTHER_FILES:
        return wanted
    most = max(files // 4, files - _OTHER_FILES)
    log.info("Taking at most %d connections, since the limit on open files is %d", most, files)
    return most
