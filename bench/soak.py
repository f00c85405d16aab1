"""The fleet in real time under a real Prometheus. Run it with `make soak`.

It fails unless every write and scrape succeeds, the count is exact, and memory levels off. So that memory has no
honest reason to grow, the lifetimes are made old first, slots are short, and the replica's cache fills early.
"""

import argparse
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from statistics import median

from bench import fleet, lifetimes, plateau
from bench.processor import Meter
from bench.rig import CORES, Rig
from bench.scraper import Scraper
from bench.traffic import Traffic
from tests.support.servers import Replica, eventually

# As many as the default export window has, so that a scrape does its usual work.
_KEEP_SLOTS = 5
# Room for the window's slots and a little more. The default would still be filling halfway through the run.
_CACHE_BYTES_A_HOST = 2**27 // fleet.HOSTS
# A replica, and Prometheus with the senders and Redis.
_CORES_A_STORE = 2


class Soak:
    def __init__(self, rig: Rig, store: str, hosts: int, slot: int) -> None:
        self.store, self._rig, self._hosts = store, rig, hosts
        redis = rig.redis() if store == "redis" else None
        flags = ["--redis", redis.url, "--redis-cache-bytes", hosts * _CACHE_BYTES_A_HOST] if redis else []
        self._server = rig.enter_context(Replica(rig.folder, *flags))
        self._processes = {"the replica": self._server} | ({"Redis": redis} if redis else {})
        self._key_holder = redis or self._server
        self._sizes: dict[str, list[int]] = {name: [] for name in self._processes}
        self._server.api.create(fleet.SKETCH, window={"slot": f"{slot}s", "keep": f"{_KEEP_SLOTS * slot}s"})
        self._earlier = lifetimes.fill(self._server.port, hosts, lambda: time.sleep(slot - time.time() % slot))

    def start_scraping(self) -> None:
        self._scraper = Scraper(self._rig, self._server.port)
        eventually(self._scraper.has_begun, 90)

    def start_traffic(self, seconds: int) -> Traffic:
        self._whole, self._minute = (Meter(*self._processes.values()) for _ in range(2))
        self._traffic = Traffic(self._server.port, self._hosts, seconds)
        return self._traffic

    def sample(self) -> None:
        for name, process in self._processes.items():
            self._sizes[name].append(process.resident_bytes())

    def print_minute(self, minute: int) -> None:
        spent, self._minute = self._minute.seconds(), Meter(*self._processes.values())
        parts = [
            f"{name} {median(sizes[-60:]) / 1e6:,.1f} MB and {seconds / 60:.0%} of a core"
            for (name, sizes), seconds in zip(self._sizes.items(), spent, strict=True)
        ]
        print(f"{self.store}, minute {minute}: {'; '.join(parts)}", flush=True)

    def judge_processes(self, seconds: int) -> Iterator[str]:
        """Prints its findings and gives the failures, as do the other judges."""
        for (name, process), spent in zip(self._processes.items(), self._whole.seconds(), strict=True):
            found, allowed = plateau.growth(self._sizes[name], self._hosts, process is self._key_holder)
            grew = f"grew by {found / 1e6:,.1f} MB, where {allowed / 1e6:,.1f} is allowed"
            print(f"{self.store}: {name} took {spent / seconds:.1%} of a core, and {grew}")
            if found > allowed:
                yield f"{self.store}: memory did not level off: {name} {grew}"

    def judge_writes(self, seconds: int) -> Iterator[str]:
        requests, due = self._traffic.requests(), self._hosts * seconds
        acknowledged = self._earlier + requests * fleet.ROUTES * fleet.VALUES
        print(f"{self.store}: {requests:,} of {due:,} requests were acknowledged")
        if failures := self._traffic.failures:
            yield f"{self.store}: {len(failures)} writes failed, the first with: {failures[0]}"
        # The last second's requests may be caught behind a scrape.
        elif requests < due - self._hosts:
            yield f"{self.store}: the server did not keep up with the fleet"
        with suppress(TimeoutError):
            eventually(lambda: time.sleep(1) or self._scraper.count() == acknowledged)
        counts = {"Prometheus": self._scraper.count(), "the API": self._server.api.count(fleet.SKETCH)}
        for reader, count in counts.items():
            if count != acknowledged:
                yield f"{self.store}: {reader} counts {count:,.0f}, but {acknowledged:,} were acknowledged"

    def judge_scrapes(self) -> Iterator[str]:
        for name, failed, seconds in self._scraper.jobs():
            times = sorted(seconds)
            took = f"median {median(times):.3f} s, p90 {times[len(times) * 9 // 10]:.3f} s, longest {times[-1]:.3f} s"
            print(f"{self.store}: {len(times)} scrapes of {name}, {failed} failed: {took}")
            if failed:
                yield f"{self.store}: {failed} scrapes of {name} failed"


def _run(stores: Sequence[str], seconds: int, hosts: int, slot: int) -> list[str]:
    with ExitStack() as stack:
        print(f"{' and '.join(stores)}: filling the lifetimes of {hosts * fleet.ROUTES:,} series", flush=True)
        soaks = [Soak(stack.enter_context(Rig()), store, hosts, slot) for store in stores]
        for soak in soaks:
            soak.start_scraping()
        with ExitStack() as traffic:
            started = time.monotonic()
            for soak in soaks:
                traffic.enter_context(soak.start_traffic(seconds))
            for second in range(1, seconds + 1):
                time.sleep(max(0, started + second - time.monotonic()))
                for soak in soaks:
                    soak.sample()
                    if second % 60 == 0:
                        soak.print_minute(second // 60)
            failures = [failure for soak in soaks for failure in soak.judge_processes(seconds)]
        for soak in soaks:
            failures += [*soak.judge_writes(seconds), *soak.judge_scrapes()]
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(prog="soak", description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=10, help="for each store; under 5, memory may be filling still"
    )
    parser.add_argument("--stores", nargs="+", choices=["memory", "redis"], default=["memory", "redis"])
    parser.add_argument("--hosts", type=int, default=fleet.HOSTS, help="fewer make a quick trial")
    parser.add_argument(
        "--together",
        action=argparse.BooleanOptionalAction,
        default=len(CORES) >= 2 * _CORES_A_STORE,
        help=f"run the stores at the same time, as is the default with {2 * _CORES_A_STORE} cores",
    )
    arguments = parser.parse_args()
    if not (1 <= arguments.minutes <= 1440 and 1 <= arguments.hosts <= fleet.HOSTS):
        parser.error(f"--minutes must be from 1 to 1440, and --hosts from 1 to {fleet.HOSTS}")
    if not all(map(shutil.which, ("prometheus", "redis-server"))):
        parser.exit(1, "soak needs Debian's prometheus and redis-server packages\n")
    seconds = round(arguments.minutes * 60)
    # Ten seconds, or less in a short run, so that the slots turn over several times before memory is judged.
    slot = min(10, seconds // 60)
    groups = [arguments.stores] if arguments.together else [[store] for store in arguments.stores]
    if failures := [failure for stores in groups for failure in _run(stores, seconds, arguments.hosts, slot)]:
        raise SystemExit("\n".join(["The soak failed.", *failures]))
    print("The soak passed.")


if __name__ == "__main__":
    main()
