"""Sketches that this replica has decoded, so that a read fetches only the cells that have changed."""

from collections import OrderedDict

from midstream.stores.redis.cells import Cell

# The sketch's name, the series' labels and the slot.
Place = tuple[str, bytes, float]

_OVERHEAD = 1000


class CellCache:
    """A hit needs the stamp that Redis has now, so nothing here is ever stale, only unused."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._cells: OrderedDict[Place, tuple[Cell, int]] = OrderedDict()

    def get(self, place: Place, stamp: bytes) -> Cell | None:
        found = self._cells.get(place)
        if found is None or found[0].stamp != stamp:
            return None
        self._cells.move_to_end(place)
        return found[0]

    def put(self, place: Place, cell: Cell) -> None:
        if old := self._cells.pop(place, None):
            self._room += old[1]
        size = cell.sketch._size() + len(place[1]) + _OVERHEAD
        self._cells[place] = cell, size
        self._room -= size
        while self._room < 0:
            self._room += self._cells.popitem(last=False)[1][1]
