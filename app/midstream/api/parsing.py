"""Where a body is parsed: a short one on the event loop, and a longer one on a thread, in its turn."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from midstream.model.limits import MIB

T = TypeVar("T")

# A few milliseconds' worth of JSON or StatsD. Text takes about ten times as long.
SHORT_BYTES = 1 << 17
SHORT_TEXT_BYTES = 1 << 12
_LARGE_BYTES = 2 * MIB

# Parsing takes several times a body's own memory, so the largest go one at a time. The others do not wait for them.
_medium, _large = ThreadPoolExecutor(1), ThreadPoolExecutor(1)


async def parse(body: bytes, parser: Callable[[], T], short: int = SHORT_BYTES) -> T:
    """Call `parser`, which reads `body`."""
    if len(body) <= short:
        return parser()
    return await asyncio.get_running_loop().run_in_executor(_large if len(body) > _LARGE_BYTES else _medium, parser)
