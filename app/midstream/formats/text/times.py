"""Cells that say when a row was measured."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from midstream.model.errors import invalid, quote

# A spreadsheet rounds a time to 1.79776E+12, which is hours off.
_NUMBER = re.compile(r"[0-9]{1,20}(?:[.,][0-9]{1,20})?|[0-9][.,][0-9]{9,20}[eE]\+?[0-9]{1,2}")
# From 1985 to 2128, so that neither seconds since a test began nor 20261220 pass for a Unix time.
_EARLIEST, _LATEST = 5 * 10**11, 5 * 10**12
_EPOCH = datetime.fromtimestamp(0, UTC)


def read_time(cell: str, line: int) -> int:
    """In milliseconds since the epoch."""
    if _NUMBER.fullmatch(cell):
        number = Decimal(cell.replace(",", "."))
        for power in (3, 0, -3, -6):
            if _EARLIEST <= (time := int(number.scaleb(power))) < _LATEST:
                return time
    elif moment := _date(cell):
        if moment.tzinfo is None:
            raise invalid(f"line {line}: the time {quote(cell)} has no zone; add its offset, such as Z or +01:00")
        return (moment - _EPOCH) // timedelta(milliseconds=1)
    raise invalid(
        f"line {line}: {quote(cell)} is no time; write it like 2026-12-20T10:05:31Z, "
        "or with all its digits in Unix seconds, milli-, micro- or nanoseconds"
    )


def _date(cell: str) -> datetime | None:
    try:
        if "/" in cell:
            return datetime.strptime(cell.strip("[]"), "%d/%b/%Y:%H:%M:%S %z")  # As web servers log it.
        return datetime.fromisoformat(cell.upper().replace(" UTC", "Z"))
    except ValueError:
        return None
