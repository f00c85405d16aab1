"""The Store protocol over Redis."""

import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from midstream.model.config import Config, make_config
from midstream.model.errors import Refusal, unknown_sketch
from midstream.model.labels import Labels, Selector
from midstream.model.limits import Limits
from midstream.model.times import Span
from midstream.model.writes import Block
from midstream.stores import base
from midstream.stores.base import Census, Clock, Description, Key, Outcome, Reading, SketchChanged
from midstream.stores.clock import FAR_BEHIND, PATIENCE, report_step_back
from midstream.stores.redis.appending import Appender
from midstream.stores.redis.cache import Cache
from midstream.stores.redis.calls import Calls, Entropy, Handle, store_config
from midstream.stores.redis.folding import Folder
from midstream.stores.redis.link import Link
from midstream.stores.redis.reading import Reader
from midstream.stores.redis.tickets import Tickets
from midstream.stores.redis.transfers import RedisTransfers
from midstream.stores.redis.upgrade import upgrade

log = logging.getLogger(__name__)

T = TypeVar("T")

_SWEEP_EVERY = 15_000
_STEPS_A_SWEEP = 500
# Stands in where a script does not look at the configuration.
_ANY_CONFIG = make_config({}, Limits())


@dataclass(slots=True)
class _Known:
    """What this replica has seen of a sketch. All of it is checked before it is relied on."""

    handle: Handle
    series: int = 0
    swept: int | None = None
    # Where the sweep goes on.
    next_page: int = 0


