"""What both clients do around a request: the address, the token, errors and retries."""

import os
import random
import time
from typing import Any, TypeVar

import httpx

from midstream.client.calls import Call, MidstreamError

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:8750"
# The server keeps an idempotency key for 10 minutes. The rest is for the last try to arrive.
LONGEST_RETRY = 540.0

_jitter = random.SystemRandom()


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
        """The arguments of httpx's `request`."""
        headers = {**call.headers, **self._authorization[call.role]}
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
        self._started = time.monotonic(), time.time()
        self._pause = 0.1

    @property
    def over(self) -> bool:
        # Two clocks: the first stands still while the machine sleeps, and the second can be set back.
        return max(time.monotonic() - self._started[0], time.time() - self._started[1]) > self._seconds

    def pause_after(self, error: MidstreamError) -> float:
        """How long to wait before the next try. Raises `error` if there is to be none."""
        if self.over or error.status not in (None, 408, 429, 502, 503, 504):
            raise error
        self._pause = min(2 * self._pause, 5.0)
        return self._pause * _jitter.uniform(0.5, 1)
