"""How long writes wait while the server does something large, back to back."""

import threading
from collections.abc import Iterator
from statistics import median

import numpy as np

from bench.load import PATH, Outcome, json_load, post
from bench.options import Options
from bench.rig import Rig, fill
from bench.rows import Row
from tests.support.servers import Api, Replica

_LARGE = {"a scrape": "/metrics", "a large query": "/v1/sketches/big/quantiles?window=5m&by=host"}


def _write_during(server: Replica, path: str | None, seconds: int) -> Outcome:
    stop, finished = threading.Event(), []

    def read() -> None:
        with Api(server.url) as api:
            while path and not stop.is_set():
                finished.append(api.get(path).raise_for_status().status_code)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        return post(
            server.url + PATH, json_load(np.random.default_rng(0), 1000), seconds, lambda: server.api.count("t")
        )
    finally:
        stop.set()
        reader.join()
        assert finished or not path


def measure(options: Options) -> Iterator[Row]:
    for store in ("in process", "on Redis", "snapshot"):
        with Rig() as rig:
            if store == "snapshot":
                server = rig.midstream("--snapshot", rig.folder / "state", "--snapshot-interval", "1ms")
            else:
                server = rig.midstream(*(["--redis", rig.redis().url] if store == "on Redis" else []))
            server.api.create("t")
            fill(server.api, "big", 5000, 1000, np.random.default_rng(1))
            works = {"snapshots": None} if store == "snapshot" else {f"{work} {store}": _LARGE[work] for work in _LARGE}
            for work, path in works.items():
                outcomes = [_write_during(server, path, options.seconds + 1) for _ in range(options.rounds)]
                longest = max(outcome.max_ms for outcome in outcomes)
                p99 = median(outcome.p99_ms for outcome in outcomes)
                yield Row(f"Writes during {work}, 5,000 series (longest: {longest:.0f})", "p99 ms", p99, target=50)
