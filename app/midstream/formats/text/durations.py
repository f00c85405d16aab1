"""Cells that are durations, such as 12.5 ms, 1m2.5s and 00:00:01.250."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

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
# Whether it is a number under the column's decimal mark shows only when it is read.
_NUMBER = r"\.?[0-9][0-9.,']*+(?: [0-9]{3}[0-9.,]*+)*+(?:e[-+]?[0-9]+)?"
_AMOUNT = re.compile(rf"({_NUMBER}) ?([a-zμ]+),? ?")
# Without a fraction, 01:02 may be hours and minutes or minutes and seconds.
_CLOCK = re.compile(r"(?:([0-9]+):(?=[0-5][0-9]:)|(?=.*[.,]))([0-9]+):([0-5][0-9])(?:[.,]([0-9]+))?")


class Part(NamedTuple):
    """The number is still text, since its decimal mark may show only in another cell."""

    number: str
    nanoseconds: int | Decimal


def parts_of(cell: str) -> list[Part] | None:
    """What a tidy cell adds up to, or None if it is no duration."""
    if len(cell) > _LONGEST or not (cell[-1:].isalpha() or ":" in cell):
        return None
    text = cell.removeprefix("-").removeprefix("PT").lower()  # Java writes PT1M2.5S.
    sign, at, longer = -1 if cell[0] == "-" else 1, 0, math.inf
    parts: list[Part] = []
    while amount := _AMOUNT.match(text, at):
        length = NANOSECONDS.get(amount[2], math.inf)
        if length >= longer:
            return None
        parts.append(Part(amount[1], sign * int(length)))
        at, longer = amount.end(), length
    if at == len(text):
        return parts or None
    clock = _CLOCK.fullmatch(text, at)
    # Python writes "1 day, 0:00:01", where a minus would belong to the days alone.
    if not clock or (parts and parts[-1].nanoseconds != NANOSECONDS["d"]):
        return None
    hours, minutes, seconds, fraction = clock.groups("0")
    whole = 3600 * int(hours) + 60 * int(minutes) + int(seconds)
    return [*parts, Part(str(whole), sign * _SECOND), Part(fraction, Decimal(sign).scaleb(9 - len(fraction)))]


def may_be_no_duration(cell: str) -> bool:
    """250m may as well be metres, millions or thousandths of a core."""
    return cell[-1] in "mM" and sum(map(str.isalpha, cell)) == 1
