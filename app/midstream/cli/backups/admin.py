"""The requests that `dump` and `restore` make. All may be sent again, and all need the admin token."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeVar

import httpx

from midstream.client.calls import Call, MidstreamError
from midstream.client.clients import run_blocking
from midstream.client.exchange import Endpoint, Retries
from midstream.model.errors import CommandError

T = TypeVar("T")

_BINARY = "application/octet-stream"
# How long a request is tried again: briefly until the service has answered, and then for as long as a failover takes.
_FIRST_SECONDS, _LATER_SECONDS = 5, 60


class Reply(NamedTuple):
    file: bytes
    # Empty after the last piece.
    cursor: str


def _read_piece(response: httpx.Response) -> Reply:
    if not (cursor := response.headers.get("Midstream-Next")):
        raise ValueError("the header Midstream-Next is missing; let it through any proxy")
    return Reply(response.content, "" if cursor == "end" else cursor)


class _Endpoint(Endpoint):
    """It also reads the one reply that is not JSON."""

    has_answered = False

    def read(self, call: Call[T], outcome: httpx.Response | httpx.RequestError) -> T:
        if isinstance(outcome, httpx.Response):
            self.has_answered = True
            if call.path.endswith("/dump") and outcome.is_success:
                return call.read(outcome)
        return super().read(call, outcome)


class Admin:
    def __init__(self, url: str | None) -> None:
        self._endpoint = _Endpoint(url, None)
        self._http = httpx.Client(base_url=self._endpoint.url, timeout=60)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def names(self, prefix: str) -> Iterator[str]:
        def read(page: Any) -> tuple[list[str], str | None]:
            return [sketch["name"] for sketch in page["sketches"]], page["next"]

        cursor: str | None = ""
        while cursor is not None:
            query = [("prefix", prefix), ("cursor", cursor)]
            names, cursor = self._run(Call("GET", "/v1/sketches", "admin", read, query))
            yield from names

    def dump(self, name: str, cursor: str) -> Reply:
        return self._run(Call("POST", f"/v1/sketches/{name}/dump", "admin", _read_piece, [("cursor", cursor)]))

    def restore(self, name: str, upload: str, offset: int, piece: bytes) -> int | None:
        """The offset that the service wants next, or None once the sketch is restored."""

        def read(reply: Any) -> int | None:
            return None if reply["restored"] else int(reply["offset"])

        path, query = f"/v1/sketches/{name}/restore", [("upload", upload), ("offset", str(offset))]
        return self._run(Call("POST", path, "admin", read, query, piece, {"Content-Type": _BINARY}))

    def _run(self, call: Call[T]) -> T:
        retries = Retries(_LATER_SECONDS if self._endpoint.has_answered else _FIRST_SECONDS)
        try:
            return run_blocking(self._http, self._endpoint, call, retries, lambda seconds, _: time.sleep(seconds))
        except MidstreamError as error:
            if error.code == "not_found":
                raise CommandError("the service has no such route: check --url, or upgrade the service") from None
            raise
