"""How fast queries and scrapes are, over HTTP.

"Busy" means that every series was written to since the last read, so that no cache has its open slot.
"""

from collections.abc import Callable, Iterator
from types import SimpleNamespace

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from bench.rig import Rig, fill, next_minute
from bench.rows import Row, medians, seconds
from tests.support.servers import Replica
from tests.support.truth import rank_error

QUERY = "/v1/sketches/t/median?window=5m"
SCRAPE = "/metrics"


def fill_slots(server: Replica, series: int, values: int, slots: int, rng: np.random.Generator) -> np.ndarray:
    sent = []
    for _ in range(slots):
        next_minute(server)
        sent.append(fill(server.api, "t", series, values, rng))
    return np.concatenate(sent)


def milliseconds(server: Replica, path: str, before: Callable[[], object] = lambda: None) -> Callable[[], float]:
    def measure() -> float:
        before()
        return 1000 * seconds(lambda: server.api.get(path).raise_for_status())

    return measure


def _on_both(rig: Rig) -> dict[str, Replica]:
    return {
        "in process": rig.midstream(clocked=True),
        "on Redis": rig.midstream("--redis", rig.redis().url, clocked=True),
    }


def _readers(servers: dict[str, Replica], path: str, series: int, rng: np.random.Generator) -> dict[str, Callable]:
    readers = {}
    for store, server in servers.items():
        readers[f"{store}, busy"] = milliseconds(
            server, path, lambda server=server: fill(server.api, "t", series, 10, rng)
        )
        readers[store] = milliseconds(server, path)
    return readers


def _queries(rounds: int) -> Iterator[Row]:
    with Rig() as rig:
        servers = _on_both(rig)
        for server in servers.values():
            raw = fill_slots(server, 100, 10_000, 5, rng := np.random.default_rng(0))
            answer = server.api.get(QUERY).json()
            assert answer["count"] == len(raw)
            assert rank_error(np.sort(raw), 0.5, answer["median"]) <= answer["guarantee"]["epsilon"]
        peer = {"numpy": lambda: 1000 * seconds(lambda: np.quantile(raw, 0.5))}
        time = medians(2 * rounds, _readers(servers, QUERY, 100, rng) | peer)
    work = "5-minute median, 100 series × 10,000 a slot"
    yield Row(work, "ms", time["in process, busy"], "`numpy.quantile`", time["numpy"], at_most=1)
    for state in ("", ", busy"):
        yield Row(
            f"The same on Redis{state}",
            "ms",
            time[f"on Redis{state}"],
            "In process",
            time[f"in process{state}"],
            at_most=2,
        )


def _scrapes(rounds: int) -> Iterator[Row]:
    with Rig() as rig:
        servers, rng = _on_both(rig), np.random.default_rng(0)
        for server in servers.values():
            fill_slots(server, 1000, 1000, 1, rng)
            families = list(text_string_to_metric_families(server.api.get(SCRAPE).text))
            samples = [sample for family in families for sample in family.samples]
            assert sum(sample.value for sample in samples if sample.name == "midstream_values_count") == 10**6
        ready = SimpleNamespace(collect=lambda: families)
        peer = {"client": lambda: 1000 * seconds(lambda: generate_latest(ready))}
        time = medians(2 * rounds, _readers(servers, SCRAPE, 1000, rng) | peer)
    for state in ("in process, busy", "on Redis", "on Redis, busy"):
        yield Row(
            f"Scrape of 1,000 series × 1,000, {state}",
            "ms",
            time[state],
            "prometheus-client alone",
            time["client"],
            at_most=3,
        )


def measure(rounds: int, _: int) -> Iterator[Row]:
    yield from _queries(rounds)
    yield from _scrapes(rounds)
