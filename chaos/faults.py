"""Each fault begins, lasts a moment and is mended."""

import signal
import time
from random import Random
from typing import NamedTuple

from redis import RedisError

from tests.support.redis_servers import LossyProxy, Redis
from tests.support.servers import Process, Replica, eventually


class Cluster(NamedTuple):
    redis: Redis
    proxy: LossyProxy
    replicas: list[Replica]
    rng: Random

    def wait(self) -> None:
        """Sometimes for longer than a replica waits for Redis, or a writer for a replica."""
        time.sleep(self.rng.choice([0.05, 0.3, 0.7, 1.3]))


def kill_a_replica(cluster: Cluster) -> None:
    replica = cluster.rng.choice(cluster.replicas)
    replica.kill()
    replica.start()


def kill_redis(cluster: Cluster) -> None:
    cluster.redis.kill()
    cluster.wait()
    cluster.redis.start()
    eventually(lambda: _answers(cluster.redis))


def freeze_a_replica(cluster: Cluster) -> None:
    _freeze(cluster.rng.choice(cluster.replicas), cluster)


def freeze_redis(cluster: Cluster) -> None:
    _freeze(cluster.redis, cluster)


def lose_replies(cluster: Cluster) -> None:
    coins, share = Random(cluster.rng.random()), cluster.rng.choice([0.2, 0.6, 1])
    cluster.proxy.lose = lambda: coins.random() < share
    cluster.wait()
    cluster.proxy.lose = lambda: False


def fill_redis(cluster: Cluster) -> None:
    cluster.redis.client.config_set("maxmemory", 1)
    cluster.wait()
    cluster.redis.client.config_set("maxmemory", 0)


def flush_scripts(cluster: Cluster) -> None:
    cluster.redis.client.script_flush()


FAULTS = [kill_a_replica, kill_redis, freeze_a_replica, freeze_redis, lose_replies, fill_redis, flush_scripts]


def _freeze(process: Process, cluster: Cluster) -> None:
    process.child.send_signal(signal.SIGSTOP)
    cluster.wait()
    process.child.send_signal(signal.SIGCONT)


def _answers(redis: Redis) -> bool:
    try:
        return redis.client.dbsize() >= 0
    except RedisError:  # It is still loading, or the connection was to the process before it.
        return False
