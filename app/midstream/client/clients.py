"""The blocking client and the async one. They differ only in how they wait."""

import asyncio
import inspect
import time
import typing
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import httpx

from . import calls
from .calls import Call, MidstreamError
from .exchange import Endpoint, Retries

P = ParamSpec("P")
T = TypeVar("T")
# Waits so many seconds after this error.
Wait = Callable[[float, MidstreamError], object]


def _blocking(build: Callable[P, Call[T]]) -> "Callable[Concatenate[Client, P], T]":
    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(build(*args, **kwargs))

    return _documented(method, build)


def _awaitable(build: Callable[P, Call[T]]) -> "Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]":
    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(build(*args, **kwargs))

    return _documented(method, build)


def _documented(method: T, build: Callable[..., Any]) -> T:
    """So that `help` shows the call's own text and arguments."""
    wraps(build)(method)  # type: ignore[arg-type]
    signature = inspect.signature(build)
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    result = typing.get_args(signature.return_annotation)[0]
    method.__signature__ = signature.replace(parameters=[own, *signature.parameters.values()], return_annotation=result)  # type: ignore[attr-defined]
    return method


class Client:
    """Asks and writes, and waits for the reply. A failure is a `MidstreamError`.

    `url` defaults to MIDSTREAM_URL and then to the local server. `token` defaults to the MIDSTREAM_*_TOKEN
    that the request needs. While the server is away, a request is tried again for `retry_for` seconds.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, timeout: float = 10.0, retry_for: float = 3.0
    ) -> None:
        self._endpoint = Endpoint(url, token)
        self._retry_for = retry_for
        self._http = httpx.Client(base_url=self._endpoint.url, timeout=timeout)

    median = _blocking(calls.median)
    quantiles = _blocking(calls.quantiles)
    rank = _blocking(calls.rank)
    count = _blocking(calls.count)
    history = _blocking(calls.history)
    histogram = _blocking(calls.histogram)
    observe = _blocking(calls.observe)
    increment = _blocking(calls.increment)
    create = _blocking(calls.create)
    change = _blocking(calls.change)
    describe = _blocking(calls.describe)
    delete = _blocking(calls.delete)
    refusals = _blocking(calls.refusals)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, call: Call[T]) -> T:
        return run_blocking(
            self._http, self._endpoint, call, Retries(self._retry_for), lambda seconds, _: time.sleep(seconds)
        )


def run_blocking(http: httpx.Client, endpoint: Endpoint, call: Call[T], retries: Retries, wait: Wait) -> T:
    while True:
        try:
            outcome: httpx.Response | httpx.RequestError = http.request(**endpoint.request(call))
        except httpx.RequestError as error:
            outcome = error
        try:
            return endpoint.read(call, outcome)
        except MidstreamError as error:
            wait(retries.pause_after(error), error)
            if retries.over:
                raise


class AsyncClient:
    """`Client`, for asyncio."""

    def __init__(
        self, url: str | None = None, *, token: str | None = None, timeout: float = 10.0, retry_for: float = 3.0
    ) -> None:
        self._endpoint = Endpoint(url, token)
        self._retry_for = retry_for
        self._http = httpx.AsyncClient(base_url=self._endpoint.url, timeout=timeout)

    median = _awaitable(calls.median)
    quantiles = _awaitable(calls.quantiles)
    rank = _awaitable(calls.rank)
    count = _awaitable(calls.count)
    history = _awaitable(calls.history)
    histogram = _awaitable(calls.histogram)
    observe = _awaitable(calls.observe)
    increment = _awaitable(calls.increment)
    create = _awaitable(calls.create)
    change = _awaitable(calls.change)
    describe = _awaitable(calls.describe)
    delete = _awaitable(calls.delete)
    refusals = _awaitable(calls.refusals)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _run(self, call: Call[T]) -> T:
        retries = Retries(self._retry_for)
        while True:
            try:
                outcome: httpx.Response | httpx.RequestError = await self._http.request(**self._endpoint.request(call))
            except httpx.RequestError as error:
                outcome = error
            try:
                return self._endpoint.read(call, outcome)
            except MidstreamError as error:
                await asyncio.sleep(retries.pause_after(error))
                if retries.over:
                    raise
