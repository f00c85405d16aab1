"""Giving up a request's work when its client has left."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from starlette.responses import Response
from starlette.types import Receive

# nginx's status for such a request. Nobody receives it, but the service's own metrics count it.
_CLIENT_LEFT = 499


async def unless_client_leaves(receive: Receive, answer: Coroutine[Any, Any, Response]) -> Response:
    """`answer` is cancelled if the connection closes first. It must not need the request's body."""
    work, departure = asyncio.create_task(answer), asyncio.create_task(_departure(receive))
    try:
        await asyncio.wait([work, departure], return_when=asyncio.FIRST_COMPLETED)
        return work.result() if work.done() else Response(status_code=_CLIENT_LEFT)
    finally:
        work.cancel()
        departure.cancel()


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
