"""A request as the server hands it over, and its query."""

import asyncio
from collections.abc import Mapping
from urllib.parse import parse_qsl

from midstream.api.budget import Budget, Share
from midstream.model.errors import Refusal, invalid, quote

Headers = Mapping[bytes, bytes]
# A status, headers and a body.
Reply = tuple[int, list[tuple[bytes, bytes]], bytes]

# Under this key, FastAPI's routes find the `Request` in their scope.
IN_SCOPE = "midstream.request"

_REPEATABLE = ("label", "by", "q")


class Request:
    """Its head has come. The connection adds its body as that comes, and `body.read_body` takes it."""

    __slots__ = ("_arrival", "budget", "chunks", "complete", "failure", "fields", "headers", "method", "share", "url")

    def __init__(self, method: str, url: bytes, fields: list[tuple[bytes, bytes]], budget: Budget) -> None:
        self.method = method
        self.url = url
        # With names in lower case. `headers` has the last of each name.
        self.fields = fields
        self.headers: Headers = dict(fields)
        self.budget = budget
        self.share = Share(budget)
        self.chunks: list[bytes] = []
        self.complete = False
        # Why its body will not come whole. What comes after that is passed over.
        self.failure: Refusal | None = None
        self._arrival: asyncio.Future[None] | None = None

    def add(self, chunk: bytes) -> None:
        if self.failure:
            return None
        if not self.share.grow(len(chunk)):
            return self.fail(self.budget.refusal())
        # Each is an object, so tiny ones would take many times what they are charged.
        if len(chunk) < 512 and self.chunks and len(self.chunks[-1]) < 4096:
            self.chunks[-1] += chunk
        else:
            self.chunks.append(chunk)
        return self._wake()

    def end(self) -> None:
        self.complete = True
        self._wake()

    def fail(self, failure: Refusal) -> None:
        self.failure = self.failure or failure
        self.chunks.clear()
        self.share.resize(0)
        self._wake()

    async def arrival(self) -> None:
        """Until there is more of the body, or its end, or a failure."""
        self._arrival = asyncio.get_running_loop().create_future()
        await self._arrival

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)


def parse_query(raw: bytes) -> list[tuple[str, str]]:
    """Stricter than Starlette, which replaces bad bytes and keeps the last of a repeated parameter."""
    try:
        pairs = parse_qsl(raw.decode(), keep_blank_values=True, errors="strict")
    except UnicodeDecodeError:
        raise Refusal("unreadable", "the query is not UTF-8; percent-encode its text as UTF-8") from None
    seen = set()
    for name, _ in pairs:
        if name in seen and name not in _REPEATABLE:
            raise invalid(f"the query parameter {quote(name)} appears twice; send it once")
        seen.add(name)
    return pairs


def unknown_parameter(name: object) -> Refusal:
    return invalid(f"{quote(name)} is not a query parameter of this route; /docs lists the ones that are")
