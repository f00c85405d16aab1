"""How many values a server takes into one series, for each second of its processor time."""

import sys
from collections.abc import Callable, Iterator

import numpy as np

from bench import tdigest, victoria
from bench.load import BINARY, PATH, Load, json_load, post
from bench.options import Options
from bench.processor import Meter
from bench.rig import Rig, latencies
from bench.rows import Row, medians
from tests.support.release import COMMIT
from tests.support.servers import Replica

_TDIGEST = "Redis `TDIGEST.ADD`"


def _midstream_rate(server: Replica, load: Load, seconds: int, path: str = PATH) -> Callable[[], float]:
    def measure() -> float:
        server.api.delete("/v1/sketches/t")
        server.api.create("t")
        meter = Meter(server)
        # The count comes with a median, which cannot be given before every write is folded.
        outcome = post(server.url + path, load, seconds, lambda: server.api.ask("t")["count"])
        return outcome.values / sum(meter.seconds())

    return measure


def _python_rate(rig: Rig, name: str, load: Load, seconds: int) -> Callable[[], float]:
    peer = rig.peer(sys.executable, "-m", "bench.peers", name, "{port}")

    def measure() -> float:
        meter = Meter(peer.process)
        outcome = post(peer.api.url + PATH, load, seconds, lambda: int(peer.api.get("/count").text))
        return outcome.values / sum(meter.seconds())

    return measure


def batches(options: Options) -> Iterator[Row]:
    rng, seconds = np.random.default_rng(0), options.seconds
    text = json_load(rng, 1000)
    binary = Load([latencies(rng, 10_000).tobytes() for _ in range(100)], 10_000, BINARY)
    labelled = f"{PATH}?label=host=web-00000&label=route=/pay"
    with Rig() as rig:
        new, old, digests = rig.midstream(), rig.midstream(old=True), rig.tdigest()
        rate = medians(
            options.rounds,
            {
                "json": _midstream_rate(new, text, seconds),
                "old json": _midstream_rate(old, text, seconds),
                "binary": _midstream_rate(new, binary, seconds, labelled),
                "old binary": _midstream_rate(old, binary, seconds, labelled),
                "tdigest": lambda: tdigest.one_series_rate(digests, seconds),
                "baseline": _python_rate(rig, "baseline", text, seconds),
            },
        )

    def row(work: str, ours: str, peer: str, theirs: str, **goals: float) -> Row:
        return Row(
            f"One series, {work}", "M values/s", rate[ours] / 1e6, peer, rate[theirs] / 1e6, **goals, is_rate=True
        )

    yield row("JSON × 1,000", "json", COMMIT, "old json", target=1)
    yield row("JSON × 1,000", "json", _TDIGEST, "tdigest", aim=3)
    yield row("JSON × 1,000", "json", "FastAPI, pydantic, DataSketches", "baseline", target=3)
    yield row("binary × 10,000", "binary", COMMIT, "old binary", target=1 / 1.5)
    yield row("binary × 10,000", "binary", _TDIGEST, "tdigest", aim=20)


def single_values(options: Options) -> Iterator[Row]:
    rng, seconds = np.random.default_rng(0), options.seconds
    load, floor = json_load(rng, 1), "Bare ASGI that does nothing"
    with Rig() as rig:
        metrics = rig.victoria()
        rate = medians(
            options.rounds,
            {
                "ours": _midstream_rate(rig.midstream(), load, seconds),
                COMMIT: _midstream_rate(rig.midstream(old=True), load, seconds),
                floor: _python_rate(rig, "floor", load, seconds),
                "VictoriaMetrics": lambda: victoria.one_value_rate(metrics, rng, seconds),
            },
        )
    ours = rate.pop("ours") / 1e3
    for peer, theirs in rate.items():
        target = 0.5 if peer == floor else None
        yield Row("One value a request", "k requests/s", ours, peer, theirs / 1e3, target, is_rate=True)
