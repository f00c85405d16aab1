"""Durations as Prometheus writes them. All times in the server are whole milliseconds."""

import re
from datetime import UTC, datetime, timedelta

from midstream.model.errors import invalid, quote

_DAY = 86_400_000
_UNITS = {"y": 365 * _DAY, "w": 7 * _DAY, "d": _DAY, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_LONGEST = 100 * _UNITS["y"]
_EPOCH = datetime.fromtimestamp(0, UTC)

PATTERN = "".join(f"(?:([0-9]{{1,15}}){unit})?" for unit in _UNITS)


def parse_duration(text: str, place: str) -> int:
    match = re.fullmatch(PATTERN, text)
    if not text or not match:
        raise invalid(f"{place} is {quote(text)}, which is no duration; write it like 90s, 5m, 1h30m or 7d")
    total = sum(int(digits or 0) * size for digits, size in zip(match.groups(), _UNITS.values(), strict=True))
    if not 0 < total <= _LONGEST:
        raise invalid(f"{place} is {text}; it must be more than 0s and at most 100y")
    return total


def format_duration(total: int) -> str:
    parts = []
    for unit in ("d", "h", "m", "s", "ms"):
        number, total = divmod(total, _UNITS[unit])
        if number:
            parts.append(f"{number}{unit}")
    return "".join(parts)


def format_time(moment: int) -> str:
    time = _EPOCH + timedelta(milliseconds=moment)
    return time.isoformat(timespec="milliseconds" if moment % 1000 else "seconds").replace("+00:00", "Z")
