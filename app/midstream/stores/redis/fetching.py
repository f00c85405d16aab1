"""Bringing this replica's copies of pages up to date, in calls that are each short."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import msgspec
from msgspec import Struct

from midstream.model.config import Config
from midstream.model.times import Span
from midstream.sketches.registry import AnySketch, from_bytes
from midstream.stores.redis import records
from midstream.stores.redis.cache import Cache
from midstream.stores.redis.calls import Calls, Handle, damaged
from midstream.stores.redis.pages import Cells, Page, replayed
from midstream.stores.redis.records import LIFETIME, NO_LEDGER, NO_STAMP, Ledger, Member, Roster

# Which slots are wanted: those of a window, those of the lifetime, or those that have aged or are to be closed.
Scope = Literal["window", "lifetime", "fold"]
# For each page that is wanted, its series that are; None for all of them.
Choice = Mapping[int, Mapping[int, Member] | None]

_PAGES_A_CALL = 64


class _Held(Struct, omit_defaults=True):
    """What the caller has of a page."""

    page: int
    roster: str
    ledger: str
    # The position of its first entry, the one after its last, and the last one's stamp.
    first: int
    next: int
    last: str
    # The stamps of the slots of which it has every sketch, and of those where it has the ones that it wants.
    whole: str
    enough: str
    # The series that it wants, unless that is all.
    tickets: list[str] | None = None
    # Slots that it needs whole to replay the log, though they are older than the log's arrival.
    earlier: list[int] | None = None


class _Fetch(Struct, omit_defaults=True):
    scope: Scope
    window: int
    pages: list[_Held]
    span: Span | None = None


class _Update(NamedTuple):
    head: bytes
    # These two are None if the caller has them.
    roster: bytes | None
    ledger: bytes | None
    # Two records for each entry from this position on.
    position: int
    entries: list[bytes | None]
    # For each slot: its number, whether the sketches are those of all members, and the sketches.
    slots: list[tuple[int, int, list[bytes | None]]]
    complete: int


class Fetch:
    """One reading of some pages of a sketch. Its attributes are as of its latest call."""

    def __init__(
        self,
        calls: Calls,
        cache: Cache,
        handle: Handle,
        scope: Scope,
        window: int = 0,
        span: Span | None = None,
        threads: Executor | None = None,
    ) -> None:
        self._threads = threads
        self._calls = calls
        self._cache = cache
        self._handle = handle
        self._scope = scope
        self._window = window
        self._span = span
        self.now = self.lead = self.horizon = 0
        self.creator = b""

    async def pages(self, choice: Choice | None) -> list[Page]:
        """Each as it was at one moment, replayed, and with the cells that the scope needs. None chooses all."""
        waiting = list(range(_PAGES_A_CALL) if choice is None else choice)
        listed, at_once = len(waiting), _PAGES_A_CALL
        # A page that takes several calls is held here, since the cache may drop it.
        begun: dict[int, Page] = {}
        done = []
        if not waiting:  # The time is still wanted.
            await self._call([])
        while waiting:
            copies = [begun.get(number) or self._cached(number) for number in waiting[:at_once]]
            wanted = [choice[copy.number] if choice else None for copy in copies]
            count, updates = await self._call(list(map(_held, copies, wanted)))
            try:
                pages = await asyncio.get_running_loop().run_in_executor(
                    self._threads, list, map(self._updated, copies, wanted, updates)
                )
            except ValueError as error:
                raise damaged(self._handle.name, error) from None
            del waiting[: len(pages)]
            for page, complete in pages:
                self._cache.put_page(self._handle.name, page)
                if complete:
                    done.append(page)
                else:
                    begun[page.number] = page
                    waiting.insert(0, page.number)
            if choice is None:
                waiting, listed = waiting + list(range(listed, count)), max(listed, count)
            waiting = [number for number in waiting if number < count]
            at_once = min(2 * len(pages) + 1, _PAGES_A_CALL)
        return done

    async def _call(self, held: list[_Held]) -> tuple[int, list[_Update]]:
        asked = msgspec.json.encode(_Fetch(self._scope, self._window, held, self._span))
        now, self.lead, horizon, count, self.creator, updates = await self._calls.run("fetch", self._handle, [asked])
        self.now, self.horizon = max(self.now, now), max(self.horizon, horizon)
        return count, [_Update(*update) for update in updates]

    def _cached(self, number: int) -> Page:
        """With the cells that may be of use. To touch the others would keep them in the cache."""
        name, config = self._handle.name, self._handle.config
        page = self._cache.page(name, number)
        first: float = 0 if self._scope == "lifetime" and not config.writes_lifetime else math.inf
        if self._window and config.window:
            first = config.window.first_slot(page.now, self._window)
        # A log can go on in the newest slot.
        newest, earlier = max([0, *page.ledger.slots]), page.earlier_slots
        within = self._span.slots(config.window.slot, self.lead) if self._span and config.window else None
        with_lifetime = config.writes_lifetime or self._scope != "window"
        cells = {}
        for slot, stored in page.ledger.slots.items():
            asked = slot >= first and (within is None or slot in within)
            wanted = with_lifetime if slot == LIFETIME else asked or slot == newest or slot in earlier
            if wanted and (found := self._cache.cells(name, number, slot)) and found.stamp == stored.stamp:
                cells[slot] = found
        return replace(page, cells=cells)

    def _updated(self, old: Page, wanted: Mapping[int, Member] | None, update: _Update) -> tuple[Page, bool]:
        """And whether it has all that is wanted."""
        head = records.decode_head(update.head)
        roster = old.roster if update.roster is None else records.decode_roster(head.roster, update.roster)
        ledger = NO_LEDGER if head.ledger == NO_STAMP else old.ledger
        if update.ledger:
            ledger = records.decode_ledger(head.ledger, update.ledger)
        if roster is not old.roster and _has_come_back(old, roster, ledger):
            return Page(old.number, roster=roster), False
        kept = old.log[head.first - old.first :] if update.position > head.first else ()
        decode = partial(records.decode_logged, window.slot if (window := self._handle.config.window) else 0)
        log = [*kept, *map(decode, update.entries[::2], update.entries[1::2])]
        goes_on = (
            roster is old.roster and ledger is old.ledger and head.first == old.first and len(kept) == len(old.log)
        )
        cells = {slot: own for slot, own in old.cells.items() if own.stamp == ledger.stamp_of(slot)}
        for slot, of_all, found in update.slots:
            asked = roster.members if of_all or wanted is None else wanted
            sketches = dict(cells[slot].sketches) if slot in cells else {}
            sketches |= {
                one: _sketch(data, self._handle.config) for one, data in zip(asked, found, strict=True) if data
            }
            lacking = frozenset(ledger.holders(slot)).intersection(roster.members).difference(sketches)
            if not lacking.isdisjoint(asked):
                raise ValueError("part of a slot is missing")
            cells[slot] = Cells(ledger.slots[slot].stamp, sketches, lacking)
        replay = old.replay if goes_on else None
        page = Page(old.number, self.now, roster, ledger, head.first, log, replay, cells, head.open_slot)
        if not all(map(page.has_whole, page.earlier_slots)):
            return page, False
        return replace(page, replay=replayed(page, self._handle.config)), bool(update.complete)


def _has_come_back(old: Page, roster: Roster, ledger: Ledger) -> bool:
    """Whether a failover has undone the removal of a series, so that cells fetched without it look current."""
    new = records.holder_bits(ledger.totals, roster.members.keys() - old.roster.members.keys())
    return any(own.holders & new and own.stamp == old.ledger.stamp_of(slot) for slot, own in ledger.slots.items())


def _held(page: Page, wanted: Mapping[int, Member] | None) -> _Held:
    all_cells: Sequence[Cells] = list(page.cells.values())
    return _Held(
        page=page.number,
        roster=page.roster.stamp,
        ledger=page.ledger.stamp,
        first=page.first,
        next=page.first + len(page.log),
        last=page.log[-1].stamp if page.log else NO_STAMP,
        whole=" ".join([cells.stamp for cells in all_cells if not cells.lacking]),
        enough=" ".join([cells.stamp for cells in all_cells if cells.lacking.isdisjoint(wanted)]) if wanted else "",
        tickets=[member.ticket for member in wanted.values()] if wanted else None,
        earlier=list(page.earlier_slots) or None,
    )


def _sketch(data: bytes, config: Config) -> AnySketch:
    sketch = from_bytes(data, rng=config.blank()._rng)
    if sketch.algorithm != config.algorithm:
        raise ValueError(f"a slot holds a {sketch.algorithm} sketch")
    return sketch
