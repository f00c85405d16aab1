"""One run."""

import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import NamedTuple

from chaos.faults import FAULTS, Cluster
from chaos.ledger import Ledger
from tests.support.redis_servers import LossyProxy, Redis
from tests.support.servers import Replica


class Report(NamedTuple):
    faults: Counter[str]
    acknowledged: int
    retries: int
    duplicates: int
    errors: list[str]


def run(faults: int, seed: int, append_only: bool = True) -> Report:
    rng, done = Random(seed), Counter[str]()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        redis = stack.enter_context(Redis(folder, *(["appendonly yes", "appendfsync always"] if append_only else [])))
        proxy = stack.enter_context(LossyProxy(redis.port))
        flags = ["--redis", proxy.url, "--redis-timeout", "500ms"]
        replicas = [stack.enter_context(Replica(folder, *flags)) for _ in range(2)]
        cluster = Cluster(redis, proxy, replicas, rng)
        with Ledger([replica.url for replica in replicas], seed) as ledger:
            while done.total() < faults:
                # In rounds, so that a short run has every kind.
                for fault in rng.sample(FAULTS, len(FAULTS))[: faults - done.total()]:
                    ledger.carry_on(rng.randint(1, 20))
                    fault(cluster)
                    done[fault.__name__] += 1
            ledger.carry_on(20)
        errors = [error for replica in replicas for error in ledger.differences(replica.api)]
    return Report(done, ledger.acknowledged, ledger.retries, ledger.duplicates, list(dict.fromkeys(errors)))
