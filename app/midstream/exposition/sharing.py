"""One rendering of the sketches for all the scrapes that wait together."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from midstream.exposition.page import Page
from midstream.exposition.steps import run_steps


class _Party:
    """The scrapes that share one rendering."""

    def __init__(self, render: Callable[["_Party"], Coroutine[Any, Any, Page]]) -> None:
        self.waiting = 0
        self.waiting_for_gzip = 0
        self.rendering = asyncio.create_task(render(self))


class SharedRendering:
    """Runs one rendering at a time. Scrapes that arrive meanwhile share the next.

    None joins a rendering that has begun, which might lack a write that was acknowledged before the scrape came.
    """

    def __init__(self, render: Callable[[], Awaitable[Sequence[bytes]]]) -> None:
        self._render = render
        self._one_at_a_time = asyncio.Lock()
        self._next: _Party | None = None

    async def page(self, gzip: bool) -> Page:
        """When all who wait for a rendering have been cancelled, so is the rendering."""
        party = self._next = self._next or _Party(self._render_for)
        party.waiting += 1
        party.waiting_for_gzip += gzip
        try:
            return await asyncio.shield(party.rendering)
        finally:
            party.waiting -= 1
            party.waiting_for_gzip -= gzip
            if not party.waiting:
                party.rendering.cancel()
                if self._next is party:
                    self._next = None

    async def _render_for(self, party: _Party) -> Page:
        async with self._one_at_a_time:
            self._next = None
            page = Page(await self._render())
            if party.waiting_for_gzip:
                await run_steps(page.compress())
            return page
