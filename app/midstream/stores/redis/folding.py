"""Folding a page's log into its cells, closing the slots that have ended, and moving aged ones into the lifetime."""

import asyncio
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import Struct

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.sketches.base import Rng
from midstream.stores.base import SketchChanged
from midstream.stores.log import SERIES, series_of
from midstream.stores.redis.cache import Cache
from midstream.stores.redis.calls import Calls, Handle
from midstream.stores.redis.fetching import Fetch
from midstream.stores.redis.pages import Cells, Page, Sketches, replayed, truncated
from midstream.stores.redis.records import (
    LIFETIME,
    MOST_MEMBERS,
    NO_STAMP,
    NONE,
    Ledger,
    Slot,
    encode_ledger,
    holder_bits,
    slot_stamp,
)

_AT_ONCE = 2
_COMMITS_A_SWEEP = 8
# One commit takes no more of a log than fills the cells of so many slots, and ages at most as many.
_MOST_SLOTS = 16


class _Cell(Struct):
    ticket: str
    slot: int


class _Commit(Struct):
    page: int
    # What the fold found: the ledger's stamp, and the entries that it took, with the stamp of the last.
    old_ledger: str
    first: int
    entries: int
    last: str
    load: int
    bytes: int
    # The series that it left out as removed, each as the start of its ticket; and the horizon that it aged slots by.
    removed: list[str]
    horizon: int
    # What it leaves.
    ledger: str
    oldest_slot: int
    open_slot: int
    rewritten: int
    unfinished: bool
    cells: list[_Cell]


class _Folded(NamedTuple):
    arguments: list[bytes]
    # The page as it will be, if the commit succeeds.
    page: Page


class Folder:
    """A fold that fails, dies or comes late loses nothing: the log stays, and its page is claimed again."""

    def __init__(self, calls: Calls, cache: Cache) -> None:
        self._calls = calls
        self._cache = cache
        self._turns = asyncio.Semaphore(_AT_ONCE)
        # Writes wait for folds, so folds must not wait for queries, or run at their low priority.
        self._threads = ThreadPoolExecutor(_AT_ONCE)
        self._running: dict[tuple[str, int], asyncio.Task[None]] = {}
        # Damage that folds in the background have found, until someone reports it.
        self.faults: dict[str, Refusal] = {}

    def start(self, handle: Handle, pages: Iterable[int]) -> None:
        """Fold without making anyone wait."""
        for page in pages:
            if (handle.name, page) not in self._running:
                self._running[handle.name, page] = asyncio.create_task(self._fold_quietly(handle, page))

    async def finish(self) -> None:
        """Wait for the folds that have been started so far."""
        if self._running:
            await asyncio.wait(self._running.values())

    async def fold(self, handle: Handle, page: int) -> None:
        """Fold for the sweep. A page that is still not done after some commits goes on in the background."""
        for _ in range(_COMMITS_A_SWEEP):
            if not await self._fold_once(handle, page):
                return
        self.start(handle, [page])

    async def _fold_once(self, handle: Handle, number: int) -> bool:
        """Whether the page needs another fold at once."""
        fetch = Fetch(self._calls, self._cache, handle, "fold", threads=self._threads)
        for page in await fetch.pages({number: None}):
            seed, stamp = self._calls.entropy(16), self._calls.entropy(8).hex()
            rng = np.random.Generator(np.random.PCG64(int.from_bytes(seed, "little")))
            work = partial(_folded, page, handle.config, fetch.horizon, stamp, rng)
            if folded := await asyncio.get_running_loop().run_in_executor(self._threads, work):
                outcome: bytes = await self._calls.run("commit", handle, folded.arguments)
                if outcome != b"late":
                    self._cache.put_page(handle.name, folded.page)
                return outcome == b"again"
        return False

    async def _fold_quietly(self, handle: Handle, page: int) -> None:
        again = False
        try:
            with suppress(SketchChanged):
                async with self._turns:
                    again = await self._fold_once(handle, page)
        except Refusal as refusal:
            if refusal.code == "damaged":
                self.faults[handle.name] = refusal
        finally:
            del self._running[handle.name, page]
        if again:  # As a new task, so that other pages get their turn and `finish` has an end.
            self.start(handle, [page])


