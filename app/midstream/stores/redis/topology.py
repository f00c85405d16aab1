"""Which server is the primary for a key: the one in the URL, the one Sentinel names, or a cluster's."""

import asyncio
import time
from bisect import bisect_right
from collections.abc import Iterable

from redis.crc import key_slot
from redis.exceptions import ConnectionError, RedisError

from midstream.stores.redis.pool import Pool
from midstream.stores.redis.url import Address, RedisUrl

_ASKING_SECONDS = 0.5
_FRESH_SECONDS = 1.0
# Enough to reach any primary but one that has only a handful of the 16,384 hash slots.
_KEYS_TRIED = 20_000


class Topology:
    def __init__(self, url: RedisUrl, pool: Pool) -> None:
        self._url = url
        self._pool = Pool(url.sentinel_options, url.tls) if url.mode == "sentinel" else pool
        self._informants = list(url.addresses)
        # Each primary, under the first hash slot of a range that it serves.
        self._starts = [0]
        self._primaries = url.addresses[:1] if url.mode == "single" else []
        self._lock = asyncio.Lock()
        self._rounds = 0
        self._stale_at = 0.0
        self._refreshing: asyncio.Task[None] | None = None
        self._failure: Exception | None = None

    def other_keys(self, prefix: bytes) -> Iterable[bytes]:
        """A key of the form prefix + number for each known primary but the one that has the number 0."""
        keys: dict[Address, bytes] = {}
        wanted = len(set(self._primaries))
        for number in range(_KEYS_TRIED):
            key = b"%s%d" % (prefix, number)
            keys.setdefault(self._owner(key), key)
            if len(keys) == wanted:
                break
        return list(keys.values())[1:]

    def _owner(self, key: bytes) -> Address:
        return self._primaries[bisect_right(self._starts, key_slot(key)) - 1 if len(self._primaries) > 1 else 0]

    async def primary(self, key: bytes) -> Address:
        if not self._primaries:
            await self.refresh()
            if not self._primaries:
                raise self._failure or ConnectionError("no primary is known")
        # A primary that has been replaced can go on taking writes for some seconds, and they would be lost.
        if self._url.mode != "single" and time.monotonic() > self._stale_at and not self._lock.locked():
            self._stale_at = time.monotonic() + _FRESH_SECONDS
            self._refreshing = asyncio.create_task(self.refresh())
        return self._owner(key)

    async def refresh(self) -> None:
        """Ask again. If nobody answers, what was known stays: a primary can outlive its Sentinels."""
        if self._url.mode == "single":
            return
        rounds = self._rounds
        async with self._lock:
            if rounds != self._rounds:  # Another task asked while this one waited.
                return
            for informant in list(self._informants):
                # It goes to the back first, so that even a cancelled search starts elsewhere the next time.
                self._informants.append(self._informants.pop(0))
                try:
                    async with asyncio.timeout(_ASKING_SECONDS):
                        await (self._ask_sentinel if self._url.mode == "sentinel" else self._ask_cluster)(informant)
                except (RedisError, OSError) as error:
                    self._failure = error
                else:
                    self._informants.remove(informant)
                    self._informants.insert(0, informant)
                    break
            self._rounds += 1

    async def close(self) -> None:
        if self._refreshing:
            await self._refreshing
        await self._pool.close()

    async def _ask_sentinel(self, sentinel: Address) -> None:
        (found,) = await self._pool.exchange(sentinel, ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._url.service))
        if not found:
            raise ConnectionError("Sentinel watches no primary of that name")
        self._primaries = [(found[0].decode(), int(found[1]))]

    async def _ask_cluster(self, node: Address) -> None:
        (ranges,) = await self._pool.exchange(node, ("CLUSTER", "SLOTS"))
        if not ranges:
            raise ConnectionError("the cluster has no slots assigned")
        # An empty host means the one that was asked.
        found = sorted((start, ((host or b"").decode() or node[0], port)) for start, _, (host, port, *_), *_ in ranges)
        self._starts = [start for start, _ in found]
        self._primaries = [primary for _, primary in found]
        self._informants = list(dict.fromkeys([node, *self._primaries, *self._url.addresses]))
