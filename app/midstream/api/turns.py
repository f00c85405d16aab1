"""Steps of reading large bodies, a few in each turn of the event loop.

A small request needs several turns. If every large one took a step in each, a crowd of them would make it wait seconds.
"""

import asyncio
from collections import deque
from collections.abc import Callable

_STEPS_A_TURN = 3


class Turns:
    def __init__(self) -> None:
        self._waiting: deque[Callable[[], object]] = deque()

    def call(self, step: Callable[[], object]) -> None:
        """In a later turn, after those that came before it."""
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._next)
        self._waiting.append(step)

    async def wait(self) -> None:
        event = asyncio.Event()
        self.call(event.set)
        await event.wait()

    def _next(self) -> None:
        loop = asyncio.get_running_loop()
        for _ in range(min(len(self._waiting), _STEPS_A_TURN)):
            loop.call_soon(self._waiting.popleft())
        if self._waiting:
            loop.call_soon(self._next)
