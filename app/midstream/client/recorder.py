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
from math import isfinite
from time import perf_counter_ns
from typing import Self

from midstream.client.calls import MidstreamError
from midstream.client.delivery import Delivery, Item, SeriesKey, size_of
from midstream.client.exchange import Endpoint

log = logging.getLogger("midstream.client")

# A series takes about as much memory as so many values.
_SERIES_COST = 50
_IDLE_ROUNDS = 30

_recorders: "weakref.WeakSet[Recorder]" = weakref.WeakSet()


class Recorder:
    """Buffers measurements, and sends them from a thread every `interval` seconds. Sync and async code can use it.

    Recording never waits for the server and never raises. A request is tried again under one idempotency key
    for up to nine minutes. Meanwhile about `max_buffered` values wait, and more are dropped; `dropped` counts
    all that is. It flushes when the program exits, and a forked child starts with an empty buffer.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, interval: float = 1.0, max_buffered: int = 1_000_000
    ) -> None:
        if interval <= 0 or max_buffered <= _SERIES_COST:
            raise ValueError(f"interval must be above 0, and max_buffered above {_SERIES_COST}")
        self._endpoint = Endpoint(url, token)
        self._interval = min(interval, threading.TIMEOUT_MAX)
        self._max_buffered = max_buffered
        self._closed = False
        self._start_empty()
        _recorders.add(self)

    def _start_empty(self) -> None:
        # Reentrant, so that a signal handler or a finaliser that records cannot deadlock its own thread.
        self._lock = threading.RLock()
        self._progress = threading.Condition(self._lock)
        self._values: dict[SeriesKey, array[float]] = {}
        self._events: dict[SeriesKey, int] = {}
        self._room = 0 if self._closed else self._max_buffered
        self._dropped: Counter[str] = Counter()
        # Values and events that have left the buffer, and are neither stored nor dropped yet.
        self._under_way = 0
        self._rounds_begun = self._rounds_ended = 0
        self._hurry = threading.Event()
        self._abandoned = self._failing = False
        self._thread: threading.Thread | None = None

    def observe(self, name: str, value: float, labels: Mapping[str, object] | None = None) -> None:
        """Record one value. Label values are turned into text."""
        try:
            key = name, tuple(labels.items()) if labels else ()
            if not isfinite(value):
                raise ValueError(value)
            with self._lock:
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
            with self._lock:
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

    def timer(self, name: str, labels: Mapping[str, object] | None = None) -> "_Timer":
        """`with recorder.timer("checkout_ms"):` observes the block's time in milliseconds, even if it raises."""
        return _Timer(self, name, labels)

    @property
    def dropped(self) -> dict[str, int]:
        """How many values and events were not stored, or not known to be, by reason."""
        with self._lock:
            return dict(self._dropped)

    def flush(self, timeout: float | None = 10.0) -> bool:
        """Wait until all that was recorded is stored or dropped. False if `timeout` seconds passed first."""
        with self._lock:
            if self._thread is None or self._abandoned:
                return not (self._values or self._events)
            goal = self._rounds_begun + 1
            self._hurry.set()
            return self._progress.wait_for(lambda: self._rounds_ended >= goal or self._abandoned, timeout)

    def close(self, timeout: float | None = 5.0) -> None:
        """Flush, and stop. What is left after `timeout` seconds is dropped, and so is what is recorded later."""
        with self._lock:
            self._closed, self._room = True, -sys.maxsize
            self._progress.notify_all()
            self.flush(timeout)
            left = self._under_way + sum(map(len, self._values.values())) + sum(self._events.values())
            self._values, self._events, self._under_way, self._abandoned = {}, {}, 0, True
            self._hurry.set()
            self._progress.notify_all()
        self._drop("closed", left, "the recorder was closed before the server took everything")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _note_series(self) -> None:
        self._room -= _SERIES_COST
        if self._thread is None:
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
                values, events, self._values, self._events = self._values, self._events, {}, {}
                self._under_way = sum(map(len, values.values())) + sum(events.values())
                cost = sum(map(len, values.values())) + _SERIES_COST * (len(values) + len(events))
                self._rounds_begun += 1
            try:
                delivery = delivery or Delivery(self._endpoint, self._settle, self._pause)
                delivery.deliver(values, events)
            except Exception as error:
                self._drop("internal", self._under_way, repr(error))
            with self._lock:
                self._room += cost
                self._under_way = 0
                self._rounds_ended += 1
                self._progress.notify_all()
                # An idle thread ends, so that a recorder that nobody uses can be collected.
                idle = 0 if cost or self._values or self._events or self._hurry.is_set() else idle + 1
                if idle >= _IDLE_ROUNDS:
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


class _Timer:
    __slots__ = ("_labels", "_name", "_recorder", "_started")

    def __init__(self, recorder: Recorder, name: str, labels: Mapping[str, object] | None) -> None:
        self._recorder, self._name, self._labels = recorder, name, labels

    def __enter__(self) -> None:
        self._started = perf_counter_ns()

    def __exit__(self, *_: object) -> None:
        self._recorder.observe(self._name, (perf_counter_ns() - self._started) / 1e6, self._labels)


@atexit.register
def _close_all() -> None:
    for recorder in list(_recorders):
        recorder.close()


def _empty_all() -> None:
    """The parent still has what was buffered and will send it, and its thread does not exist here."""
    for recorder in _recorders:
        recorder._start_empty()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_empty_all)
