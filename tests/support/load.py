"""Writers that behave as a careful client does, and keep an exact record of what was acknowledged."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np

from tests.support.servers import Api, eventually, ok
from tests.support.truth import assert_within_bounds

_MOST_REQUESTS = 3000
_MOST_SECONDS = 120


class Writers:
    """Each thread sends values to one of `names`, and as many events to the exact counter `events`, in one
    request. After a 503 or a broken connection it tries the next URL under the same key."""

    def __init__(self, urls, names=("t",), threads=4, size=300):
        self.urls, self.names, self.size = urls, names, size
        self.sent = {name: [] for name in names}
        self.retries = 0
        self._stop = threading.Event()
        self._deadline = time.monotonic() + _MOST_SECONDS
        with Api(urls[0]) as api:
            eventually(lambda: api.put("/v1/sketches/events", json={"algorithm": "exact"}).is_success)
        self._pool = ThreadPoolExecutor(threads)
        self._threads = [self._pool.submit(self._write, number) for number in range(threads)]

    def acknowledged(self):
        return sum(map(len, self.sent.values()))

    def carry_on(self, requests):
        """Wait until so many more are acknowledged."""
        goal = self.acknowledged() + requests
        eventually(lambda: self.acknowledged() >= goal or any(thread.done() for thread in self._threads), 90)
        assert not [thread.result() for thread in self._threads if thread.done()]

    def _write(self, number):
        rng = np.random.default_rng(number)
        apis = [Api(url) for url in self.urls]
        turns = itertools.islice(itertools.cycle(apis), number, None)
        for request in range(_MOST_REQUESTS):
            if self._stop.is_set():
                break
            name, values = self.names[rng.integers(len(self.names))], rng.lognormal(number, size=self.size).tolist()
            items = [{"name": name, "values": values}, {"name": "events", "by": self.size}]
            while not self._try(next(turns), items, f"{number}-{request}"):
                assert time.monotonic() < self._deadline
                self.retries += 1
                time.sleep(0.02)
            self.sent[name].append(values)
        for api in apis:
            api.close()

    def _try(self, api, items, key):
        try:
            response = api.ingest(*items, key=key)
        except httpx.TransportError:
            return False
        if response.status_code == 503:
            return False
        reply = ok(response)
        assert (reply["accepted"], reply.get("rejected")) == (self.size + 1, None)
        return True

    def assert_all_counted_once(self, api):
        assert api.count("events") == self.size * self.acknowledged()
        for name, batches in self.sent.items():
            assert_within_bounds(api.ask(name, "quantiles", delta=1e-9), np.concatenate(batches))

    def __enter__(self):
        return self

    def __exit__(self, problem, *_):
        self._stop.set()
        if problem:
            self._deadline = 0
        self._pool.shutdown()
        for thread in [] if problem else self._threads:
            thread.result()
