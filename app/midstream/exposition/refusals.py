"""What this replica has lately turned away, for `/v1/refusals` and the log."""

import itertools
import logging
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from typing import Any, Literal

from midstream.formats.otlp.items import cause_of
from midstream.model.durations import format_time
from midstream.model.errors import Refusal
from midstream.stores.base import Clock

log = logging.getLogger(__name__)

# The format that was refused, however it came.
Source = Literal["http", "statsd", "otlp"]

# Each code has these to itself, so that a flood of one kind hides no other.
_MOST_ENTRIES = 50
_LINES_A_PERIOD = 5
_PERIOD = 60_000
_LONGEST_DETAIL = 500


@dataclass(slots=True)
class _Entry:
    count: int = 0
    last: int = 0
    detail: str = ""
    # Rises with each refusal, whatever the clock does.
    order: int = 0
    logged: int | None = None


class RecentRefusals:
    """An entry for each code, sketch and source, with the latest detail.

    OTLP has one for each cause too: its senders seldom log a reply, so a remedy may be seen nowhere else.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._order = itertools.count()
        # For each code, the oldest first.
        self._entries: dict[str, dict[tuple[str | None, Source, str], _Entry]] = defaultdict(dict)
        self._lines: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_LINES_A_PERIOD))

    def add(self, refusal: Refusal, source: Source, count: int) -> None:
        entries = self._entries[refusal.code]
        key = refusal.sketch, source, cause_of(refusal) if source == "otlp" else ""
        entry = entries[key] = entries.pop(key, _Entry())
        if len(entries) > _MOST_ENTRIES:
            # The oldest of the commonest cause, so that one which many sketches share hides no other.
            ((commonest, _),) = Counter([cause for _, _, cause in entries]).most_common(1)
            del entries[next(old for old in entries if old[2] == commonest)]
        entry.count, entry.last, entry.order = entry.count + count, self._clock(), next(self._order)
        is_quoted = refusal.detail.startswith(refusal.sent[:40])
        entry.detail = _shown(refusal.detail if is_quoted else f"{refusal.sent}: {refusal.detail}")
        lines = self._lines[refusal.code]
        if _is_due(entry.logged, entry.last) and (len(lines) < _LINES_A_PERIOD or _is_due(lines[0], entry.last)):
            entry.logged = entry.last
            lines.append(entry.last)
            of = f" for {refusal.sketch}" if refusal.sketch else ""
            log.warning("Refused (%s, %d so far) from %s%s: %s", refusal.code, entry.count, source, of, entry.detail)

    def listed(self) -> list[dict[str, Any]]:
        """Newest first."""
        found = [(entry, code, key) for code, entries in self._entries.items() for key, entry in entries.items()]
        return [
            {"sketch": sketch, "code": code, "source": source, "count": entry.count}
            | {"last": format_time(entry.last), "detail": entry.detail}
            for entry, code, (sketch, source, _) in sorted(found, key=lambda one: -one[0].order)
        ]


def _is_due(logged: int | None, now: int) -> bool:
    return logged is None or abs(now - logged) >= _PERIOD


def _shown(detail: str) -> str:
    """Short, and with nothing that a terminal obeys or that starts a line, even if a message forgot to `quote`."""
    if len(detail) > _LONGEST_DETAIL:
        detail = f"{detail[: _LONGEST_DETAIL - 3]}..."
    return detail if detail.isprintable() else _shown(repr(detail)[1:-1])
