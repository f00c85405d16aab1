"""Redis's t-digest as a peer, over Redis's own protocol."""

import socket
import time
from collections.abc import Iterable, Sequence
from itertools import chain

from bench import fleet
from bench.processor import Meter
from bench.rig import Rig
from bench.rows import expect
from tests.support.redis_servers import Redis

_OK = b"+OK\r\n"
# About how many values a default digest buffers before it merges them.
_BUFFER = 600


def _add(key: bytes, numbers: Sequence[bytes]) -> bytes:
    words = [b"TDIGEST.ADD", key, *numbers]
    return b"*%d\r\n" % len(words) + b"".join([b"$%d\r\n%s\r\n" % (len(word), word) for word in words])


def _send(server: Redis, pipelines: Iterable[Sequence[bytes]]) -> int:
    """Gives how many commands were acknowledged."""
    acknowledged = 0
    with socket.create_connection(("127.0.0.1", server.port), 60) as connection, connection.makefile("rb") as replies:
        for commands in pipelines:
            connection.sendall(b"".join(commands))
            if (reply := replies.read(len(commands) * len(_OK))) != len(commands) * _OK:
                raise SystemExit(f"TDIGEST.ADD answered {reply[:200]!r}")
            acknowledged += len(commands)
    return acknowledged


def _count(server: Redis, keys: Iterable[bytes]) -> int:
    infos = (server.client.execute_command("TDIGEST.INFO", key) for key in keys)
    return sum(info[info.index(b"Observations") + 1] for info in infos)


class TDigestSlot:
    """A digest for each series, a command for each item, and a pipeline for each host."""

    def __init__(self, rig: Rig, hosts: int) -> None:
        self.hosts, self._server = hosts, rig.tdigest()
        self.processes = [self._server]
        self._keys = [[b"t:%s:%s" % names for names in fleet.labels(host)] for host in range(hosts)]
        self._acknowledged = 0
        for key in chain(*self._keys):
            self._server.client.execute_command("TDIGEST.CREATE", key)
        # Buffers filled to every depth, or a slot would see either no digest merge or all of them.
        self._write([_BUFFER + route * _BUFFER // fleet.ROUTES for route in range(fleet.ROUTES)])

    def send_second(self) -> None:
        self._write([fleet.VALUES] * fleet.ROUTES)

    def end(self) -> None:
        pass

    def flush(self) -> None:
        """Nothing is owed: on average the buffers are as full as at the start."""

    def check(self) -> None:
        expect("The t-digests' count", _count(self._server, chain(*self._keys)), self._acknowledged)

    def _write(self, counts: Sequence[int]) -> None:
        pipelines = ([_add(key, fleet.numbers(n)) for key, n in zip(own, counts, strict=True)] for own in self._keys)
        _send(self._server, pipelines)
        self._acknowledged += self.hosts * sum(counts)


def one_series_rate(server: Redis, seconds: int) -> float:
    """Values for each second of its processor time, in pipelines of 8 commands of 1,000."""
    pipelines = [[_add(b"t", fleet.numbers(1000)) for _ in range(8)] for _ in range(25)]
    server.client.delete("t")
    server.client.execute_command("TDIGEST.CREATE", "t")

    def until(deadline: float) -> Iterable[Sequence[bytes]]:
        while time.monotonic() < deadline:
            yield from pipelines

    meter = Meter(server)
    values = 1000 * _send(server, until(time.monotonic() + seconds))
    [spent] = meter.seconds()
    expect("The t-digest's count", _count(server, [b"t"]), values)
    return values / spent
