"""One rendering of the sketches for all the scrapes that wait together."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

from midstream.exposition.page import Page
from midstream.service.steps import run_steps

Asked = TypeVar("Asked", bound=Hashable)


class _Party:
    """The scrapes that share one rendering."""

    def __init__(self, render: Callable[["_Party"], Coroutine[Any, Any, Page]]) -> None:
        self.waiting = 0
        self.waiting_for_gzip = 0
        self.rendering = asyncio.create_task(render(self))


class SharedRendering(Generic[Asked]):
    """Runs one rendering at a time. Scrapes that arrive meanwhile and ask for the same share a later one.

    None joins a rendering that has begun, which might lack a write that was acknowledged before the scrape came.
    """

    def __init__(self, render: Callable[[Asked], Awaitable[Sequence[bytes]]]) -> None:
        self._render = render
        self._one_at_a_time = asyncio.Lock()
        self._next: dict[Asked, _Party] = {}

    async def page(self, asked: Asked, gzip: bool) -> Page:
        """When all who wait for a rendering have been cancelled, so is the rendering."""
        party = self._next[asked] = self._next.get(asked) or _Party(partial(self._render_for, asked))
        party.waiting += 1
        party.waiting_for_gzip += gzip
        try:
            return await asyncio.shield(party.rendering)
        finally:
            party.waiting -= 1
            party.waiting_for_gzip -= gzip
            if not party.waiting:
                party.rendering.cancel()
                if self._next.get(asked) is party:
                    del self._next[asked]

    async def _render_for(self, asked: Asked, party: _Party) -> Page:
        async with self._one_at_a_time:
            del self._next[asked]
            page = Page(await self._render(asked))
            if party.waiting_for_gzip:
                await run_steps(page.compress())
            return page
