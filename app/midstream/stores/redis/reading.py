"""Reading series: scan their small records, then fetch the cells that are not cached."""

import asyncio
import json
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from midstream.model.labels import Labels, Selector, decode_labels, encode_labels, matches
from midstream.stores.base import Reading, Series
from midstream.stores.redis.cache import CellCache
from midstream.stores.redis.calls import Calls, Handle, damaged
from midstream.stores.redis.cells import LIFETIME, Cell, decode_cell

# A view is what lua/view.lua gives. Of each cell's record, only the slot and the stamp matter here.
_TOTALS = struct.Struct("<ddd")
_SLOT_AND_STAMP = struct.Struct("<d16x16s24x")
_SERIES_A_FETCH = 250


@lru_cache(maxsize=1 << 16)
def _labels(encoded: bytes) -> Labels:
    try:
        return decode_labels(encoded)
    except (ValueError, AttributeError):
        raise ValueError("the labels of a series are malformed") from None


class Read:
    """One read of one sketch. It takes several calls, so that none holds Redis for long."""

    def __init__(self, calls: Calls, cache: CellCache, handle: Handle, window: int | None) -> None:
        self._calls = calls
        self._cache = cache
        self._handle = handle
        self._window = window or 0
        self._now = self._horizon = 0

    async def reading(self, selector: Selector) -> Reading:
        try:
            series = await self._series(await self._views(selector))
        except ValueError as error:
            raise damaged(self._handle.name, error) from None
        window, first_slot = self._handle.config.window, None
        # By the last call's time and horizon: a slot that aged during the read is then outside the window.
        if window and self._window:
            first_slot = max(self._horizon, window.first_slot(self._now, self._window))
        return Reading(self._now, first_slot, series)

    async def label_sets(self, selector: Selector) -> list[Labels]:
        try:
            return list(map(_labels, await self._views(selector)))
        except ValueError as error:
            raise damaged(self._handle.name, error) from None

    async def _views(self, selector: Selector) -> dict[bytes, bytes]:
        """The matching series, by their encoded labels."""
        # Redis narrows them down by text. A label that may be absent cannot be looked for.
        wanted = [
            json.dumps([encode_labels(((name, value),))[1:-1].decode() for value in values])
            for name, values in selector.items()
            if "" not in values
        ]
        views: dict[bytes, bytes] = {}
        cursor = b"0"
        while True:
            cursor, *found = await self._call("scan", cursor, *wanted)
            for labels, view in zip(found[::2], found[1::2], strict=True):
                if not selector or matches(selector, _labels(labels)):
                    views[labels] = view
            if cursor == b"0":
                return views

    async def _series(self, views: dict[bytes, bytes]) -> list[Series]:
        series = []
        # The cached cells of the series that need more. They are held here, since the cache may drop them.
        lacking: list[tuple[bytes, list[Cell]]] = []
        name, get = self._handle.name, self._cache.get
        for index, (labels, view) in enumerate(views.items(), 1):
            wanted = list(_SLOT_AND_STAMP.iter_unpack(view[_TOTALS.size :]))
            cells = [cell for slot, stamp in wanted if (cell := get((name, labels, slot), stamp))]
            if len(cells) == len(wanted):
                series.append(_assemble(labels, view, cells))
            else:
                lacking.append((labels, cells))
            if index % _SERIES_A_FETCH == 0:
                await asyncio.sleep(0)
        while lacking:
            series += await self._fetch(lacking)
        return series

    async def _fetch(self, lacking: list[tuple[bytes, list[Cell]]]) -> list[Series]:
        """Some of `lacking`, which are taken off it."""
        asked = lacking[:_SERIES_A_FETCH]
        arguments = [part for labels, cells in asked for part in (labels, b" ".join(cell.stamp for cell in cells))]
        taken = await self._call("fetch", *arguments)
        del lacking[: len(taken)]
        series = []
        for (labels, cached), one, fresh in zip(
            asked, taken, await asyncio.to_thread(self._decode, taken), strict=False
        ):
            if one:
                for cell in fresh:
                    self._cache.put((self._handle.name, labels, cell.slot), cell)
                by_stamp = {cell.stamp: cell for cell in cached + fresh}
                cells = [by_stamp[stamp] for _, stamp in _SLOT_AND_STAMP.iter_unpack(one[0][_TOTALS.size :])]
                series.append(_assemble(labels, one[0], cells))
        return series

    def _decode(self, taken: Sequence[Sequence[Any]]) -> list[list[Cell]]:
        return [[decode_cell(self._handle.config, contents) for contents in one[1:]] for one in taken]

    async def _call(self, script: str, *arguments: bytes | str) -> list[Any]:
        now, horizon, *rest = await self._calls.run(script, self._handle, (self._window, *arguments))
        self._now, self._horizon = max(self._now, now), max(self._horizon, horizon)
        return list(rest)


def _assemble(labels: bytes, view: bytes, cells: list[Cell]) -> Series:
    written, count, total = _TOTALS.unpack_from(view)
    lifetime = cells[0].sketch if cells and cells[0].slot == LIFETIME else None
    slots = tuple([(cell.slot, cell.sketch) for cell in cells if cell.slot != LIFETIME])
    return Series(_labels(labels), int(written), count, total, lifetime, slots)
