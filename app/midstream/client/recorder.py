"""Recording from a program's hot path."""

import atexit
import logging
import operator
import os
import sys
import threading
import weakref
from array import array
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from math import inf, isfinite
from typing import Self

from .calls import MidstreamError
from .delivery import Delivery, Item, prepare, size_of
from .exchange import Endpoint, steady
from .timeline import Timeline
from .timer import Timer
from .under_uwsgi import Claim, after_fork, lacks_threads, uwsgi, yet_to_fork

log = logging.getLogger("midstream.client")

# A series takes about as much memory as so many values.
_SERIES_COST = 50
_IDLE_ROUNDS = 30

_recorders: "weakref.WeakSet[Recorder]" = weakref.WeakSet()
# By process id, so that none is inherited while it is held.
_fork_locks: dict[int, threading.RLock] = {}


class Recorder:
    """Buffers measurements, and sends them from a thread every `interval` seconds. Sync and async code can use it.

    Recording never waits for the server and never raises. A request is tried again under one idempotency key
    for up to nine minutes. Meanwhile about `max_buffered` values wait, and more are dropped; `dropped` counts
    all that is. What waited still counts at the time when it was recorded. It flushes when the program exits, and a
    forked child starts with an empty buffer.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, interval: float = 1.0, max_buffered: int = 1_000_000
    ) -> None:
        if interval <= 0 or max_buffered <= _SERIES_COST:
            raise ValueError(f"interval must be above 0, and max_buffered above {_SERIES_COST}")
        self._endpoint = Endpoint(url, token)
        self._trust = prepare(self._endpoint)
        self._interval = min(interval, threading.TIMEOUT_MAX)
        self._max_buffered = max_buffered
        self._closed = False
        self._start_empty()
        self._pid = os.getpid()
        _recorders.add(self)
        if lacks_threads():
            log.warning("uWSGI runs no threads, so measurements will be late or lost. Start it with --enable-threads")

    def _start_empty(self) -> None:
        # Reentrant, so that a signal handler or a finaliser that records cannot deadlock its own thread.
        self._lock = threading.RLock()
        self._progress = threading.Condition(self._lock)
        self._use(Timeline())
        self._room = 0 if self._closed else self._max_buffered
        self._dropped: Counter[str] = Counter()
        # Values and events that have left the buffer, and are neither stored nor dropped yet.
        self._under_way = 0
        self._rounds_begun = self._rounds_ended = 0
        self._hurry = threading.Event()
        self._abandoned = self._failing = False
        self._thread: threading.Thread | None = None
        # To the buffer, while that waits for uWSGI to fork.
        self._claim: Claim | None = None

    def _use(self, buffer: Timeline) -> None:
        self._buffer, self._values, self._events, self._span_ends = buffer, buffer.values, buffer.events, -inf

    def _notice_fork(self) -> None:
        """Call it before taking the lock, which a thread that does not exist here may have held."""
        if self._pid != os.getpid() or (self._claim and not yet_to_fork()):
            with _fork_locks.setdefault(os.getpid(), threading.RLock()):
                if self._pid != os.getpid() or self._claim:
                    self._start_after_fork()

    def _start_after_fork(self) -> None:
        """The parent still has what was buffered and will send it, unless this process wins the claim to it."""
        self._pid = 0  # Other threads wait in `_notice_fork`.
        buffer, room, claim = self._buffer, self._room, self._claim
        self._start_empty()
        if claim and claim.win():
            self._use(buffer)
            self._room = room
            self._start_thread()
        self._pid = os.getpid()

    def observe(self, name: str, value: float, labels: Mapping[str, object] | None = None) -> None:
        """Record one value. Label values are turned into text; equal ones, such as 1 and True, may share one text."""
        try:
            key = name, tuple(labels.items()) if labels else ()
            if not isfinite(value):
                raise ValueError(value)
            if uwsgi:
                self._notice_fork()
            with self._lock:
                if steady() >= self._span_ends:
                    self._begin_span()
                held = self._values.get(key)
                if self._room > (0 if held else _SERIES_COST):
                    if held:
                        held.append(value)
                    else:
                        self._values[key] = array("d", [value])
                        self._note_series()
                    self._room -= 1
                    return
            self._overflow(1)
        except Exception:
            self._drop("invalid", 1, f"a value or the labels of {name!r} cannot be recorded")

    def increment(self, name: str, by: int = 1, labels: Mapping[str, object] | None = None) -> None:
        """Count `by` events."""
        try:
            key = name, tuple(labels.items()) if labels else ()
            if not 0 <= (by := operator.index(by)) < 2**62:
                raise ValueError(by)
            if uwsgi:
                self._notice_fork()
            with self._lock:
                if steady() >= self._span_ends:
                    self._begin_span()
                if key in self._events and not self._closed:
                    self._events[key] += by
                    return
                if self._room >= _SERIES_COST:
                    self._events[key] = by
                    self._note_series()
                    return
            self._overflow(by)
        except Exception:
            self._drop("invalid", 1, f"an increment or the labels of {name!r} cannot be recorded")

    def timer(self, name: str, labels: Mapping[str, object] | None = None) -> Timer:
        """Observes how many milliseconds a `with` block or a decorated function takes, even if it raises."""
        return Timer(self.observe, name, labels)

    @property
    def dropped(self) -> dict[str, int]:
        """How many values and events were not stored, or not known to be, by reason."""
        self._notice_fork()
        with self._lock:
            return dict(self._dropped)

    def flush(self, timeout: float | None = 10.0) -> bool:
        """Wait until all that was recorded is stored or dropped. False if `timeout` seconds passed first."""
        self._notice_fork()
        with self._lock:
            if self._claim:  # Nobody has forked yet, and now this process sends it.
                self._claim.win()
                self._claim = None
                self._start_thread()
            if self._thread is None or self._abandoned:
                return not (self._values or self._events)
            goal = self._rounds_begun + 1
            self._hurry.set()
            return self._progress.wait_for(lambda: self._rounds_ended >= goal or self._abandoned, timeout)

    def close(self, timeout: float | None = 5.0) -> None:
        """Flush, and stop. What is left after `timeout` seconds is dropped, and so is what is recorded later."""
        self._notice_fork()
        with self._lock:
            self._closed, self._room = True, -sys.maxsize
            self._progress.notify_all()
            self.flush(timeout)
            left = self._under_way + self._buffer.size()
            self._use(Timeline())
            self._under_way, self._abandoned = 0, True
            self._hurry.set()
            self._progress.notify_all()
        self._drop("closed", left, "the recorder was closed before the server took everything")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin_span(self) -> None:
        self._span_ends = inf  # A signal handler that records meanwhile must not begin another.
        self._span_ends = self._buffer.begin_span(steady())

    def _note_series(self) -> None:
        self._room -= _SERIES_COST
        if self._thread or self._claim:
            return
        if yet_to_fork():
            self._claim = Claim()
            after_fork(self._notice_fork)
        else:
            self._start_thread()

    def _start_thread(self) -> None:
        thread = threading.Thread(target=self._run, name="midstream-recorder", daemon=True)
        with suppress(RuntimeError):  # None starts while Python shuts down. `close` then counts the loss.
            thread.start()
            self._thread = thread
        # A child of multiprocessing ends without running `atexit`.
        if (util := sys.modules.get("multiprocessing.util")) and util.process.parent_process():
            util.Finalize(None, self.close, exitpriority=0)

    def _overflow(self, count: int) -> None:
        if self._closed:
            self._drop("closed", count, "the recorder is closed")
        else:
            self._drop("buffer_full", count, "the server does not keep up, or cannot be reached")

    def _drop(self, reason: str, count: int, detail: str) -> None:
        """Call it without the lock: a log handler may record, and holds a lock of its own."""
        self._notice_fork()
        if count:
            with self._lock:
                first = reason not in self._dropped
                self._dropped[reason] += count
            if first:
                log.warning("Dropping measurements (%s): %s. Recorder.dropped counts them", reason, detail)

    def _run(self) -> None:
        delivery, idle = None, 0
        while not self._abandoned:
            self._hurry.wait(self._interval)
            with self._lock:
                self._hurry.clear()
                buffer = self._buffer
                self._use(Timeline())
                taken, self._under_way = steady(), buffer.size()
                cost = sum(map(len, buffer.values.values())) + _SERIES_COST * (len(buffer.values) + len(buffer.events))
                self._rounds_begun += 1
            try:
                delivery = delivery or Delivery(self._endpoint, self._trust, self._settle, self._pause)
                for batch in buffer.batches(taken):
                    delivery.deliver(batch)
            except Exception as error:
                self._drop("internal", self._under_way, repr(error))
            # Before uWSGI forks, only `flush` starts this thread, which must have nothing left to do when that returns.
            if (forks_soon := yet_to_fork()) and delivery:
                delivery.close()
                delivery = None
            with self._lock:
                self._room += cost
                self._under_way = 0
                self._rounds_ended += 1
                self._progress.notify_all()
                # An idle thread ends, so that a recorder that nobody uses can be collected.
                wanted = self._values or self._events or self._hurry.is_set()
                idle = 0 if cost or wanted else idle + 1
                if idle >= _IDLE_ROUNDS or (forks_soon and not wanted):
                    self._thread = None
                    break
        if delivery:
            delivery.close()

    def _pause(self, seconds: float, error: MidstreamError) -> None:
        """Between two tries. `close` cuts one short, so that an exit does not spend its few seconds asleep."""
        if not self._failing:
            self._failing = True
            log.warning("Keeping measurements, and trying again: %s", error)
        with self._lock:
            closing = self._closed
            self._progress.wait_for(
                lambda: self._closed != closing or self._abandoned, min(seconds, 0.5) if closing else seconds
            )
            if self._abandoned:
                raise MidstreamError("closed", "the recorder is closed")

    def _settle(self, item: Item, error: MidstreamError | None) -> None:
        with self._lock:
            if self._abandoned:  # `close` has counted it.
                raise MidstreamError("closed", "the recorder is closed")
            self._under_way -= size_of(item)
            self._failing = False
        if error:
            self._drop(error.code, size_of(item), error.detail)


def flush_all(timeout: float) -> bool:
    """Every recorder of this process, for a server that is about to end it without running `atexit`."""
    recorders, deadline = list(_recorders), steady() + timeout
    for recorder in recorders:  # All start at once, so that one whose server is away holds up no other.
        recorder.flush(0)
    late = [recorder for recorder in recorders if not recorder.flush(max(0.0, deadline - steady()))]
    if late:
        log.warning("The application is stopping, and Midstream has not taken its latest measurements")
    return not late


@atexit.register
def _close_all() -> None:
    for recorder in list(_recorders):
        recorder.close()


def _empty_all() -> None:
    for recorder in _recorders:
        if not recorder._claim:  # That is settled on first use, when uWSGI has set its worker up.
            recorder._start_after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_empty_all)
