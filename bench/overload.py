"""What a small write waits, and what the process holds, beside inputs that are meant to be too much."""

import gzip
import json
import re
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numpy as np

from bench.connection import Connection
from bench.load import PATH, compact
from bench.options import Options
from bench.rig import PINNED, Rig, fill
from bench.rows import Row, expect, seconds
from tests.support.servers import MIDSTREAM, Replica, ok
from tests.support.sockets import connect, get, post

_MIB = 1 << 20
_BODY = 32 * _MIB - 1024
# Room for all the inputs but the one that is to pass it.
_CAP = 300 * _MIB
_STALL_SECONDS = 3
_OTHER = "/v1/sketches/other/values"
_GZIP = "Content-Encoding: gzip"

# Prepares the server, and gives what puts the load on it.
Input = Callable[[Replica], Callable[[], object]]


def _repeated(piece: bytes, start: bytes = b"", end: bytes = b"") -> bytes:
    return start + piece * (_BODY // len(piece)) + end


def _request(body: bytes, path: str, *headers: str) -> bytes:
    return post(gzip.compress(body, 1), _GZIP, *headers, path=path)


def _answered(server: Replica, request: bytes, *statuses: int) -> None:
    """A 503 is a refusal too, where other inputs have taken the budget."""
    with connect(server.port) as connection:
        connection.settimeout(300)
        with suppress(ConnectionError):  # The server need not read what it has refused.
            connection.sendall(request)
        status = int(connection.recv(12)[9:])
    if status not in (*statuses, 503):
        raise SystemExit(f"{request[:40]!r} was answered with {status}")


def _one(make: Callable[[], bytes], *statuses: int, **sketch: str) -> Input:
    make = cache(make)

    def prepare(server: Replica) -> Callable[[], None]:
        for name, algorithm in sketch.items():
            server.api.create(name, algorithm=algorithm)
        request = make()
        return lambda: _answered(server, request, *statuses)

    return prepare


def _items(name: str, count: int, **fields: object) -> bytes:
    items = [{"name": name, "labels": {"n": str(n)}, **fields} for n in range(count)]
    return _request(compact({"items": items}), "/v1/ingest")


def _held_open(server: Replica, requests: Sequence[bytes]) -> None:
    """Each is sent for as long as the server reads it, and no reply is read."""
    with ExitStack() as stack:
        left = {}
        for request in requests:
            connection = stack.enter_context(connect(server.port, receive_buffer=4096))
            connection.setblocking(False)
            left[connection] = memoryview(request)
        end = time.monotonic() + _STALL_SECONDS
        while time.monotonic() < end:
            for connection, rest in left.items():
                with suppress(OSError):
                    left[connection] = rest[connection.send(rest[:_MIB]) :] if rest else rest
            time.sleep(0.01)


def _stalling(make: Callable[[], list[bytes]]) -> Input:
    def prepare(server: Replica) -> Callable[[], None]:
        requests = make()
        return lambda: _held_open(server, requests)

    return prepare


def _uploads(server: Replica) -> Callable[[], object]:
    request = post(json.dumps([0.1234567890123456] * 10**6).encode().ljust(_BODY), path=_OTHER)

    def upload() -> None:
        with ThreadPoolExecutor(50) as pool:
            list(pool.map(lambda _: _answered(server, request, 200), range(50)))

    return upload


def _abandoned_scrapes(server: Replica) -> Callable[[], None]:
    for number in range(5):
        fill(server.api, f"scraped_{number}", 10_000, 5, np.random.default_rng(number))

    def abandon() -> None:
        for _ in range(4):
            with connect(server.port, get("/metrics")) as connection:
                time.sleep(0.3)
                connection.shutdown(socket.SHUT_RDWR)

    return abandon


_DEEP = b"[" * 500 + b"]" * 500 + b","
_HEAVY = {"values": [1], "weights": [10**6]}
INPUTS: dict[str, Input] = {
    "32 MiB of nested arrays": _one(lambda: _request(_repeated(_DEEP, b"[", b"1]"), _OTHER), 413),
    "a StatsD line of 16 million values": _one(lambda: _request(_repeated(b":1", b"t", b"|ms"), "/v1/statsd"), 413),
    "a million StatsD series": _one(
        lambda: _request(b"".join(b"c:1|c|#a:%d\n" % n for n in range(10**6)), "/v1/statsd"), 413
    ),
    "32 MiB of blank lines": _one(lambda: _request(_repeated(b"\n", b"1"), _OTHER, "Content-Type: text/csv"), 413),
    "10,000 morris-plus-plus items": _one(lambda: _items("mpp", 10_000, by=10**9), 200, mpp="morris-plus-plus"),
    "200 heavy sample items": _one(lambda: _items("some", 200, **_HEAVY), 200, some="sample"),
    "10,000 heavy sample items, over the cap": _one(lambda: _items("many", 10_000, **_HEAVY), 200, 507, many="sample"),
    "50 uploads of 32 MiB": _uploads,
    "50 gzip bodies that stall": _stalling(lambda: [_request(_repeated(b" ", b"[1]"), _OTHER)[:-1]] * 50),
    "1,100 idle connections": _stalling(lambda: [b""] * 1100),
    "12 MB of unread pipelined requests": _stalling(lambda: [get("/openapi.json") * 250_000]),
    "four abandoned scrapes of 50,000 series": _abandoned_scrapes,
}


def _beside(what: str, inputs: Sequence[Input]) -> Iterator[Row]:
    with Rig() as rig:
        program = [*PINNED, "prlimit", "--nofile=1024", *MIDSTREAM]
        server = rig.enter_context(Replica(rig.folder, "--max-memory-bytes", _CAP, program=program))
        loads, stop, waits = [prepare(server) for prepare in inputs], threading.Event(), []

        def write() -> None:
            """On a new connection each time, as a probe would come."""
            while not stop.wait(0.02):
                waits.append(seconds(lambda: _small_write(server)))

        with ThreadPoolExecutor(1 + len(loads)) as pool:
            writer = pool.submit(write)
            try:
                list(pool.map(lambda load: load(), loads))
                # Listing folds all that was only logged.
                held = sum(sketch["bytes"] for sketch in ok(server.api.get("/v1/sketches"))["sketches"])
            finally:
                stop.set()
            writer.result()
        expect("The small writes' count", server.api.count("t"), len(waits))
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.child.pid}/status").read_text())[1])
    yield Row(f"Beside {what}: the longest small write", "ms", 1000 * max(waits), target=500)
    yield Row(f"Beside {what}: the process's peak, less its sketches", "MB", (peak - held) / 1e6, target=400)


def _small_write(server: Replica) -> None:
    with Connection(server.port) as connection:
        connection.write(PATH, b"[1]", 1)


def measure(_: Options) -> Iterator[Row]:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(4096, hard)), hard))
    for what, one in INPUTS.items():
        yield from _beside(what, [one])
    yield from _beside("all of those at once", list(INPUTS.values()))
