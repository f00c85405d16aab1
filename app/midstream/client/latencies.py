"""What both middlewares record, and what they leave out."""

import re
from collections.abc import Iterable, Mapping
from http import HTTPMethod

from .recorder import Recorder, log

DEFAULT_NAME = "http_request_ms"
# The client left before there was a response. The number is nginx's.
CLIENT_LEFT = 499

_METHODS = frozenset(method.value for method in HTTPMethod)


class Latencies:
    def __init__(
        self, name: str, labels: Mapping[str, object] | None, recorder: Recorder | None, exclude: str | Iterable[str]
    ) -> None:
        paths = [exclude] if isinstance(exclude, str) else list(exclude)
        for path in paths:
            if not isinstance(path, str) or not path.startswith(("/", "*")):
                raise ValueError(f"exclude takes paths such as '/healthz' or '/static/*', and not {path!r}")
        patterns = [".*".join(map(re.escape, path.split("*"))) for path in paths]
        self._excluded = re.compile("|".join(patterns), re.DOTALL) if patterns else None
        self._name = name
        self._labels = dict(labels or {})
        self._recorder = recorder or Recorder()
        self._warn_of_no_route = True

    def excludes(self, path: str) -> bool:
        return bool(self._excluded and self._excluded.fullmatch(path))

    def record(self, started: int, ended: int, route: str | None, method: str, status: int) -> None:
        """The times are `perf_counter_ns`. `route` is a template, if one was found."""
        if route is not None:
            self._warn_of_no_route = False
        elif self._warn_of_no_route and 200 <= status < 300 and method != "OPTIONS":
            self._warn_of_no_route = False
            log.warning(
                "A request succeeded, but its route cannot be found, so it is recorded as 'unmatched'. Routes are "
                "known for FastAPI, Starlette, Flask and Django; for those, put this middleware nearer the application"
            )
        labels = {
            **self._labels,
            "route": route or "unmatched",
            "method": method if method in _METHODS else "other",
            "status": status,
        }
        self._recorder.observe(self._name, (ended - started) / 1e6, labels)
