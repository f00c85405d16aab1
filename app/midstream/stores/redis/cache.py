"""What this replica has fetched and decoded, so that a read fetches only what is new."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from midstream.stores.redis.pages import Cells, Page
from midstream.stores.redis.records import NO_ROSTER, Roster


class Cache:
    """Redis checks the stamps of all that a read takes from here, so nothing is ever stale, only unused.

    A page's slots are held apart from it, so that those which no window reaches any more are the first to go.
    """

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._held: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def page(self, name: str, number: int) -> Page:
        """Without its cells."""
        return self._get((name, number)) or Page(number, roster=self.roster(name, number))

    def cells(self, name: str, page: int, slot: int) -> Cells | None:
        cells: Cells | None = self._get((name, page, slot))
        return cells

    def roster(self, name: str, page: int) -> Roster:
        """The latest from a read that picks among series."""
        return self._get((name, page, "roster")) or NO_ROSTER

    def put_roster(self, name: str, page: int, roster: Roster) -> None:
        self._put((name, page, "roster"), roster, roster.size)

    def put_page(self, name: str, page: Page) -> None:
        if (before := self.page(name, page.number).ledger) is not page.ledger:
            for slot, stored in before.slots.items():
                if stored.stamp != page.ledger.stamp_of(slot):
                    self._forget((name, page.number, slot))
        for slot, cells in page.cells.items():
            if self.cells(name, page.number, slot) is not cells:
                self._put((name, page.number, slot), cells, cells.memory)
        self._put((name, page.number), replace(page, cells={}), page.memory)

    def _get(self, key: Hashable) -> Any:
        if key not in self._held:
            return None
        self._held.move_to_end(key)
        return self._held[key][0]

    def _put(self, key: Hashable, value: object, size: int) -> None:
        self._forget(key)
        self._held[key] = value, size + 500
        self._room -= size + 500
        while self._room < 0:
            self._forget(next(iter(self._held)))

    def _forget(self, key: Hashable) -> None:
        self._room += self._held.pop(key, (None, 0))[1]
