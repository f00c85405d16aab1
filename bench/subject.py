"""A Midstream that the fleet writes to, on a clock that the benchmark moves, with a tally of what it acknowledged."""

import re
import signal
import socket
import time
from pathlib import Path

from bench import fleet, lifetimes
from bench.connection import Connection
from bench.fleet import ROUTES, SKETCH, SLOT_SECONDS, VALUES
from bench.processor import wait_until_idle
from bench.rig import Rig
from bench.rows import expect
from tests.support.servers import eventually, free_port

_KEEP_SLOTS = 60
_WINDOW_SLOTS = 5


class Subject:
    """Each `send_` method sends what all hosts do in a second, one request at a time, as they would arrive."""

    def __init__(self, rig: Rig, hosts: int, *, old: bool, on_redis: bool = False, counters: bool = False) -> None:
        self.hosts, self._counters = hosts, counters
        self._udp_port = free_port()
        self.redis = rig.redis() if on_redis else None
        flags = ["--statsd-port", self._udp_port, *(["--redis", self.redis.url] if self.redis else [])]
        self.server = rig.midstream(*flags, old=old, clocked=True)
        self.processes = [self.server, *([self.redis] if self.redis else [])]
        self.server.api.create(SKETCH, kind="counter" if counters else "quantile")
        self.acknowledged = self._pod_seconds = 0

    def send_items(self, seconds: int = 1) -> None:
        """More seconds make longer items and no more of them, which fills a slot quickly."""
        each = seconds * VALUES
        with Connection(self.server.port) as connection:
            for host in range(self.hosts):
                if self._counters:
                    connection.ingest(fleet.ingest_body(fleet.items(host, [b'"by":%d' % each] * ROUTES)), ROUTES)
                else:
                    connection.ingest(fleet.ingest_body(fleet.value_items(host, [each] * ROUTES)), each * ROUTES)
                self.acknowledged += each * ROUTES

    def send_pods(self) -> None:
        self._pod_seconds += 1
        with Connection(self.server.port) as connection:
            for host in range(self.hosts):
                connection.ingest(fleet.ingest_body(fleet.pod_items(host, self._pod_seconds)), VALUES * ROUTES)
                self.acknowledged += VALUES * ROUTES

    def send_as_one_request(self) -> None:
        items = [item for host in range(self.hosts) for item in fleet.value_items(host)]
        with Connection(self.server.port) as connection:
            connection.ingest(fleet.ingest_body(items), len(items) * VALUES)
        self.acknowledged += len(items) * VALUES

    def send_lines(self) -> None:
        with Connection(self.server.port) as connection:
            for host in range(self.hosts):
                lines = fleet.statsd_lines(host)
                connection.write("/v1/statsd", b"\n".join(lines), len(lines), "text/plain")
                self.acknowledged += len(lines)

    def send_datagrams(self) -> None:
        """Nothing acknowledges a datagram, so a host waits until the last one's are read, and all must be counted."""
        goal = self._accepted() + self.hosts * ROUTES * VALUES
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for host in range(self.hosts):
                datagrams = fleet.datagrams(fleet.statsd_lines(host))
                self._wait_until_read()
                for datagram in datagrams:
                    sender.sendto(datagram, ("127.0.0.1", self._udp_port))
        # Asking costs the server time that is being measured, so ask when it has probably finished.
        wait_until_idle([self.server], 0.03)
        eventually(lambda: self._accepted() == goal)
        self.acknowledged += self.hosts * ROUTES * VALUES

    def pass_seconds(self, seconds: int) -> None:
        for number in [signal.SIGUSR1] * (seconds // 60) + [signal.SIGUSR2] * (seconds % 60):
            self.server.child.send_signal(number)
            self.server.api.get("/healthz").raise_for_status()

    def fill_window(self) -> None:
        """Fill the slots of a five-minute window, and stop at the start of the next."""
        for _ in range(_WINDOW_SLOTS):
            self.send_items(SLOT_SECONDS)
            self.pass_seconds(SLOT_SECONDS)

    def fill_history(self) -> None:
        """Stop at the start of a slot, with old lifetimes, a full window, and a full slot to age when this one ends.

        The rest of the hour stays empty: filling it would take minutes and gigabytes.
        """
        if self._counters:
            self.send_items(7 * 86_400)
            self.pass_seconds(SLOT_SECONDS)
        else:
            self.acknowledged += lifetimes.fill(self.server.port, self.hosts, lambda: self.pass_seconds(SLOT_SECONDS))
        self.send_items(SLOT_SECONDS)
        self.pass_seconds((_KEEP_SLOTS - _WINDOW_SLOTS) * SLOT_SECONDS)
        self.fill_window()

    def read_newest(self) -> None:
        """The smallest read that needs every series' latest writes, and so has them folded."""
        self.server.api.ask(SKETCH, "count" if self._counters else "median", window="1m")

    def check_count(self, acknowledged: int, **window: str) -> None:
        """A counter gives an estimate, so its interval must hold the truth. A count of values must be exact."""
        answer = self.server.api.ask(SKETCH, "count", delta=1e-6, **window)
        if not self._counters:
            expect("Midstream's count", answer["count"], acknowledged)
        elif not answer["lower"] <= acknowledged <= answer["upper"]:
            raise SystemExit(f"{acknowledged:,} events were acknowledged, and Midstream answered {answer}")

    def _accepted(self) -> float:
        text = self.server.api.get("/metrics/service").text
        return sum(map(float, re.findall(r"^midstream_accepted_values_total\S* (\S+)$", text, re.M)))

    def _wait_until_read(self) -> None:
        # Looks are counted, and not seconds, so that a virtual machine may be paused meanwhile.
        for _ in range(100_000):
            sockets = (line.split() for line in Path("/proc/net/udp").read_text().splitlines()[1:])
            # The second field is the local address, and the fifth ends with the bytes that wait to be read.
            queues = [fields[4] for fields in sockets if fields[1].endswith(f":{self._udp_port:04X}")]
            if any(queue.endswith(":00000000") for queue in queues):
                return
            time.sleep(0.0002)
        raise SystemExit(
            f"{' '.join(self.server.command)} has stopped reading datagrams: its queues are {queues}, "
            f"its exit status is {self.server.child.poll()}, and its log ends\n{self.server.output()[-2000:]}"
        )
