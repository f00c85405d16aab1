"""Memory for each series, and that more values take no more."""

from collections.abc import Iterator

import numpy as np

from bench.connection import Connection
from bench.load import BINARY, PATH
from bench.options import Options
from bench.rig import Rig, fill
from bench.rows import Row, expect


def _many_series() -> Row:
    with Rig() as rig:
        server, rng = rig.midstream(clocked=True), np.random.default_rng(0)
        fill(server.api, "warm", 100, 100, rng)
        before = server.resident_bytes()
        fill(server.api, "t", 10_000, 100, rng, batch=10)
        expect("Midstream's count", server.api.count("t"), 10**6)
        return Row("10,000 series of 100 values", "KB each", (server.resident_bytes() - before) / 1e7, target=4)


def _many_values() -> Row:
    with Rig() as rig:
        server, body = rig.midstream(clocked=True), np.random.default_rng(0).lognormal(size=100_000).tobytes()

        def resident_after(requests: int) -> int:
            with Connection(server.port) as connection:
                for _ in range(requests):
                    connection.write(PATH, body, 100_000, BINARY)
            return server.resident_bytes()

        early, late = resident_after(100), resident_after(900)
        expect("Midstream's count", server.api.count("t"), 10**8)
    return Row("The whole process with 10^8 values in one slot", "× its size at 10^7", late / early, target=1.02)


def measure(_: Options) -> Iterator[Row]:
    yield _many_series()
    yield _many_values()
