"""Writers that retry under one key until they are answered, and what each series must hold by then."""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from random import Random
from typing import Self

import httpx

from tests.support.scrapes import Scrape
from tests.support.servers import Api, eventually, ok

_WRITERS = 4
# Several pages of them.
_SERIES = 200
# Slots close and age all the time, so that faults meet folds.
_WINDOW = {"slot": "1s", "keep": "3s"}
_MOST_SECONDS_A_WRITE = 60


class Ledger:
    """Values and increments are large random whole numbers, so in a sum no loss can cancel a double."""

    def __init__(self, urls: list[str], seed: int) -> None:
        self.acknowledged = self.retries = self.duplicates = 0
        self._urls = urls
        self._expected = Counter[tuple[str, str, str]]()
        self._lock, self._stop = threading.Lock(), threading.Event()
        with Api(urls[0]) as api:
            api.create("values", window=_WINDOW)
            api.create("events", algorithm="exact", window=_WINDOW)
        self._pool = ThreadPoolExecutor(_WRITERS)
        self._writers = [self._pool.submit(self._write, f"{seed}-{number}") for number in range(_WRITERS)]

    def carry_on(self, requests: int) -> None:
        """Wait until so many more are acknowledged."""
        goal = self.acknowledged + requests
        eventually(lambda: self.acknowledged >= goal or any(one.result() for one in self._writers if one.done()), 90)

    def differences(self, api: Api) -> Iterator[str]:
        scrape = Scrape(api, "/metrics/sketches")
        for (family, sketch, series), expected in self._expected.items():
            found = scrape(family, sketch=sketch, n=series) or 0
            if found != expected:
                what = "lost" if found < expected else "doubled"
                yield f"{what}: {family} of series {series} is {found:,.0f}, and {expected:,} were acknowledged"

    def _write(self, name: str) -> None:
        rng = Random(name)
        with ExitStack() as stack:
            apis = [stack.enter_context(Api(url, timeout=1)) for url in self._urls]
            for number in itertools.takewhile(lambda _: not self._stop.wait(0.02), itertools.count()):
                items, sums = [], Counter[tuple[str, str, str]]()
                for series in map(str, rng.sample(range(_SERIES), 3)):
                    values = [rng.getrandbits(24) for _ in range(rng.choice([1, 5, 5, 1500]))]
                    items.append({"name": "values", "labels": {"n": series}, "values": values})
                    items.append({"name": "events", "labels": {"n": series}, "by": rng.getrandbits(32)})
                    sums["midstream_values_count", "values", series] = len(values)
                    sums["midstream_values_sum", "values", series] = sum(values)
                    sums["midstream_events_total", "events", series] = items[-1]["by"]
                duplicate = self._send(rng.sample(apis, len(apis)), items, f"{name}-{number}")
                with self._lock:
                    self._expected.update(sums)
                    self.acknowledged += 1
                    self.duplicates += duplicate

    def _send(self, apis: list[Api], items: list[dict], key: str) -> bool:
        """Whether an earlier try had stored it."""
        deadline = time.monotonic() + _MOST_SECONDS_A_WRITE
        for api in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.cycle(apis)):
            try:
                response = api.ingest(*items, key=key)
            except httpx.TransportError:
                response = None
            if response is not None and response.status_code != 503:
                reply = ok(response)
                assert not reply.get("rejected"), reply
                return reply["duplicate"]
            with self._lock:
                self.retries += 1
            time.sleep(0.03)
        raise TimeoutError(f"no replica took write {key} in {_MOST_SECONDS_A_WRITE} seconds")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._pool.shutdown()
        for writer in self._writers:
            writer.result()
