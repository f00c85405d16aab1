"""Processor time for a whole slot of the fleet's writes, with all the work that they leave for later."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from bench.fleet import ROUTES, SLOT_SECONDS
from bench.processor import Meter, wait_until_idle
from bench.subject import Subject
from tests.support.servers import Process

# Long enough for work that waits for the clock to come due. Redis is swept every 15 seconds.
_AFTERWARDS_SECONDS = 30


class Cost(NamedTuple):
    """Microseconds for an item: one series' five values."""

    server: float
    redis: float = 0


class Contender(Protocol):
    """A server that is at the start of a slot, and has all the fleet's series already."""

    hosts: int
    # In the order of `Cost`'s fields.
    processes: Sequence[Process]

    def send_second(self) -> None: ...

    def end(self) -> None:
        """Let the slot close."""

    def flush(self) -> None:
        """Force the work that it would otherwise go on putting off."""

    def check(self) -> None:
        """Stop the benchmark unless it holds what it acknowledged."""


class MidstreamSlot:
    def __init__(self, subject: Subject, send: Callable[[Subject], None], filled: bool = True) -> None:
        self.hosts, self.processes = subject.hosts, subject.processes
        self._subject, self._send = subject, send
        if filled:
            subject.fill_history()
        self._earlier = subject.acknowledged

    def send_second(self) -> None:
        self._send(self._subject)
        self._subject.pass_seconds(1)

    def end(self) -> None:
        self._subject.pass_seconds(_AFTERWARDS_SECONDS)

    def flush(self) -> None:
        self._subject.read_newest()

    def check(self) -> None:
        self._subject.check_count(self._subject.acknowledged - self._earlier, window="1m")
        self._subject.check_count(self._subject.acknowledged)


def costs(contenders: Sequence[Contender]) -> list[Cost]:
    """They take turns second by second, so that a slow spell of the machine falls on all alike."""
    _settle(contenders)
    meters = [Meter(*contender.processes) for contender in contenders]
    for _ in range(SLOT_SECONDS):
        for contender in contenders:
            contender.send_second()
    for contender in contenders:
        contender.end()
    _settle(contenders)
    found = [
        Cost(*(seconds / (contender.hosts * ROUTES * SLOT_SECONDS) * 1e6 for seconds in meter.seconds()))
        for contender, meter in zip(contenders, meters, strict=True)
    ]
    for contender in contenders:
        contender.check()
    return found


def _settle(contenders: Sequence[Contender]) -> None:
    processes = [process for contender in contenders for process in contender.processes]
    wait_until_idle(processes)
    for contender in contenders:
        contender.flush()
    wait_until_idle(processes)
