"""The fleet in real time: a thread and a connection for each host, evenly spread over the second."""

import threading
import time
from http.client import HTTPException
from typing import Self

from bench import fleet
from bench.connection import Connection


class Traffic:
    """Stops by itself after so many seconds. A host that is held up catches up, and one that fails stops."""

    def __init__(self, port: int, hosts: int, seconds: int) -> None:
        self.failures: list[str] = []
        self._port, self._hosts, self._seconds = port, hosts, seconds
        self._acknowledged = [0] * hosts
        self._stop = threading.Event()
        self._started = time.monotonic()
        self._threads = [threading.Thread(target=self._send, args=[host]) for host in range(hosts)]
        for thread in self._threads:
            thread.start()

    def requests(self) -> int:
        """How many were acknowledged."""
        return sum(self._acknowledged)

    def _send(self, host: int) -> None:
        try:
            with Connection(self._port) as connection:
                for second in range(self._seconds):
                    due = self._started + second + host / self._hosts
                    if self._stop.wait(due - time.monotonic()) or time.monotonic() > self._started + self._seconds + 1:
                        return
                    connection.ingest(fleet.ingest_body(fleet.value_items(host)), fleet.ROUTES * fleet.VALUES)
                    self._acknowledged[host] += 1
        except (OSError, HTTPException, SystemExit) as error:
            self.failures.append(str(error))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()
