"""VictoriaMetrics as a peer, through its JSON import."""

import re
import time

import numpy as np

from bench import fleet
from bench.connection import Connection
from bench.load import Load, compact, post
from bench.processor import Meter
from bench.rig import Peer, Rig, latencies
from bench.rows import expect
from tests.support.servers import ok

_IMPORT = "/api/v1/import"
_EARLIER_SLOTS = 5


class VictoriaSlot:
    """A request for each host and second, with a line for each series."""

    def __init__(self, rig: Rig, hosts: int) -> None:
        self.hosts, self._server = hosts, rig.victoria()
        self.processes = [self._server.process]
        # Yesterday's noon, because a run across midnight would have to index every series again.
        self._now = (int(time.time()) // 86_400 - 1) * 86_400 + 43_200
        self._acknowledged = 0
        for _ in range(_EARLIER_SLOTS):
            self._write(fleet.SLOT_SECONDS)

    def send_second(self) -> None:
        self._write(1)

    def end(self) -> None:
        pass

    def flush(self) -> None:
        self._server.api.get("/internal/force_flush").raise_for_status()

    def check(self) -> None:
        query = {"query": "sum(count_over_time(t[1h]))", "time": self._now, "nocache": 1}
        [stored] = ok(self._server.api.get("/api/v1/query", params=query))["data"]["result"]
        expect("VictoriaMetrics' count", float(stored["value"][1]), self._acknowledged)

    def _write(self, seconds: int) -> None:
        times = list(range(self._now * 1000, (self._now + seconds) * 1000, 1000 // fleet.VALUES))
        line = (
            b'{"metric":{"__name__":"t","host":"%s","route":"%s"},"values":[%s],"timestamps":' + compact(times) + b"}"
        )
        with Connection(self._server.port) as connection:
            for host in range(self.hosts):
                lines = [line % (*names, b",".join(fleet.numbers(len(times)))) for names in fleet.labels(host)]
                connection.post(_IMPORT, b"\n".join(lines))
                self._acknowledged += len(lines) * len(times)
        self._now += seconds


def one_value_rate(server: Peer, rng: np.random.Generator, seconds: int) -> float:
    """Requests for each second of its processor time."""
    now, metric = int(time.time() * 1000), {"__name__": "t", "host": "web-00000", "route": "/pay"}
    values = enumerate(latencies(rng, 200).tolist())
    bodies = [compact({"metric": metric, "values": [value], "timestamps": [now - n]}) for n, value in values]

    def count() -> float:
        time.sleep(1.1)  # It serves the same /metrics for up to a second. It also flushes meanwhile.
        found = re.search(r'^vm_rows_inserted_total\{type="vmimport"\} (\d+)', server.api.get("/metrics").text, re.M)
        return int(found[1]) if found else 0

    meter = Meter(server.process)
    return post(server.api.url + _IMPORT, Load(bodies, 1), seconds, count).values / sum(meter.seconds())
