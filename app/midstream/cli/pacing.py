"""Reading a source that may be slow or endless, so that what it gave is soon sent, and is not lost on interrupt."""

import queue
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 0.5
_POLL_SECONDS = 0.1
# More than a pipe, the queue and the thread hold together.
_DRAIN_BYTES = 2 << 20


@contextmanager
def interrupts_put_off() -> Iterator[threading.Event]:
    """The first SIGINT or SIGTERM only sets the event. A second stops the program where it is."""
    interrupted = threading.Event()

    def handle(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    heeded = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in heeded}
    try:
        yield interrupted
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def paced(chunks: Iterable[bytes], interrupted: threading.Event, is_file: bool) -> Iterator[bytes | None]:
    """The chunks, and None whenever those since the last None have been kept waiting for half a second.

    Once interrupted, it gives what is on its way, unless that is safe in a file, and a None, and raises
    KeyboardInterrupt. That leaves a last line without an end unread: its writer may have been stopped within a number.
    """
    arrivals: queue.Queue[bytes | Exception] = queue.Queue(2)
    threading.Thread(target=_fetch, args=[chunks, arrivals], daemon=True).start()
    unsent, waited, drained = False, 0.0, 0
    while True:
        started = time.monotonic()
        try:
            arrival = arrivals.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            arrival = None
        if unsent or interrupted.is_set():
            waited += time.monotonic() - started
        if isinstance(arrival, Exception) or arrival == b"":
            if interrupted.is_set():
                break
            if isinstance(arrival, Exception):
                raise arrival
            return
        if arrival:
            unsent, drained = True, drained + len(arrival) * interrupted.is_set()
            yield arrival
        if interrupted.is_set():
            if is_file or drained > _DRAIN_BYTES or waited > 2 * _PATIENCE_SECONDS:
                break
        elif waited > _PATIENCE_SECONDS:
            unsent, waited = False, 0.0
            yield None
    yield None
    raise KeyboardInterrupt


def _fetch(chunks: Iterable[bytes], arrivals: queue.Queue[bytes | Exception]) -> None:
    try:
        for chunk in chunks:
            arrivals.put(chunk)
        arrivals.put(b"")
    except Exception as error:
        arrivals.put(error)
