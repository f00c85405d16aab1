"""Cells that are durations, such as 12.5 ms, 1m2.5s and 00:00:01.250."""

import re
from decimal import Decimal
from typing import NamedTuple

from midstream.formats.text.numbers import possible_marks

_SECOND = 10**9
_SPELLINGS = {
    1: "ns nsec nanosecond nanoseconds",
    10**3: "us μs usec microsecond microseconds",
    10**6: "ms msec msecs millis millisecond milliseconds",
    _SECOND: "s sec secs second seconds",
    60 * _SECOND: "m min mins minute minutes",
    3600 * _SECOND: "h hr hrs hour hours",
    86400 * _SECOND: "d day days",
}
NANOSECONDS = {name: length for length, names in _SPELLINGS.items() for name in names.split()}

_LONGEST = 64
_UNIT = re.compile(r" ?([a-df-zμ][a-z]*),? ?")  # An e starts an exponent.
# Without a fraction, 01:02 may be hours and minutes or minutes and seconds.
_CLOCK = re.compile(r"(?:([0-9]+):(?=[0-5][0-9]:)|(?=.*[.,]))([0-9]+):([0-5][0-9])(?:[.,]([0-9]+))?")
_SHAPE = re.compile(r"-?(?:PT)?[0-9.,].*(?:[A-Za-zμ]|:[0-9.,]+)")


class Part(NamedTuple):
    """The number is still text, since its decimal mark may show only in another cell."""

    number: str
    nanoseconds: int | Decimal


def parts_of(cell: str) -> list[Part] | None:
    """What a tidy cell adds up to, or None if it is no duration."""
    if len(cell) > _LONGEST or not _SHAPE.fullmatch(cell):
        return None
    # Java writes PT1M2.5S.
    *pieces, rest = _UNIT.split(cell.removeprefix("-").removeprefix("PT").lower())
    sign, parts = -1 if cell[0] == "-" else 1, list[Part]()
    for number, unit in zip(pieces[::2], pieces[1::2], strict=True):
        length = NANOSECONDS.get(unit)
        if not length or not possible_marks(number) or number[0] in "+-":
            return None
        if parts and length >= sign * parts[-1].nanoseconds:
            return None
        parts.append(Part(number, sign * length))
    if not rest:
        return parts
    clock = _CLOCK.fullmatch(rest)
    # Python writes "1 day, 0:00:01", where a minus would belong to the days alone.
    if not clock or (parts and parts[-1].nanoseconds != NANOSECONDS["d"]):
        return None
    hours, minutes, seconds, fraction = clock.groups("0")
    whole = 3600 * int(hours) + 60 * int(minutes) + int(seconds)
    return [*parts, Part(str(whole), sign * _SECOND), Part(fraction, Decimal(sign).scaleb(9 - len(fraction)))]


def may_be_no_duration(cell: str) -> bool:
    """250m may as well be metres, millions or thousandths of a core."""
    return cell[-1] in "mM" and sum(map(str.isalpha, cell)) == 1
