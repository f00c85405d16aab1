"""Loading a server on loopback for a few seconds, and checking that it counted what it acknowledged."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.rig import latencies

CONNECTIONS = 8
PATH = "/v1/sketches/t/values"
JSON, BINARY = "application/json", "application/octet-stream"


class Load(NamedTuple):
    bodies: Sequence[bytes]
    values: int
    media: str = JSON


class Outcome(NamedTuple):
    values: int
    p99_ms: float
    max_ms: float


def compact(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def json_load(rng: np.random.Generator, values: int) -> Load:
    labels = {"host": "web-00000", "route": "/pay"}
    return Load([compact({"values": latencies(rng, values).tolist(), "labels": labels}) for _ in range(200)], values)


def post(url: str, load: Load, seconds: int, count: Callable[[], float]) -> Outcome:
    before = count()
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(b"%d\n%s" % (len(body), body) for body in load.bodies)
        file.flush()
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", Path(__file__).with_name("bodies.lua"), url]
        output = subprocess.check_output([*command, "--", file.name, load.media], text=True, timeout=seconds + 30)
    requests, failed, p99, longest = map(int, output.splitlines()[-1].split())
    time.sleep(0.1)
    counted = (count() - before) / load.values
    # When wrk stops, each connection may have a request that was stored and whose reply it did not wait for.
    if failed or not requests <= counted <= requests + CONNECTIONS or counted % 1:
        raise SystemExit(f"{url}: {requests} requests were acknowledged, {failed} failed, and {counted} were counted")
    return Outcome(int(counted) * load.values, p99 / 1000, longest / 1000)
