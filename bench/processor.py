"""Another process's time on the processor, and when it has run out of work."""

import time
from collections import deque
from collections.abc import Sequence

from tests.support.servers import Process

# Longer than the second that Midstream and VictoriaMetrics wait between two rounds of background work.
_QUIET_SECONDS = 1.5
# A server with nothing to do still runs its timers.
_IDLE_SHARE = 0.01
_MOST_SECONDS = 180


def used(process: Process) -> float:
    """Seconds, user and system, of all threads that it has or had. /proc/PID/stat has this only to 10 ms."""
    # The id that clock_getcpuclockid(3) gives on Linux. Python does not wrap that function.
    return time.clock_gettime(~process.child.pid << 3 | 2)


def wait_until_idle(processes: Sequence[Process], seconds: float = _QUIET_SECONDS) -> None:
    """Return when each has used next to nothing for so long."""
    steps, deadline = 10, time.monotonic() + _MOST_SECONDS
    readings: deque[list[float]] = deque(maxlen=steps + 1)
    while time.monotonic() < deadline:
        readings.append([used(process) for process in processes])
        busiest = max(now - then for then, now in zip(readings[0], readings[-1], strict=True))
        if len(readings) > steps and busiest < _IDLE_SHARE * seconds:
            return
        time.sleep(seconds / steps)
    raise SystemExit(f"a server was still at work {_MOST_SECONDS} seconds after its load had stopped")


class Meter:
    """Starts when it is made."""

    def __init__(self, *processes: Process) -> None:
        self._started = [(process, used(process)) for process in processes]

    def seconds(self) -> list[float]:
        return [used(process) - started for process, started in self._started]
