"""What both clients do around a request: the address, the token, errors and retries."""

import os
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import httpx

from .calls import Call, MidstreamError

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8750"
# The server keeps an idempotency key for 10 minutes. The rest is for the last try to arrive.
LONGEST_RETRY = 540.0

_jitter = random.SystemRandom()

# The steady clock: seconds that nobody can set. Linux's usual one stands still while the machine sleeps.
steady: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic
)


class Endpoint:
    def __init__(self, url: str | None, token: str | None) -> None:
        url = url or os.environ.get("MIDSTREAM_URL") or DEFAULT_URL
        try:
            self.url = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise ValueError(f"the server's URL is not valid: {error}") from None
        if self.url.scheme not in ("http", "https") or not self.url.host or not 0 < (self.url.port or 80) < 65536:
            raise ValueError(f"the server's URL must be like {DEFAULT_URL}")
        self._authorization = {}
        for role in ("read", "write", "admin"):
            found = (
                token or os.environ.get(f"MIDSTREAM_{role.upper()}_TOKEN") or os.environ.get("MIDSTREAM_ADMIN_TOKEN")
            )
            if found and not found.strip().isprintable():
                raise ValueError("the token holds a control character")
            self._authorization[role] = {"Authorization": f"Bearer {found.strip()}".encode()} if found else {}

    def request(self, call: Call[Any]) -> dict[str, Any]:
        """The arguments of httpx's `request`, for a try that starts now."""
        headers = {**call.headers, **self._authorization[call.role]}
        if call.made is not None:
            headers["Midstream-Age"] = f"{max(0.0, steady() - call.made):.3f}"
        return {"method": call.method, "url": call.path, "params": call.query, "content": call.body, "headers": headers}

    def read(self, call: Call[T], outcome: httpx.Response | httpx.RequestError) -> T:
        shown = self.url.copy_with(userinfo=b"")
        if isinstance(outcome, httpx.RequestError):
            raise MidstreamError(
                "unreachable", f"cannot reach {shown}: {outcome or type(outcome).__name__}"
            ) from outcome
        try:
            document = None if outcome.status_code == 204 else outcome.json()
            if outcome.is_success:
                return call.read(document)
            error = MidstreamError(document["code"], document["detail"], outcome.status_code)  # type: ignore[index]
        except (ValueError, TypeError, KeyError, AttributeError):
            detail = f"{shown} answered {outcome.status_code}, and not as Midstream does"
            error = MidstreamError(
                "too_large" if outcome.status_code == 413 else "unexpected", detail, outcome.status_code
            )
        raise error


class Retries:
    """Every call is safe to repeat: a write has its idempotency key."""

    def __init__(self, seconds: float) -> None:
        self._seconds = min(seconds, LONGEST_RETRY)
        self._started, self._started_by_wall = time.monotonic(), time.time()
        self._may_have_arrived = False
        self._pause = 0.1

    @property
    def over(self) -> bool:
        if time.monotonic() - self._started > self._seconds:
            return True
        # A wall clock that leaps may mean that this machine was paused, and that the server has forgotten the key.
        return self._may_have_arrived and time.time() - self._started_by_wall > self._seconds

    def pause_after(self, error: MidstreamError) -> float:
        """How long to wait before the next try. Raises `error` if there is to be none."""
        if not isinstance(error.__cause__, httpx.ConnectError | httpx.ConnectTimeout):
            self._may_have_arrived = True
        elif not self._may_have_arrived:
            self._started_by_wall = time.time()
        if self.over or error.status not in (None, 408, 429, 502, 503, 504):
            raise error
        self._pause = min(2 * self._pause, 5.0)
        return self._pause * _jitter.uniform(0.5, 1)
