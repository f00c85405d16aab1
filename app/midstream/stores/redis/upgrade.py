"""Converting a sketch from format version 1, a page at a time. Any replica may do any step, or die in one."""

import asyncio
import hashlib
import logging
import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct

from midstream.model.config import Config
from midstream.stores.redis import version_1
from midstream.stores.redis.calls import Calls, Handle, damaged
from midstream.stores.redis.records import Ledger, Slot, Totals, encode_ledger, holder_bits, series_number, slot_stamp

log = logging.getLogger(__name__)


class _Conversion(Struct):
    page: int
    # For each series: its labels, and the SHA-1 of its cells' records.
    labels: list[str]
    digests: list[str]
    ledger: str
    oldest_slot: int


async def upgrade(calls: Calls, handle: Handle) -> None:
    """`handle` need only have the right name."""
    name, cursor, fruitless = handle.name, b"0", 0
    while True:
        stored, *found = await calls.run("upgrade_take", handle, [cursor])
        if not found:
            handle = calls.load_handle(name, stored)
            continue
        left, page, cursor, taken = found
        if not left:
            return log.info("Upgraded %s in Redis to format version 2", name)
        if taken:
            try:
                arguments = await asyncio.to_thread(_converted, handle.config, page, taken, calls.entropy(8).hex())
            except ValueError as error:
                raise damaged(name, error) from None
            await calls.run("upgrade_put", handle, arguments)
        # The scan has ended twice, so it has been through them all.
        if (fruitless := 0 if taken else fruitless + (cursor == b"0")) == 2:
            raise damaged(name, f"{left} of its series are missing")


def _converted(config: Config, page: int, taken: Sequence[Any], stamp: str) -> list[bytes]:
    """The arguments of lua/upgrade_put.lua."""
    totals, sketches = {}, []
    sizes: dict[int, dict[int, int]] = defaultdict(dict)
    for _, numbers, packed, contents in taken:
        serial, *own = struct.unpack("<dddd", numbers)
        series = series_number(page, int(serial))
        totals[series], tails = Totals(*own), iter(contents)
        for cell in version_1.unpack_cells(packed):
            if cell.writes:
                sketches.append(version_1.decode_cell(config, cell, *next(tails)).to_bytes())
            sizes[int(cell.slot)][series] = len(sketches[-1]) if cell.writes else cell.sketch_bytes
    slots = {
        slot: Slot(slot_stamp(stamp, slot), sum(sizes[slot].values()), holder_bits(totals, sizes[slot]))
        for slot in sorted(sizes)
    }
    ledger = Ledger(stamp, slots, totals)
    labels = [one[0].decode() for one in taken]
    digests = [hashlib.sha1(one[2], usedforsecurity=False).hexdigest() for one in taken]
    conversion = _Conversion(page, labels, digests, stamp, ledger.oldest_slot)
    return [msgspec.json.encode(conversion), encode_ledger(ledger), *sketches]
