"""The store that lives in the server's own process.

It runs on the event loop alone, and what must be atomic has no `await` in it.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import replace
from itertools import compress, filterfalse, islice
from time import perf_counter
from typing import NamedTuple

import numpy as np

from midstream.model.config import Config
from midstream.model.errors import Refusal, unknown_sketch
from midstream.model.label_policy import OVERFLOW
from midstream.model.labels import Labels, Selector, matches
from midstream.model.limits import Limits
from midstream.model.times import Span
from midstream.model.writes import Block
from midstream.sketches.base import Rng
from midstream.stores import base
from midstream.stores.base import Census, Clock, Description, Key, Outcome, Reading, SketchChanged
from midstream.stores.clock import report_step_back
from midstream.stores.memory_transfers import MemoryTransfers
from midstream.stores.table import Table, Usage

_STORED = Outcome()
# How much is done between two turns of the event loop: each is about a millisecond.
_FOLD_SECONDS = 0.001
_SKETCHES_A_TURN = 16
_KEYS_A_TURN = 2000
# A log that nobody reads and that never fills is folded after so many milliseconds.
_LONGEST_WAIT = 30_000


class _Admitted(NamedTuple):
    # The items to store, and the place of each one's series.
    block: Block
    places: list[int]
    # The indexes of the items that a cap turned away, and the places that are new, with their memory.
    rejected: Sequence[int] = ()
    added: Sequence[int] = ()
    added_bytes: int = 0


class MemoryStore(base.Store):
    calls_at_once = 1

    def __init__(self, limits: Limits, clock: Clock = base.wall_clock, rng: Rng | None = None) -> None:
        self._limits = limits
        self.clock = clock
        self._rng = np.random.default_rng() if rng is None else rng
        self._tables: dict[str, Table] = {}
        self._usage = Usage()
        self.transfers: MemoryTransfers = MemoryTransfers(self._tables, self._usage, limits, clock, self._rng, _fold)

    async def open(self) -> None:
        pass

    async def close(self) -> None:
        pass

    async def ping(self, writing: bool = True) -> None:
        pass

    def census(self) -> Census:
        return Census(len(self._tables), self._usage.series - self.transfers.staged_series)

    async def create(self, name: str, config: Config) -> tuple[Config, bool]:
        if name in self._tables:
            return self._tables[name].config, False
        if len(self._tables) >= self._limits.max_sketches:
            raise base.sketch_limit(self._limits.max_sketches)
        self._tables[name] = Table(config, self._usage, self._rng)
        self._usage.changes += 1
        return config, True

    def recall(self, name: str) -> Config | None:
        table = self._tables.get(name)
        return None if table is None else table.config

    async def config(self, name: str) -> Config | None:
        return self.recall(name)

    async def reconfigure(self, name: str, old: Config, new: Config) -> None:
        self._checked(name, old).config = new
        self._usage.changes += 1

    async def describe(self, name: str) -> Description:
        await _fold(self._named(name))
        table = self._named(name)
        return Description(table.config, len(table.places), sum(series.size for series in table.held()))

    async def label_sets(self, name: str) -> list[Labels]:
        return [series.labels for series in self._named(name).series if series]

    async def names(self) -> list[str]:
        return list(self._tables)

    async def delete(self, name: str, selector: Selector) -> None:
        table = self._named(name)
        if selector:
            table.drop([place for place, one in enumerate(table.series) if one and matches(selector, one.labels)])
        else:
            table.discard()
            self._usage.changes += 1
            del self._tables[name]

    async def fingerprint(self, name: str, key: Key) -> bytes | None:
        table = self._tables.get(name)
        first = table and table.keys.find(key, table.tick(self.clock()))
        return first[0] if first else None

    async def write(self, config: Config, block: Block, key: Key | None, remember_refusal: bool) -> Outcome:
        table, usage = self._checked(block.name, config), self._usage
        reserve = table.reserve_for(block)
        if table.log_is_full:
            await _fold(table)
            self._checked(block.name, config, table)
        if key and (first := self._repeat(block.name, table, key)):
            return first
        admitted = self._admit(table, block)
        if near_the_cap := self._room() < reserve:
            table.drop(admitted.added)  # Nothing may be left half done over a wait.
            reserve, near_the_cap = await self._real_need(table, admitted, reserve)
            self._checked(block.name, config, table)
            if key and (first := self._repeat(block.name, table, key)):
                return first
            admitted = self._admit_within_cap(table, block, reserve, key)
        late = table.append(admitted.block, admitted.places, max(reserve, 0)) if admitted.places else 0
        outcome = Outcome(admitted.rejected, False, late) if admitted.rejected or late else _STORED
        if key and (remember_refusal or len(outcome.rejected) < len(block.labels)):
            usage.memory -= table.keys.memory
            table.keys.remember(key, outcome, table.now)
            usage.memory += table.keys.memory
        usage.changes += 1
        if near_the_cap:  # Nothing is held back for the entry's own bytes.
            await _fold(table)
        return outcome

    async def read(
        self, name: str, config: Config, selector: Selector, window: int | None, span: Span | None = None
    ) -> Reading:
        await _fold(table := self._checked(name, config))
        self._checked(name, config, table)
        first_slot = None
        if window and config.window:
            first_slot = max(table.horizon, config.window.first_slot(table.now, window))
        series = table.held()
        if selector:
            series = [one for one in series if matches(selector, one.labels)]
        return Reading(table.now, first_slot, series, table.lead)

    async def maintain(self) -> None:
        self.transfers.drop_abandoned()
        for index, (name, table) in enumerate(list(self._tables.items()), 1):
            if behind := table.follow_back(self.clock()):
                report_step_back(name, behind)
            while self._tables.get(name) is table and self._forget_keys(table, _KEYS_A_TURN):  # noqa: ASYNC110
                await asyncio.sleep(0)
            if table.now - table.log_since >= _LONGEST_WAIT:
                await _fold(table)
            await _age(table)
            if index % _SKETCHES_A_TURN == 0:
                await asyncio.sleep(0)

    async def _real_need(self, table: Table, admitted: _Admitted, reserve: int) -> tuple[int, bool]:
        """The bytes to hold back for a write whose `reserve` did not fit, and whether they are just its growth."""
        for other in list(self._tables.values()):  # Most of what is held back for their logs will not be needed.
            await _fold(other)
        if self._room() >= reserve + admitted.added_bytes:
            return reserve, False
        await _fold(table)
        growth = 0
        async for growth in _in_turns(table.least_growth(admitted.block) if admitted.places else ()):
            if growth > max(self._room(), 0):
                raise _memory_limit(self._limits.max_memory_bytes)
        return growth, True

    def _admit_within_cap(self, table: Table, block: Block, reserve: int, key: Key | None) -> _Admitted:
        room, admitted = self._room(), self._admit(table, block)
        # A write that takes no more room is stored even in a store that is too full. A key takes room.
        if reserve > self._room() - (0 if key else min(room, 0)):
            table.drop(admitted.added)
            raise _memory_limit(self._limits.max_memory_bytes)
        return admitted

    def _admit(self, table: Table, block: Block) -> _Admitted:
        if 0 not in block.lengths:
            try:
                return _Admitted(block, table.places_of(block.labels))
            except KeyError:
                pass
        limits, before = self._limits, self._usage.memory
        room = min(limits.max_series - len(table.places), limits.max_total_series - self._usage.series)
        held, rejected = table.places, []
        new = list(filterfalse(held.__contains__, compress(block.labels, block.lengths)))
        added = list(map(table.add, islice(dict.fromkeys(new), room))) if room > 0 else []
        if new and (room <= 0 or not all(map(held.__contains__, new))):
            if table.config.labels.overflow:
                added += [] if OVERFLOW in held else [table.add(OVERFLOW)]
                block = replace(block, labels=[own if own in held else OVERFLOW for own in block.labels])
            else:
                rejected = [at for at, own in enumerate(block.labels) if block.lengths[at] and own not in held]
        if rejected or 0 in block.lengths:
            block = block.take([at for at, own in enumerate(block.labels) if block.lengths[at] and own in held])
        return _Admitted(block, list(map(held.__getitem__, block.labels)), rejected, added, self._usage.memory - before)

    def _room(self) -> int:
        return self._limits.max_memory_bytes - self._usage.memory - self._usage.reserved

    def _repeat(self, name: str, table: Table, key: Key) -> Outcome | None:
        """The first outcome under `key` or, if it is new and there is room for it, None."""
        if first := table.keys.find(key, table.now):
            if first[0] != key.fingerprint:
                raise base.key_conflict(name)
            return first[1]
        if len(table.keys.records) >= self._limits.max_keys:
            self._forget_keys(table, _KEYS_A_TURN)
            if len(table.keys.records) >= self._limits.max_keys:
                raise base.key_limit(name, self._limits.max_keys)
        return None

    def _forget_keys(self, table: Table, most: int) -> bool:
        before = table.keys.memory
        more = table.keys.forget_expired(table.tick(self.clock()), most)
        self._usage.memory += table.keys.memory - before
        return more

    def _named(self, name: str) -> Table:
        if name not in self._tables:
            raise unknown_sketch(name)
        self._tables[name].tick(self.clock())
        return self._tables[name]

    def _checked(self, name: str, config: Config, expected: Table | None = None) -> Table:
        """`expected` is the table that the caller had before it waited: the sketch may have been made anew."""
        table = self._tables.get(name)
        if table is None or table.config is not config or (expected is not None and table is not expected):
            raise SketchChanged
        table.tick(self.clock())
        return table


def _memory_limit(most: int) -> Refusal:
    return Refusal(
        "memory_limit",
        f"the store's {most:,} bytes are full; nothing was stored. "
        "Delete series, shorten window.keep or raise --max-memory-bytes",
    )


async def _fold(table: Table) -> None:
    """Until the series have all that was appended before this call, and no part of a request. It may be cancelled."""
    goal = table.appended
    while table.folded < goal or table.is_folding:
        table.fold_for(_FOLD_SECONDS)
        if table.is_folding:
            await asyncio.sleep(0)


async def _age(table: Table) -> None:
    window = table.config.window
    if window is None:
        return
    open_slot, kept = table.now // window.slot, window.first_slot(table.now, window.keep)
    if open_slot <= table.closed and kept <= table.kept:
        return
    await _fold(table)
    # Only if something leaves, so that a sketch whose `keep` is raised in time can be backfilled all the way.
    if any(series.slots[0][0] < kept for series in table.series if series and series.slots):
        table.horizon = max(table.horizon, kept)
    async for place in _in_turns(range(len(table.series))):
        table.age(place, open_slot)
    table.closed, table.kept = open_slot, kept


async def _in_turns(numbers: Iterable[int]) -> AsyncIterator[int]:
    """Lets the event loop run now and then."""
    deadline = perf_counter() + _FOLD_SECONDS
    for number in numbers:
        yield number
        if perf_counter() > deadline:
            await asyncio.sleep(0)
            deadline = perf_counter() + _FOLD_SECONDS
