"""Taking a piece of a dump from Redis."""

import asyncio
import hashlib

from midstream.stores import transfers
from midstream.stores.base import SketchChanged
from midstream.stores.redis.cache import Cache
from midstream.stores.redis.calls import Calls, Handle, damaged
from midstream.stores.redis.fetching import Fetch
from midstream.stores.redis.reading import series_on
from midstream.stores.redis.records import LIFETIME, NO_STAMP, NONE, decode_roster
from midstream.stores.snapshot_format import Head
from midstream.stores.transfers import Dumped, Piece

# A position is a page's number times this, and a serial number.
_SERIALS = 1 << 40
# Longer than the time since the epoch.
_ALL_SLOTS = 1 << 50


async def take_piece(calls: Calls, handle: Handle, position: int) -> Piece:
    config, sizes = handle.config, [transfers.PIECE_BYTES, transfers.SKETCH_BYTES]
    creator, lines, after = await calls.run("dump", handle, [*divmod(position, _SERIALS), *sizes])
    try:
        choice = {page: decode_roster(NO_STAMP, b"\n".join(own)).members for page, own in lines}
    except ValueError as error:
        raise damaged(handle.name, error) from None
    # Without the replica's cache, from which a dump would push what queries need. For a counter it is a window, and
    # not the lifetime, that fetches both the total and the slots.
    if config.window and config.writes_lifetime:
        fetch = Fetch(calls, Cache(0), handle, "window", _ALL_SLOTS)
    else:
        fetch = Fetch(calls, Cache(0), handle, "lifetime")
    pages = await fetch.pages(choice)
    if fetch.creator != creator:
        raise SketchChanged

    closed = 0
    if config.window:
        logged = {part.slot for page in pages for one in page.log for part in one.parts}
        closed = min({fetch.now // config.window.slot, *logged, *(page.open_slot for page in pages)} - {NONE, LIFETIME})
    head = Head(handle.name, config, fetch.now, fetch.horizon, closed, fetch.lead)
    found = (one for page in pages for one in series_on(page, choice[page.number], config, creator))
    series = await asyncio.to_thread(list, (Dumped(one, int(written)) for one, written in found))
    following = after[0] * _SERIALS + after[1] if after else None
    return Piece(hashlib.sha256(creator).hexdigest()[:16], head, series, following)
