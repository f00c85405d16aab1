"""Prints how much of Redis's memory a series takes. Run it with `python -m bench.redis_bytes`."""

import tempfile
from pathlib import Path

import numpy as np

from tests.support.redis_servers import Redis, replica
from tests.support.servers import Api, Clock, ok

SERIES = 20
MINUTES = 65


def used_memory(server: Redis) -> int:
    return sum(server.client.memory_usage(key, samples=0) for key in server.client.scan_iter())


def fill(api: Api, clock: Clock, values: int | None, minutes: int) -> None:
    """A write to each series in each minute: of so many values, or one increment."""
    rng = np.random.default_rng(0)
    for _ in range(minutes):
        clock.advance(60)
        payload = {"by": 1000} if values is None else {"values": rng.lognormal(size=values).round(3).tolist()}
        ok(api.ingest(*[{"name": "t", "labels": {"host": f"web-{n:03}"}, **payload} for n in range(SERIES)]))
        api.maintain()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Redis(Path(folder)) as server:
        print(f"Redis {server.client.info()['redis_version']}: bytes a series, after one slot and with a full hour")
        for values in (None, 10, 100, 1000, 3000, 10_000):
            sizes = []
            for minutes in (1, MINUTES):
                server.client.flushall()
                with replica(server.url, clock := Clock()) as api:
                    fill(api, clock, values, minutes)
                sizes.append(used_memory(server) // SERIES)
            print(f"{'morris' if values is None else f'kll, {values:,} values a slot':30}{sizes[0]:12,}{sizes[1]:12,}")
        with replica(server.url, Clock()) as api:
            before = used_memory(server)
            for n in range(2000):
                ok(api.push("t", [], key=str(n)))
            print(f"{'an idempotency key':30}{(used_memory(server) - before) // 2000:12,}")


if __name__ == "__main__":
    main()
