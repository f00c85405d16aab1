"""Memory for each series, and what ten times as much costs."""

from collections.abc import Iterator

import numpy as np

from bench.reading import SCRAPE, fill_slots, milliseconds
from bench.rig import Rig, fill
from bench.rows import Row, medians, seconds

_HOUR = "/v1/sketches/t/median?window=1h"
# Series, values in a slot, and slots.
_SMALL = (100, 1000, 5)
_LARGER = {"series": (1000, 1000, 5), "slots": (100, 1000, 50)}


def _costs(shape: tuple[int, int, int], rounds: int) -> dict[str, float]:
    with Rig() as rig:
        server, rng = rig.midstream(clocked=True), np.random.default_rng(0)
        fill(server.api, "warm", 100, 1000, rng)
        server.api.delete("/v1/sketches/warm")
        before = server.resident_bytes()
        fill_slots(server, *shape, rng)
        memory = (server.resident_bytes() - before) / 1e6
        assert server.api.count("t") == np.prod(shape)
        server.api.patch("/v1/sketches/t", json={"export": {"window": "1h"}}).raise_for_status()
        times = medians(2 * rounds, {"query": milliseconds(server, _HOUR), "scrape": milliseconds(server, SCRAPE)})
    return {"memory": memory, **times}


def _more_values() -> Iterator[Row]:
    with Rig() as rig:
        server, body = rig.midstream(clocked=True), np.random.default_rng(0).lognormal(size=100_000).tobytes()

        def send(requests: int) -> None:
            for _ in range(requests):
                headers = {"Content-Type": "application/octet-stream"}
                server.api.post("/v1/sketches/t/values", content=body, headers=headers).raise_for_status()

        (first, early), (rest, late) = (
            (seconds(lambda n=n: send(n)), server.resident_bytes() / 1e6) for n in (100, 900)
        )
        assert server.api.count("t") == 10**8
    yield Row("10^8 values in one slot: time", "s", first + rest, "10^7", first, at_most=11)
    yield Row("10^8 values in one slot: the whole process", "MB", late, "10^7", early, at_most=1.02)


def measure(rounds: int, _: int) -> Iterator[Row]:
    with Rig() as rig:
        server, rng = rig.midstream(clocked=True), np.random.default_rng(0)
        fill(server.api, "warm", 100, 100, rng)
        before = server.resident_bytes()
        fill(server.api, "t", 10_000, 100, rng, batch=10)
        assert server.api.count("t") == 10**6
        yield Row("10,000 series of 100 values", "KB each", (server.resident_bytes() - before) / 1e7, at_most=4)
    yield from _more_values()
    small = _costs(_SMALL, rounds)
    for name, shape in _LARGER.items():
        for cost, figure in _costs(shape, rounds).items():
            unit = "MB" if cost == "memory" else "ms"
            yield Row(f"Ten times the {name}: {cost}", unit, figure, "100 series × 5 slots", small[cost], at_most=11)
