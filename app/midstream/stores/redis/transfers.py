"""Dumps and restores on Redis."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.stores import transfers
from midstream.stores.base import Clock, sketch_limit
from midstream.stores.redis.calls import Calls, Handle, store_config
from midstream.stores.redis.dumping import take_piece
from midstream.stores.redis.link import FULL
from midstream.stores.redis.staging import step_arguments
from midstream.stores.transfers import Piece, Progress, Step

_LOOK_EVERY = 15_000
_NO_CAP = 2**53


class RedisTransfers(transfers.Transfers):
    """Names that may be staged are in a list of their own, so that what is abandoned can be found.

    The last three arguments are the store's: they run an action on a sketch as it is now, give a handle for a script
    that reads no configuration, and put a name in the list of sketches.
    """

    def __init__(
        self,
        calls: Calls,
        limits: Limits,
        clock: Clock,
        with_handle: Callable[[str, Callable[[Handle], Awaitable[Piece]]], Awaitable[Piece]],
        any_handle: Callable[[str], Handle],
        enlist: Callable[[str, int], Awaitable[bool]],
    ) -> None:
        self._calls = calls
        self._limits = limits
        self._clock = clock
        self._with_handle = with_handle
        self._any_handle = any_handle
        self._enlist = enlist
        self._looked = 0

    async def piece(self, name: str, position: int) -> Piece:
        return await self._with_handle(name, lambda handle: take_piece(self._calls, handle, position))

    async def progress(self, name: str, upload: str) -> Progress:
        found = await self._calls.run("restore_progress", self._any_handle(name), [upload])
        if found == b"exists":
            raise transfers.sketch_exists(name)
        offset, reader_state, store_state, published = found
        return Progress(offset, reader_state, store_state, bool(published))

    async def stage(self, upload: str, before: Progress, step: Step) -> None:
        name, config = step.head.name, step.head.config
        # Stamps are new each time, or a replica could take its copy of an earlier sketch of this name for current.
        stamps = self._calls.entropy(8 * len(step.parts)).hex(" ", 8).split()
        arguments = await asyncio.to_thread(step_arguments, before, step, stamps)
        handle = self._calls.handle(name, config, store_config(config))
        try:
            # Before, in case this replica dies; and after, in case a sweep has found nothing staged in between.
            if not before.offset:
                await self._on_restores("enlist", name, self._calls.entropy(8), _NO_CAP)
            outcome = await self._calls.run("restore_step", handle, [upload, *arguments])
            if not before.offset:
                await self._on_restores("enlist", name, upload, _NO_CAP)
        except Refusal as refusal:
            # Not to be retried: what is staged would keep writes out meanwhile.
            raise Refusal("memory_limit", FULL) if refusal.detail.startswith(FULL) else refusal from None
        if outcome == b"repeated":
            raise transfers.repeated_series()

    async def publish(self, name: str, upload: str, progress: Progress) -> bool:
        # It is listed twice for the reasons that `RedisStore.create` gives.
        if not progress.published and not await self._enlist(name, self._limits.max_sketches):
            raise sketch_limit(self._limits.max_sketches)
        if not await self._calls.run(
            "restore_publish", self._any_handle(name), [upload, progress.offset], durable=True
        ):
            return False
        await self._enlist(name, _NO_CAP)
        await self._on_restores("delist", name, upload)
        return True

    async def abandon(self, name: str, upload: str) -> None:
        await self._drop(name, upload)

    async def drop_abandoned(self) -> None:
        if abs((now := self._clock()) - self._looked) >= _LOOK_EVERY:
            self._looked = now
            for name in await self._on_restores("list"):
                await self._drop(name.decode(errors="replace"), "")

    async def _drop(self, name: str, upload: str) -> None:
        listed = await self._on_restores("list", name)
        if (
            await self._calls.run("restore_drop", self._any_handle(name), [upload, transfers.ABANDONED_AFTER])
            and listed
        ):
            await self._on_restores("delist", name, listed)

    async def _on_restores(self, script: str, *arguments: bytes | str | int) -> Any:
        return await self._calls.on_list(script, *arguments, key=self._calls.restores_key)
