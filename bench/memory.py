"""Memory for each series, and that more values take no more."""

import asyncio
import itertools
from collections.abc import Iterator

import numpy as np

from bench.connection import Connection
from bench.load import BINARY, PATH, compact
from bench.options import Options
from bench.rig import Rig, fill, latencies
from bench.rows import Row, expect
from midstream.model.config import make_config
from midstream.model.limits import Limits
from midstream.model.writes import Block
from midstream.sketches.registry import ALGORITHMS
from midstream.stores.memory import MemoryStore
from tests.support.servers import Clock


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


async def _aged_series(values: int, keep: str) -> Row:
    """After two hours, as the cap on memory counts it."""
    clock, rng = Clock(), np.random.default_rng(0)
    store = MemoryStore(Limits(), clock, rng)
    config, _ = await store.create("t", make_config({"window": {"keep": keep}}, Limits()))
    before, labels = store._usage.memory, [b'{"pod":"web-7d9c5b-x2k4q","route":"/api/checkout"}']
    for _ in range(125):
        clock.advance(60)
        await store.maintain()
        await store.write(
            config, Block("t", "quantile", labels, [values], latencies(rng, values).tobytes()), None, False
        )
    await store.describe("t")
    return Row(f"A series of {values:,} values a minute, kept for {keep}", "KB", (store._usage.memory - before) / 1e3)


def _filled_to_the_cap(algorithm: str) -> Row:
    """With thin series or, if the algorithm has no labels, thin sketches: there Python's share is the largest."""
    cls, cap, rng = ALGORITHMS[algorithm], 32 << 20, np.random.default_rng(0)
    limits = ["--max-memory-bytes", cap, "--max-total-series", 10**6, "--max-sketches", 10**6]
    with Rig() as rig:
        server = rig.midstream(*limits, clocked=True)
        fill(server.api, "warm", 1000, 100, rng)
        server.api.count("warm")
        server.api.delete("/v1/sketches/warm")
        before, width = server.resident_bytes(), 500 if cls._mergeable else 1
        with Connection(server.port) as connection:
            for number in itertools.count():
                name = f"s{number}"
                if connection.ask("PUT", f"/v1/sketches/{name}", compact({"algorithm": algorithm}))[0] == 507:
                    break
                data = {"by": 1000} if cls.kind == "counter" else {"values": latencies(rng, 100).tolist()}
                labels = [{"host": f"web-{n}", "route": "/pay"} for n in range(width)] if cls._mergeable else [{}]
                body = compact({"items": [{"name": name, "labels": own, **data} for own in labels]})
                if b"memory_limit" in connection.ask("POST", "/v1/ingest", body)[1]:
                    break
        ratio = (server.resident_bytes() - before) / cap
    work = f"Resident growth at --max-memory-bytes, {algorithm} ({ratio:.2f} × the cap)"
    return Row(work, "% off", 100 * abs(ratio - 1), target=25)


def cap(_: Options) -> Iterator[Row]:
    return map(_filled_to_the_cap, ALGORITHMS)


def measure(_: Options) -> Iterator[Row]:
    yield _many_series()
    yield _many_values()
    for values, keep in ((10, "1h"), (300, "1h"), (30_000, "1h"), (300, "10m")):
        yield asyncio.run(_aged_series(values, keep))
