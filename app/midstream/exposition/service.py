"""The service's metrics about itself."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from http import HTTPMethod
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from midstream.exposition.refusals import RecentRefusals, Source
from midstream.model.errors import Refusal
from midstream.stores.base import Store

_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)
_METHODS = frozenset(method.value for method in HTTPMethod)
_STORE_ERRORS = ("store_unavailable", "damaged")


class Tally(Collector):
    """Plain numbers, touched by the event loop alone: prometheus-client's own take a lock on every change."""

    def __init__(self, store: Store) -> None:
        self.accepted = 0
        self.recent = RecentRefusals(store.clock)
        self.store_errors = Counter(dict.fromkeys(_STORE_ERRORS, 0))
        # Whoever has these numbers puts a way to get them here.
        self.connections: Callable[[], int] = int
        self.inflight_bytes: Callable[[], int] = int
        self._store = store
        self._refusals: Counter[str] = Counter()
        # For each route, method and status: the requests in each bucket, and then their seconds.
        self._requests: dict[tuple[str, str, int], list[float]] = defaultdict(lambda: [0] * (len(_BUCKETS) + 2))
        self._process = ProcessCollector(registry=CollectorRegistry())

    def served(self, route: str, method: str, status: int, seconds: float) -> None:
        row = self._requests[route, method if method in _METHODS else "other", status]
        row[bisect_left(_BUCKETS, seconds)] += 1
        row[-1] += seconds

    def refused(self, refusal: Refusal, count: int = 1, source: Source | None = None) -> None:
        """`source` is None for anything but a write."""
        code = refusal.code
        self._refusals[code] += count
        if code in _STORE_ERRORS:
            self.store_errors[code] += 1
        # A reader's mistake loses nothing, and the reader sees it.
        if source or refusal.status >= 500 or code.endswith("_limit"):
            self.recent.add(refusal, source or "http", count)

    def collect(self) -> Iterator[Metric]:
        yield from self._request_families()
        yield CounterMetricFamily("midstream_accepted_values", "Values and increments stored.", self.accepted)
        yield _by_reason(
            "midstream_refusals", "Requests, items and StatsD lines refused, by error code.", self._refusals
        )
        yield _by_reason("midstream_store_errors", "Failures of the store, and damaged state.", self.store_errors)
        yield GaugeMetricFamily("midstream_connections", "Open HTTP connections.", self.connections())
        yield GaugeMetricFamily("midstream_inflight_bytes", "Held by requests and replies.", self.inflight_bytes())
        census = self._store.census()
        yield GaugeMetricFamily("midstream_sketches", "Sketches in the store.", census.sketches)
        yield GaugeMetricFamily("midstream_series", "Series in the store.", census.series)
        yield from self._process.collect()

    def _request_families(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "midstream_http_requests", "Requests served.", labels=["route", "method", "status"]
        )
        by_route: dict[str, list[list[float]]] = defaultdict(list)
        for (route, method, status), row in sorted(self._requests.items()):
            requests.add_metric([route, method, str(status)], sum(row[:-1]))
            by_route[route].append(row)
        durations = HistogramMetricFamily(
            "midstream_http_request_duration_seconds", "Time to serve a request.", labels=["route"]
        )
        for route, rows in by_route.items():
            *counts, seconds = map(sum, zip(*rows, strict=True))
            buckets = zip([*map(str, _BUCKETS), "+Inf"], accumulate(counts), strict=True)
            durations.add_metric([route], list(buckets), seconds)
        yield requests
        yield durations


def _by_reason(name: str, meaning: str, counts: Counter[str]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=["reason"])
    for reason, count in sorted(counts.items()):
        family.add_metric([reason], count)
    return family
