"""Loading a server on loopback for a few seconds, and checking that it counted what it acknowledged."""

import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.rig import latencies
from tests.support.redis_servers import Redis

CONNECTIONS = 8
JSON, BINARY = "application/json", "application/octet-stream"


class Load(NamedTuple):
    bodies: Sequence[bytes]
    values: int
    media: str = JSON


class Outcome(NamedTuple):
    values_a_second: float
    p99_ms: float
    max_ms: float


def compact(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def json_load(rng: np.random.Generator, values: int, series: int = 1) -> Load:
    labels = [{"host": f"web-{n % series:05}", "route": "/pay"} for n in range(max(series, 200))]
    return Load([compact({"values": latencies(rng, values).tolist(), "labels": one}) for one in labels], values)


def post(url: str, load: Load, seconds: int, count: Callable[[], float]) -> Outcome:
    before = count()
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(b"%d\n%s" % (len(body), body) for body in load.bodies)
        file.flush()
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", Path(__file__).with_name("bodies.lua"), url]
        output = subprocess.check_output([*command, "--", file.name, load.media], text=True, timeout=seconds + 30)
    requests, microseconds, failed, p99, longest = map(int, output.splitlines()[-1].split())
    time.sleep(0.1)
    counted = (count() - before) / load.values
    # When wrk stops, each connection may have a request that was stored and whose reply it did not wait for.
    if failed or not requests <= counted <= requests + CONNECTIONS or counted % 1:
        raise SystemExit(f"{url}: {requests} requests were acknowledged, {failed} failed, and {counted} were counted")
    return Outcome(requests * load.values / microseconds * 1e6, p99 / 1000, longest / 1000)


def tdigest_rate(server: Redis, rng: np.random.Generator, seconds: int) -> float:
    """Values a second, in commands of 1,000 over Redis's own protocol, with two pipelines of 8 always waiting."""

    def command() -> bytes:
        words = [b"TDIGEST.ADD", b"t", *(repr(value).encode() for value in latencies(rng, 1000).tolist())]
        return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)

    pipelines = [b"".join(command() for _ in range(8)) for _ in range(25)]
    server.client.delete("t")
    server.client.execute_command("TDIGEST.CREATE", "t")
    with socket.create_connection(("127.0.0.1", server.port)) as connection, connection.makefile("rb") as replies:
        started, sent = time.perf_counter(), 1
        connection.sendall(pipelines[0])
        while time.perf_counter() < started + seconds:
            connection.sendall(pipelines[sent % len(pipelines)])
            sent += 1
            replies.read(8 * len(b"+OK\r\n"))
        replies.read(8 * len(b"+OK\r\n"))
        elapsed = time.perf_counter() - started
    info = server.client.execute_command("TDIGEST.INFO", "t")
    if info[info.index(b"Observations") + 1] != sent * 8000:
        raise SystemExit("TDIGEST.ADD did not count what was sent")
    return sent * 8000 / elapsed
