"""Long work on the worker threads, in turns short enough for others to get theirs and for it to be stopped."""

import asyncio
from collections.abc import Iterator
from time import monotonic

_TURN_SECONDS = 0.02


async def run_steps(steps: Iterator[None]) -> None:
    """Iterate `steps` to its end. Once this has returned or been cancelled, no step is running."""
    more = True
    while more:
        turn = asyncio.get_running_loop().run_in_executor(None, _take_turn, steps)
        try:
            more = await asyncio.shield(turn)
        except asyncio.CancelledError:
            # A thread cannot be stopped. Without this wait, callers that come and go could occupy them all.
            await asyncio.wait([turn])
            raise


def _take_turn(steps: Iterator[None]) -> bool:
    """Whether there may be more steps."""
    end = monotonic() + _TURN_SECONDS
    return any(monotonic() >= end for _ in steps)
