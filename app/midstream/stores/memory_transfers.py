"""Dumps and restores on the memory store."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from midstream.model.errors import Refusal, unknown_sketch
from midstream.model.label_policy import OVERFLOW
from midstream.model.limits import Limits
from midstream.sketches.base import Rng
from midstream.stores import transfers
from midstream.stores.base import Clock, sketch_limit
from midstream.stores.series import labels_memory, measured, state_memory
from midstream.stores.snapshot_format import empty_table, head_of
from midstream.stores.table import Table, Usage
from midstream.stores.transfers import Dumped, Part, Piece, Progress, Step

# More than a step takes beside its series and its reader's state.
_STEP_OVERHEAD = 1 << 19


@dataclass(slots=True)
class _Staged:
    upload: str
    table: Table
    touched: int
    progress: Progress


class MemoryTransfers(transfers.Transfers):
    """A position is a place in a table. A staged table counts in the store's `usage`, so that its room is kept."""

    def __init__(
        self,
        tables: dict[str, Table],
        usage: Usage,
        limits: Limits,
        clock: Clock,
        rng: Rng,
        fold: Callable[[Table], Awaitable[None]],
    ) -> None:
        self._tables = tables
        self._usage = usage
        self._limits = limits
        self._clock = clock
        self._rng = rng
        self._fold = fold
        self._staged: dict[str, _Staged] = {}
        self._identities: WeakKeyDictionary[Table, str] = WeakKeyDictionary()
        # The upload that made each restored table, and its length.
        self._origins: WeakKeyDictionary[Table, tuple[str, int]] = WeakKeyDictionary()

    @property
    def staged_series(self) -> int:
        return sum(len(staged.table.places) for staged in list(self._staged.values()))

    async def piece(self, name: str, position: int) -> Piece:
        table = None
        while table is None or table is not self._tables.get(name):
            if (table := self._tables.get(name)) is None:
                raise unknown_sketch(name)
            await self._fold(table)
        table.tick(self._clock())
        taken, size = [], 0
        while position < len(table.series) and size < transfers.PIECE_BYTES:
            if (series := table.series[position]) and series.size:
                taken.append(Dumped(series, table.last_write(position)))
                size += series.size + labels_memory(series.labels) + transfers.SKETCH_BYTES * len(series.slots)
            position += 1
        identity = self._identities.setdefault(table, secrets.token_hex(8))
        return Piece(identity, head_of(name, table), taken, position if position < len(table.series) else None)

    async def progress(self, name: str, upload: str) -> Progress:
        if table := self._tables.get(name):
            origin, length = self._origins.get(table, ("", 0))
            if origin != upload:
                raise transfers.sketch_exists(name)
            return Progress(length, published=True)
        staged = self._own(name, upload)
        return staged.progress if staged else Progress()

    async def stage(self, upload: str, before: Progress, step: Step) -> None:
        name, wanted = step.head.name, _STEP_OVERHEAD + len(step.reader_state)
        for part in step.parts:
            wanted += labels_memory(part.series.labels) + state_memory(measured(part.series))
        if self._room() < wanted:  # Most of what is held back for logs will not be needed.
            for table in list(self._tables.values()):
                await self._fold(table)
        staged = self._own(name, upload)
        if name in self._tables or (staged.progress.offset if staged else 0) != before.offset:
            return
        if staged is None:
            self._drop(name)
            staged = self._staged[name] = _Staged(upload, empty_table(step.head, self._usage, self._rng), 0, before)
        try:
            self._add(staged, step)
        except (Refusal, ValueError):  # At once, so that no write finds the store past a cap.
            self._drop(name)
            raise

    async def publish(self, name: str, upload: str, progress: Progress) -> bool:
        staged = self._own(name, upload)
        if name in self._tables or staged is None or staged.progress.offset != progress.offset:
            return progress.published
        self._check_sketches()
        self._usage.memory -= len(staged.progress.reader_state)
        self._usage.changes += 1
        self._tables[name] = self._staged.pop(name).table
        self._origins[staged.table] = upload, progress.offset
        return True

    async def abandon(self, name: str, upload: str) -> None:
        if self._own(name, upload):
            self._drop(name)

    def drop_abandoned(self) -> None:
        for name, staged in list(self._staged.items()):
            if name in self._tables or abs(self._clock() - staged.touched) > transfers.ABANDONED_AFTER:
                self._drop(name)

    def _add(self, staged: _Staged, step: Step) -> None:
        table, usage, limits = staged.table, self._usage, self._limits
        self._check_sketches()
        for part in step.parts:
            self._add_part(table, part)
        self._check_series(table, step.head.series)
        usage.memory -= table.keys.memory + len(staged.progress.reader_state)
        for record in step.keys:
            table.keys.restore(record)
        staged.progress, staged.touched = Progress(step.offset, step.reader_state), self._clock()
        usage.memory += table.keys.memory + len(step.reader_state)
        if self._room() < 0:
            raise Refusal(
                "memory_limit",
                f"it does not fit in the store's {limits.max_memory_bytes:,} bytes; "
                "delete series, or raise --max-memory-bytes",
            )

    def _add_part(self, table: Table, part: Part) -> None:
        series = part.series
        for sketch in filter(None, [series.lifetime, *(sketch for _, sketch in series.slots)]):
            sketch._rng = self._rng
        if (place := table.places.get(part.labels)) is not None and (begun := table.series[place]):
            if part.is_first:
                raise transfers.repeated_series()
            table.drop([place])
            series = replace(begun, slots=begun.slots + series.slots, size=begun.size + series.size)
        table.add(part.labels, series, part.written)

    def _check_sketches(self) -> None:
        if len(self._tables) >= self._limits.max_sketches:
            raise sketch_limit(self._limits.max_sketches)

    def _check_series(self, table: Table, in_all: int) -> None:
        """Overflow series are let in past the cap, and one of those still to come may be the table's."""
        most, has_overflow = self._limits.max_total_series, OVERFLOW in table.places
        to_come = max(in_all - len(table.places) - (not has_overflow), 0)
        if self._usage.series + to_come <= most or len(table.places) + to_come == has_overflow:
            return
        tables = [*self._tables.values(), *(staged.table for staged in self._staged.values())]
        if self._usage.series + to_come - sum(OVERFLOW in one.places for one in tables) > most:
            raise Refusal(
                "series_limit",
                f"its {in_all:,} series would take the store past its limit of {most:,}; "
                "delete some, or raise --max-total-series",
            )

    def _room(self) -> int:
        return self._limits.max_memory_bytes - self._usage.memory - self._usage.reserved

    def _own(self, name: str, upload: str) -> _Staged | None:
        staged = self._staged.get(name)
        return staged if staged and staged.upload == upload else None

    def _drop(self, name: str) -> None:
        if staged := self._staged.pop(name, None):
            staged.table.discard()
            self._usage.memory -= len(staged.progress.reader_state)
