"""The store that lives in the server's own process.

It runs on the event loop alone, and a method that must be atomic has no `await` in it.
"""

import asyncio
from collections.abc import Iterable, Sequence

import numpy as np

from midstream.model.config import Config
from midstream.model.errors import Refusal, unknown_sketch
from midstream.model.labels import Labels, Selector, matches
from midstream.model.limits import Limits
from midstream.model.writes import Write, is_empty
from midstream.sketches.base import Rng
from midstream.stores import base
from midstream.stores.base import Census, Clock, Description, Key, Outcome, Reading, Series, SketchChanged
from midstream.stores.table import Table, aged, memory_of, state_memory, with_payload

_STORED = Outcome()
# How much is done between two turns of the event loop: each is about a millisecond.
_SERIES_A_TURN = 16
_KEYS_A_TURN = 2000


class MemoryStore(base.Store):
    def __init__(self, limits: Limits, clock: Clock = base.wall_clock, rng: Rng | None = None) -> None:
        self._limits = limits
        self._clock = clock
        self._rng = np.random.default_rng() if rng is None else rng
        self._tables: dict[str, Table] = {}
        self._series = 0
        self._memory = 0
        # Rises with every change, so that an idle store is not written to disk again.
        self._changes = 0

    async def open(self) -> None:
        pass

    async def close(self) -> None:
        pass

    async def ping(self) -> None:
        pass

    def census(self) -> Census:
        return Census(len(self._tables), self._series)

    async def create(self, name: str, config: Config) -> tuple[Config, bool]:
        if name in self._tables:
            return self._tables[name].config, False
        if len(self._tables) >= self._limits.max_sketches:
            raise base.sketch_limit(self._limits.max_sketches)
        self._adopt(name, Table(config))
        return config, True

    def recall(self, name: str) -> Config | None:
        table = self._tables.get(name)
        return None if table is None else table.config

    async def config(self, name: str) -> Config | None:
        return self.recall(name)

    async def reconfigure(self, name: str, old: Config, new: Config) -> None:
        self._checked(name, old).config = new
        self._changes += 1

    async def describe(self, name: str) -> Description:
        table = self._named(name)
        return Description(table.config, len(table.series), sum(series.size for series in table.series.values()))

    async def label_sets(self, name: str) -> list[Labels]:
        return list(self._named(name).series)

    async def names(self) -> list[str]:
        return list(self._tables)

    async def delete(self, name: str, selector: Selector) -> None:
        table = self._named(name)
        self._drop(table, [labels for labels in table.series if matches(selector, labels)])
        if not selector:
            self._memory -= table.keys.memory
            del self._tables[name]
            self._changes += 1

    async def fingerprint(self, name: str, key: Key) -> bytes | None:
        table = self._tables.get(name)
        first = table and table.keys.find(key, self._tick(table))
        return first[0] if first else None

    async def write(
        self, name: str, config: Config, writes: Sequence[Write], key: Key | None, remember_refusal: bool
    ) -> Outcome:
        table, limits = self._checked(name, config), self._limits
        if key and (first := self._repeat(name, table, key)):
            return first
        room = min(limits.max_series - len(table.series), limits.max_total_series - self._series)
        changed: dict[Labels, Series] = {}
        rejected = []
        added = growth = 0
        for index, (labels, payload) in enumerate(writes):
            if is_empty(payload):
                continue
            series = changed.get(labels) or table.series.get(labels)
            if series is None:
                if added >= room:
                    rejected.append(index)
                    continue
                series = Series(labels, table.now, 0, 0.0, None, ())
                added += 1
                growth += memory_of(series)
            changed[labels] = after = with_payload(series, payload, config, table.now, self._rng)
            growth += state_memory(after) - state_memory(series)
        if self._memory + growth > limits.max_memory_bytes and (growth > 0 or key):
            raise Refusal(
                "memory_limit",
                f"the store's {limits.max_memory_bytes:,} bytes are full; nothing was stored. "
                "Delete series, shorten window.keep or raise --max-memory-bytes",
            )
        table.series.update(changed)
        if key and (remember_refusal or len(rejected) < len(writes)):
            growth -= table.keys.memory
            table.keys.remember(key, rejected, table.now)
            growth += table.keys.memory
        self._series += added
        self._memory += growth
        self._changes += 1
        return Outcome(rejected) if rejected else _STORED

    async def read(self, name: str, config: Config, selector: Selector, window: int | None) -> Reading:
        table = self._checked(name, config)
        first_slot = None
        if window and config.window:
            first_slot = max(table.horizon, config.window.first_slot(table.now, window))
        series = list(table.series.values())
        if selector:
            series = [one for one in series if matches(selector, one.labels)]
        return Reading(table.now, first_slot, series)

    async def maintain(self) -> None:
        for index, (name, table) in enumerate(list(self._tables.items()), 1):
            while self._tables.get(name) is table and self._forget_keys(table, _KEYS_A_TURN):  # noqa: ASYNC110
                await asyncio.sleep(0)
            await self._age(table)
            if index % _SERIES_A_TURN == 0:
                await asyncio.sleep(0)

    async def _age(self, table: Table) -> None:
        window = table.config.window
        if window is None or (horizon := window.first_slot(table.now, window.keep)) <= table.horizon:
            return
        table.horizon = horizon
        for index, labels in enumerate(list(table.series), 1):
            series = table.series.get(labels)
            if series and series.slots and series.slots[0][0] < horizon:
                table.series[labels] = aged(series, horizon, table.config, self._rng)
                self._memory += memory_of(table.series[labels]) - memory_of(series)
                self._changes += 1
            if index % _SERIES_A_TURN == 0:
                await asyncio.sleep(0)

    def _repeat(self, name: str, table: Table, key: Key) -> Outcome | None:
        """The first outcome under `key` or, if it is new and there is room for it, None."""
        if first := table.keys.find(key, table.now):
            if first[0] != key.fingerprint:
                raise base.key_conflict(name)
            return Outcome(first[1], duplicate=True)
        if len(table.keys.records) >= self._limits.max_keys:
            self._forget_keys(table, _KEYS_A_TURN)
            if len(table.keys.records) >= self._limits.max_keys:
                raise base.key_limit(name, self._limits.max_keys)
        return None

    def _forget_keys(self, table: Table, most: int) -> bool:
        before = table.keys.memory
        more = table.keys.forget_expired(self._tick(table), most)
        self._memory += table.keys.memory - before
        return more

    def _adopt(self, name: str, table: Table) -> None:
        self._tables[name] = table
        self._series += len(table.series)
        self._memory += table.keys.memory + sum(map(memory_of, table.series.values()))
        self._changes += 1

    def _named(self, name: str) -> Table:
        if name not in self._tables:
            raise unknown_sketch(name)
        self._tick(self._tables[name])
        return self._tables[name]

    def _checked(self, name: str, config: Config) -> Table:
        table = self._tables.get(name)
        if table is None or table.config is not config:
            raise SketchChanged
        self._tick(table)
        return table

    def _tick(self, table: Table) -> int:
        """Bring the table's time up to the clock, and drop the series that have expired by then."""
        now = self._clock()
        if now > table.now:
            table.now = now
        lifetime = table.config.expire_after
        if lifetime and table.oldest_write <= (limit := table.now - lifetime):
            self._drop(table, [labels for labels, series in table.series.items() if series.written <= limit])
            table.oldest_write = min((series.written for series in table.series.values()), default=table.now)
        return table.now

    def _drop(self, table: Table, doomed: Iterable[Labels]) -> None:
        for labels in doomed:
            self._memory -= memory_of(table.series.pop(labels))
            self._series -= 1
            self._changes += 1
