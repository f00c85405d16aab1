"""Folding tails into snapshots, and aged slots into the lifetime."""

import asyncio
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from midstream.model.errors import Refusal
from midstream.sketches.base import Rng
from midstream.stores.redis.calls import Calls, Handle, damaged
from midstream.stores.redis.cells import LIFETIME, Cell, decode_cell

# What `claim` in lua/claims.lua gives.
Job = Sequence[Any]

# Folds with more than this many bytes and entries run on a thread. For less, the thread costs more than the fold.
_INLINE_BYTES = 1 << 19
_INLINE_ENTRIES = 300


class Folder:
    def __init__(self, calls: Calls, rng: Rng) -> None:
        self._calls = calls
        self._rng = rng
        self._running: set[asyncio.Task[None]] = set()
        # Damage that folds in the background have found, until someone reports it.
        self.faults: dict[str, Refusal] = {}

    def start(self, handle: Handle, jobs: Sequence[Job]) -> None:
        """Fold without making anyone wait. A fold that fails loses nothing: its claim lapses and is made again."""
        task = asyncio.create_task(self._fold_quietly(handle, jobs))
        self._running.add(task)
        task.add_done_callback(self._running.discard)

    async def finish(self) -> None:
        await asyncio.gather(*self._running)

    async def fold(self, handle: Handle, jobs: Sequence[Job]) -> None:
        pieces = [piece for job in jobs for contents in job[3:] for piece in contents if piece]
        if len(pieces) > _INLINE_ENTRIES or sum(map(len, pieces)) > _INLINE_BYTES:
            arguments, fault = await asyncio.to_thread(self._commits, handle, jobs)
        else:
            arguments, fault = self._commits(handle, jobs)
        if fault:
            self.faults[handle.name] = fault
        await self._calls.run("commit", handle, arguments)

    async def _fold_quietly(self, handle: Handle, jobs: Sequence[Job]) -> None:
        with suppress(Refusal):
            await self.fold(handle, jobs)

    def _commits(self, handle: Handle, jobs: Sequence[Job]) -> tuple[list[bytes | int], Refusal | None]:
        arguments: list[bytes | int] = []
        fault = None
        for labels, claim, horizon, *contents in jobs:
            try:
                changes = self._changes(handle, [decode_cell(handle.config, one) for one in contents], horizon)
            except ValueError as error:
                fault = damaged(handle.name, error)
                continue
            arguments += (labels, claim, len(changes))
            for cell, snapshot in changes:
                arguments += (struct.pack("<ddd", cell.slot, cell.entries, cell.tail_bytes), snapshot)
        return arguments, fault

    def _changes(self, handle: Handle, cells: list[Cell], horizon: int) -> list[tuple[Cell, bytes]]:
        """Each cell's new snapshot, which is empty if the cell goes."""
        aged = [cell for cell in cells if LIFETIME < cell.slot < horizon]
        kept = {cell.slot: cell for cell in cells if not LIFETIME < cell.slot < horizon}
        if aged and not handle.config.writes_lifetime:
            lifetime = kept.setdefault(LIFETIME, Cell(LIFETIME, b"", 0, 0, handle.config.blank())).sketch
            lifetime._rng = self._rng
            for cell in aged:
                lifetime.merge(cell.sketch)  # type: ignore[arg-type]  # One configuration made both.
        return [(cell, b"") for cell in aged] + [(cell, cell.sketch.to_bytes()) for cell in kept.values()]
