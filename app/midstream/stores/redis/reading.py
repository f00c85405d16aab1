"""Reading series: choose them from the rosters, fetch their pages, and take them out."""

import asyncio
from collections.abc import Iterator, Mapping

from midstream.model.config import Config
from midstream.model.labels import Labels, Selector, matches
from midstream.model.times import Span
from midstream.stores.base import Reading, Series
from midstream.stores.redis.cache import Cache
from midstream.stores.redis.calls import Calls, Handle, damaged
from midstream.stores.redis.fetching import Fetch
from midstream.stores.redis.pages import Page, replayed
from midstream.stores.redis.records import LIFETIME, Member, decode_roster

_ROSTERS_A_CALL = 256
_TICKETS_A_CALL = 2000


class Reader:
    def __init__(self, calls: Calls, cache: Cache) -> None:
        self._calls = calls
        self._cache = cache

    async def read(self, handle: Handle, selector: Selector, window: int | None, span: Span | None) -> Reading:
        config = handle.config
        choice = await self.choose(handle, selector) if selector else None
        fetch = Fetch(self._calls, self._cache, handle, "window" if window else "lifetime", window or 0, span)
        pages = await fetch.pages(choice)
        first_slot = None
        # By the last call's time and horizon: a slot that aged during the read is then outside the window.
        if window and config.window:
            first_slot = max(fetch.horizon, config.window.first_slot(fetch.now, window))

        def taken(page: Page) -> Iterator[tuple[Series, float]]:
            chosen = page.roster.members if choice is None else choice[page.number]
            return series_on(page, chosen, config, fetch.creator, first_slot or 0)

        def latest() -> list[Series]:
            """A series that was made anew between two calls may be on two pages."""
            return list({series.labels: series for page in pages for series, _ in taken(page)}.values())

        return Reading(fetch.now, first_slot, await asyncio.to_thread(latest), fetch.lead)

    async def label_sets(self, handle: Handle) -> list[Labels]:
        members = [member for own in (await self.choose(handle, {})).values() for member in own.values()]
        found = []
        for start in range(0, len(members), _TICKETS_A_CALL):
            some = members[start : start + _TICKETS_A_CALL]
            live = await self._calls.run("live", handle, [member.ticket for member in some])
            found += [member.labels for member, is_live in zip(some, live, strict=True) if is_live]
        return found

    async def choose(self, handle: Handle, selector: Selector) -> dict[int, Mapping[int, Member]]:
        """The matching members of each page that has any. They may have expired, or not yet have been written."""
        name, number, count = handle.name, 0, _ROSTERS_A_CALL
        choice: dict[int, Mapping[int, Member]] = {}
        while number < count:
            held = [self._cache.roster(name, page) for page in range(number, min(number + _ROSTERS_A_CALL, count))]
            count, found = await self._calls.run("rosters", handle, [number, *(roster.stamp for roster in held)])
            for roster, (stamp, text) in zip(held, found, strict=False):
                if text is not None:
                    try:
                        roster = decode_roster(stamp.decode(), text)
                    except ValueError as error:
                        raise damaged(name, error) from None
                    self._cache.put_roster(name, number, roster)
                if own := {series: one for series, one in roster.members.items() if matches(selector, one.labels)}:
                    choice[number] = own
                number += 1
                if number % 16 == 0:
                    await asyncio.sleep(0)
        return choice


def series_on(
    page: Page, chosen: Mapping[int, Member], config: Config, creator: bytes, first_slot: int = 0
) -> Iterator[tuple[Series, float]]:
    """Those of the chosen members that are alive, each with the time of its last write."""
    replay = replayed(page, config)
    slots = {slot: cells.sketches for slot, cells in page.cells.items()} | dict(replay.slots)
    lifetimes = slots.pop(LIFETIME, {})
    columns = sorted(column for column in slots.items() if column[0] >= first_slot)
    # By the page's own time: a write since then may have kept a series alive.
    expired = page.now - config.expire_after if config.expire_after else -1
    for number, member in chosen.items():
        totals = replay.totals.get(number)
        if totals and totals.written > expired and page.roster.members.get(number) == member:
            own = tuple([(slot, sketch) for slot, column in columns if (sketch := column.get(number))])
            series = Series(member.labels, totals.values, totals.sum, lifetimes.get(number), own, 0, (creator, number))
            yield series, totals.written