class RedisStore(base.Store):
    calls_at_once = 32

    def __init__(
        self,
        link: Link,
        prefix: str,
        cache_bytes: int,
        limits: Limits,
        clock: Clock | None = None,
        entropy: Entropy = os.urandom,
    ) -> None:
        self._link = link
        self._limits = limits
        self.clock = clock or base.wall_clock
        self._calls = Calls(link, prefix, clock, entropy, upgrade)
        cache = Cache(cache_bytes)
        self._reader = Reader(self._calls, cache)
        self._folder = Folder(self._calls, cache)
        self._tickets = Tickets(self._calls, limits.max_series)
        self._appender = Appender(self._calls, self._tickets, self._folder, limits)
        self._known: dict[str, _Known] = {}
        self.transfers: RedisTransfers = RedisTransfers(
            self._calls, limits, self.clock, self._with_handle, self._any_handle, self._enlist
        )

    async def open(self) -> None:
        log.info("Using Redis at %s", self._link.description)

    async def close(self) -> None:
        await self._folder.finish()
        await self._link.close()

    async def ping(self, writing: bool = True) -> None:
        if writing:
            await self._link.ping(self._calls.list_key + b":ping:")
        else:
            await self._calls.on_list("list", "")

    def census(self) -> Census:
        return Census(len(self._known), sum(known.series for known in self._known.values()))

    async def create(self, name: str, config: Config) -> tuple[Config, bool]:
        # The list is on another node of a cluster, so it cannot change in the same step. The first entry takes a
        # place under the cap. The second undoes any delete that took the name off the list in between.
        if not await self._enlist(name, self._limits.max_sketches):
            raise base.sketch_limit(self._limits.max_sketches)
        wanted = self._calls.handle(name, config, store_config(config))
        stored, created = await self._calls.run("create", wanted, durable=True)
        await self._enlist(name, 2**53)
        return self._learn(name, stored).handle.config, bool(created)

    def recall(self, name: str) -> Config | None:
        known = self._known.get(name)
        return known.handle.config if known else None

    async def config(self, name: str) -> Config | None:
        description = await self._describe(name)
        return description.config if description else None

    async def reconfigure(self, name: str, old: Config, new: Config) -> None:
        handle = self._handle(name, old)
        while not await self._calls.run("reconfigure", handle, [store_config(new)], durable=True):
            pass

    async def describe(self, name: str) -> Description:
        used = self.recall(name)
        description = await self._describe(name)
        if description and description.config is not used:  # The count of series depends on `expire_after`.
            description = await self._describe(name)
        if description is None:
            raise unknown_sketch(name)
        return description

    async def label_sets(self, name: str) -> list[Labels]:
        return await self._with_handle(name, self._reader.label_sets)

    async def names(self) -> list[str]:
        return [name.decode(errors="replace") for name in await self._calls.on_list("list")]

    async def delete(self, name: str, selector: Selector) -> None:
        if selector:
            return await self._delete_series(name, selector)
        listed = await self._calls.on_list("list", name)
        keys = self._calls.keys(name)
        existed = await self._link.run("delete", keys, [await self._link.run("delete", keys)], durable=True)
        self._known.pop(name, None)
        if listed:
            await self._calls.on_list("delist", name, listed, durable=True)
        elif not existed:
            raise unknown_sketch(name)
        return None

    async def fingerprint(self, name: str, key: Key) -> bytes | None:
        return await self._calls.run("receipt", self._any_handle(name), [key.digest]) or None

    async def write(self, config: Config, block: Block, key: Key | None, remember_refusal: bool) -> Outcome:
        return await self._appender.append(self._handle(block.name, config), block, key, remember_refusal)

    async def read(
        self, name: str, config: Config, selector: Selector, window: int | None, span: Span | None = None
    ) -> Reading:
        return await self._reader.read(self._handle(name, config), selector, window, span)

    async def maintain(self) -> None:
        names = await self.names()
        for name in self._known.keys() - set(names):
            self._known.pop(name, None)
            await self._relist(name)
        for name in names:
            try:
                await self._sweep(name)
            except SketchChanged:
                self._known.pop(name, None)
            except Refusal as refusal:
                if refusal.code != "damaged":
                    raise
                self._folder.faults[name] = refusal
        await self.transfers.drop_abandoned()
        await self._folder.finish()
        if faults := list(self._folder.faults.values()):
            self._folder.faults.clear()
            raise faults[0]

    async def _sweep(self, name: str) -> None:
        if name not in self._known:
            listed = await self._calls.on_list("list", name)
            if not await self._describe(name):
                # Its creator or its deleter stopped halfway. If a creator is still at work, it lists it again.
                await self._calls.on_list("delist", name, listed or b"")
                return
        known = self._known.get(name)
        if known is None:
            return
        handle, now = known.handle, self.clock()
        period = min(_SWEEP_EVERY, handle.config.window.slot if handle.config.window else _SWEEP_EVERY)
        if known.swept is not None and abs(now - known.swept) < period:
            return
        known.swept = now
        for _ in range(_STEPS_A_SWEEP):
            arguments = [base.KEY_LIFETIME, known.next_page, FAR_BEHIND, PATIENCE]
            page, known.series, due, behind = await self._calls.run("sweep", handle, arguments)
            if behind:
                report_step_back(name, behind)
            known.next_page = max(page, 0)
            for number in due:
                await self._folder.fold(handle, number)
            if page < 0:
                return
        known.swept = None  # The other sketches get their turn, and this one goes on in the next round.

    async def _relist(self, name: str) -> None:
        """Mend the list if it lacks a sketch that exists, as after a failover of the list's own node."""
        with suppress(Refusal):
            if await self._describe(name):
                await self._enlist(name, 2**53)

    async def _delete_series(self, name: str, selector: Selector) -> None:
        async def delete(handle: Handle) -> None:
            chosen = (await self._reader.choose(handle, selector)).values()
            await self._tickets.drop(handle, [member.ticket for own in chosen for member in own.values()], "all")

        await self._with_handle(name, delete)

    async def _with_handle(self, name: str, action: Callable[[Handle], Awaitable[T]]) -> T:
        while config := await self.config(name):
            with suppress(SketchChanged):
                return await action(self._handle(name, config))
        raise unknown_sketch(name)

    async def _describe(self, name: str) -> Description | None:
        try:
            stored, size, series = await self._calls.run("describe", self._any_handle(name))
        except SketchChanged:
            self._known.pop(name, None)
            return None
        known = self._learn(name, stored)
        known.series = series
        return Description(known.handle.config, series, size)

    async def _enlist(self, name: str, most: int) -> bool:
        return bool(await self._calls.on_list("enlist", name, self._calls.entropy(8), most, durable=True))

    def _learn(self, name: str, stored: bytes) -> _Known:
        known = self._known.get(name)
        if known is None or known.handle.stored != stored:
            known = self._known[name] = _Known(self._calls.load_handle(name, stored))
        return known

    def _handle(self, name: str, config: Config) -> Handle:
        known = self._known.get(name)
        if known is None or (known.handle.config is not config and known.handle.config != config):
            raise SketchChanged
        return known.handle

    def _any_handle(self, name: str) -> Handle:
        known = self._known.get(name)
        return known.handle if known else self._calls.handle(name, _ANY_CONFIG, b"")