def _folded(page: Page, config: Config, horizon: int, stamp: str, rng: Rng) -> _Folded | None:
    """None if there is nothing to do."""
    taken = truncated(page, _entries_to_take(page))
    replay, members = replayed(taken, config), page.roster.members
    changed = dict(replay.slots)
    if page.open_slot in page.cells:
        changed.setdefault(page.open_slot, page.cells[page.open_slot].sketches)
    current = page.now // config.window.slot if config.window else LIFETIME
    changed |= {slot: _closed(own, rng) for slot, own in changed.items() if max(horizon, 0) <= slot < current}
    changed |= _aged(page, changed, config, horizon, rng)
    if not changed:
        return None

    totals = {series: own for series, own in replay.totals.items() if series in members}
    cells, sketches, slots, kept = [], [], {}, {}
    for slot in sorted({*page.ledger.slots, *changed}):
        if slot not in changed:
            old = page.ledger.slots[slot]
            same_members = list(totals) == list(page.ledger.totals)
            slots[slot] = old if same_members else old._replace(holders=holder_bits(totals, page.ledger.holders(slot)))
            continue
        before, after = page.stored(slot), {series: one for series, one in changed[slot].items() if series in members}
        for series, member in members.items():
            if after.get(series) is not before.get(series):
                cells.append(_Cell(member.ticket, slot))
                sketches.append(after[series].to_bytes() if series in after else b"")
        if after:
            own_stamp = slot_stamp(stamp, slot)
            slots[slot] = Slot(own_stamp, sum(one._size() for one in after.values()), holder_bits(totals, after))
            kept[slot] = Cells(own_stamp, after)

    ledger, rest = Ledger(stamp, slots, totals), page.log[len(taken.log) :]
    commit = _Commit(
        page=page.number,
        old_ledger=page.ledger.stamp,
        first=page.first,
        entries=len(taken.log),
        last=taken.log[-1].stamp if taken.log else NO_STAMP,
        load=sum(logged.load for logged in taken.log),
        bytes=sum(logged.size for logged in taken.log),
        removed=_removed(taken),
        horizon=horizon,
        ledger=stamp,
        oldest_slot=ledger.oldest_slot,
        open_slot=next((slot for slot in kept if slot >= max(current, 0) and _wants_closing(kept[slot])), NONE),
        rewritten=sum(slots[slot].size for slot in replay.slots if slot in slots),
        unfinished=bool(rest) or 0 <= ledger.oldest_slot < horizon,
        cells=cells,
    )
    arguments = [msgspec.json.encode(commit), encode_ledger(ledger), *sketches]
    return _Folded(
        arguments, Page(page.number, page.now, page.roster, ledger, page.first + len(taken.log), rest, None, kept)
    )


def _entries_to_take(page: Page) -> int:
    if len({part.slot for logged in page.log for part in logged.parts}) <= _MOST_SLOTS:
        return len(page.log)
    cells = set[tuple[int, int]]()
    for index, logged in enumerate(page.log):
        cells.update((series, part.slot) for part in logged.parts for series in series_of(part))
        if index and len(cells) > _MOST_SLOTS * MOST_MEMBERS:
            return index
    return len(page.log)


def _wants_closing(cells: Cells) -> bool:
    return any(sketch._wants_closing() for sketch in cells.sketches.values())


def _closed(sketches: Sketches, rng: Rng) -> Sketches:
    closed = dict(sketches)
    for series, sketch in sketches.items():
        if sketch._wants_closing():
            closed[series] = sketch = sketch.copy()
            sketch._rng = rng
            sketch._close()
    return closed


def _removed(page: Page) -> list[str]:
    logged = np.frombuffer(b"".join([logged.entry.series for logged in page.log]), SERIES)
    named = {*page.ledger.totals, *np.unique(logged).tolist()}
    return [series.to_bytes(SERIES.itemsize, "little").hex() for series in named - page.roster.members.keys()]


def _aged(
    page: Page, replayed_slots: dict[int, Sketches], config: Config, horizon: int, rng: Rng
) -> dict[int, Sketches]:
    """The slots before `horizon` whose sketches are at hand, emptied, and the lifetime with their values."""
    at_hand = {slot: cells.sketches for slot, cells in page.cells.items() if not cells.lacking} | replayed_slots
    old = sorted(slot for slot in at_hand if LIFETIME < slot < horizon)[:_MOST_SLOTS]
    emptied: dict[int, Sketches] = {slot: {} for slot in old}
    if config.writes_lifetime or not old:
        return emptied
    if LIFETIME in page.ledger.slots and LIFETIME not in at_hand:
        return {}  # Only its log has aged, and the next fold will fetch the lifetime.
    lifetimes = dict(at_hand.get(LIFETIME, {}))
    for slot in old:
        for series, sketch in at_hand[slot].items():
            lifetimes[series] = lifetime = lifetimes[series].copy() if series in lifetimes else config.blank()
            lifetime._rng = rng
            lifetime._take_in(sketch)  # type: ignore[arg-type]  # One configuration made both.
            lifetime._rest()
    return emptied | {LIFETIME: lifetimes}
