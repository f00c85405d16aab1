"""The times that a request names. All are whole milliseconds since the epoch."""

import math
import re
from datetime import datetime
from typing import NamedTuple

from midstream.model.durations import format_time
from midstream.model.errors import Refusal, invalid, quote

# A time that is further ahead of the clock is taken for a mistake.
MOST_AHEAD = 3_600_000

_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][-+]?[0-9]{1,3})?")
# A query's + arrives as a space unless it is percent-encoded.
_RFC_3339 = re.compile(r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d):([0-5]\d|60)(?:\.(\d{1,40}))?([Zz]|[-+ ]\d\d:\d\d)", re.ASCII)
# The end of the year 9999.
_LATEST = 253_402_300_799_999


class Span(NamedTuple):
    """From `start` up to but not including `end`, by the clock of whoever asks."""

    start: int = 0
    end: int = _LATEST

    def slots(self, slot_length: int, lead: int) -> range:
        """Those that it overlaps. `lua/fetch.lua` works them out too."""
        return range((self.start + lead) // slot_length, -(-(self.end + lead) // slot_length))


def parse_time(given: object, place: str) -> int:
    """RFC 3339 text, or Unix seconds as a number or as text. What is before 1970 or after 9999 counts as that."""
    if isinstance(given, str) and (match := _RFC_3339.fullmatch(given)):
        try:
            minute = datetime.fromisoformat(f"{match[1]}{match[4].replace(' ', '+')}".upper())
        except ValueError as error:
            raise invalid(f"{place} is {quote(given)}; its {error}") from None
        within = 1000 * min(int(match[2]), 59) + int((match[3] or "").ljust(3, "0")[:3])
        return min(max(0, 1000 * int(minute.timestamp()) + within), _LATEST)
    seconds = float(given) if isinstance(given, str) and _NUMBER.fullmatch(given) else given
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not -math.inf < seconds < math.inf:
        raise invalid(
            f"{place} is {quote(given)}, which is no time; send Unix seconds, or RFC 3339 text with its offset, "
            "like 2026-12-20T10:05:31Z"
        )
    return _milliseconds(seconds)


def parse_age(text: str) -> int:
    if not _NUMBER.fullmatch(text) or float(text) < 0:
        raise invalid(f"Midstream-Age is {quote(text)}; send the seconds since the writes were made, like 312.5")
    return _milliseconds(float(text))


def parse_span(start: str | None, end: str | None) -> Span | None:
    if start is None and end is None:
        return None
    span = Span(0 if start is None else parse_time(start, "from"), _LATEST if end is None else parse_time(end, "to"))
    if end is not None and span.end == _LATEST:
        raise invalid("to is after the year 9999. Is it in milliseconds? Send Unix seconds, or RFC 3339 text")
    if span.end <= span.start < _LATEST:
        raise invalid(f"to is {format_time(span.end)}, which is not after from; the span includes from, but not to")
    return span


def too_far_ahead(time: int, now: int, place: str) -> Refusal | None:
    if time <= now + MOST_AHEAD:
        return None
    return invalid(
        f"{place} is more than an hour after the server's time of {format_time(now)}. Is it in milliseconds? "
        "Send Unix seconds, or RFC 3339 text"
    )


def _milliseconds(seconds: float) -> int:
    # By way of microseconds, because 0.007 is a little less than that in binary.
    return min(round(min(max(seconds, 0), _LATEST) * 1_000_000) // 1000, _LATEST)
