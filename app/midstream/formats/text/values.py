"""From a column's cells to numbers."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from midstream.formats.text import numbers
from midstream.formats.text.columns import CHOOSE_COLUMN, Layout
from midstream.formats.text.durations import NANOSECONDS, Part, may_be_no_duration, parts_of
from midstream.formats.text.json_lines import JSON_LINES
from midstream.formats.text.layout import CHOOSE_DECIMAL
from midstream.formats.text.lines import NO_DELIMITER, split_rows
from midstream.model.errors import Refusal, invalid, quote
from midstream.sketches.batch import Floats

DEFAULT_UNIT = "ms"

# `float` takes more than numbers, such as "nan" and "1_000". Without these characters it takes no more.
_UNUSUAL = re.compile(r"[^0-9.eE+\- ]")


class Converter:
    """It remembers what earlier cells showed: the decimal mark, and whether they had units."""

    def __init__(self, head: list[str], layout: Layout, mark: str | None, unit: str | None) -> None:
        self._delimiter = layout.delimiter
        if self._delimiter == JSON_LINES and mark == ",":
            raise invalid(f"JSON has no decimal comma; leave out {CHOOSE_DECIMAL}")
        has_commas = not mark and _shows_decimal_commas(head, layout)
        self._mark = mark or ("," if has_commas and self._delimiter == ";" else None)
        # Semicolons and decimal commas come from places where 1.234 is a thousand and more.
        self._doubts_points = has_commas or self._delimiter == ";"
        self._unit = unit
        # The first duration, and the first number other than 0 that has no unit, each with its line.
        self.duration: tuple[int, str] | None = None
        self._bare: tuple[int, str] | None = None

    def convert(self, places: list[int], cells: list[str]) -> Floats:
        text = "".join(cells)
        values = None
        if not _UNUSUAL.search(text) and ("." not in text or self._takes_points()):
            values = _plain_floats(cells)
        if values is None:
            values = self._carefully(places, list(map(numbers.tidy, cells)))
        else:
            self._mark = "." if "." in text else self._mark
            if not self._bare and len(others := np.flatnonzero(values)):
                self._bare = places[others[0]], cells[others[0]]
        if self.duration and self._bare and not self._unit:
            raise invalid(
                f"line {self._bare[0]}: {quote(self._bare[1])} has no unit, and {quote(self.duration[1])} on line "
                f"{self.duration[0]} has one; add it, or say with --unit what plain numbers are in"
            )
        return values

    def _takes_points(self) -> bool:
        return self._mark == "." or (self._mark is None and not self._doubts_points)

    def _carefully(self, places: list[int], cells: list[str]) -> Floats:
        rows = list(zip(places, cells, map(parts_of, cells), strict=True))
        if self._delimiter == JSON_LINES and (found := next((row for row in rows if "," in row[1]), None)):
            raise invalid(f"line {found[0]}: {quote(found[1])} has a comma, which no number in JSON has; correct it")
        texts = ((place, part.number) for place, cell, parts in rows for part in parts or [Part(cell, 0)])
        self._mark = self._mark or _mark_of_column(texts, self._doubts_points)
        values = []
        for place, cell, parts in rows:
            values.append(self._duration(place, cell, parts) if parts else self._number(place, cell))
            if not self._bare and not parts and values[-1]:
                self._bare = place, cell
        return np.array(values, np.float64)

    def _number(self, line: int, text: str) -> float:
        if (number := numbers.to_float(text, self._mark or ".")) is None:
            raise _no_number(line, text, self._mark or ".")
        return number

    def _duration(self, line: int, cell: str, parts: list[Part]) -> float:
        if not self._unit and may_be_no_duration(cell):
            raise invalid(f"line {line}: {quote(cell)} may not be minutes; give --unit if it is, or else remove the m")
        self.duration = self.duration or (line, cell)
        # In decimal, or 1.1 s would be 1100.0000000000002 ms.
        nanoseconds = Decimal(0)
        for number, length in parts:
            nanoseconds += Decimal(number if number.isdigit() else repr(self._number(line, number))) * length
        if not math.isfinite(value := float(nanoseconds / NANOSECONDS[self._unit or DEFAULT_UNIT])):
            raise _no_number(line, cell, ".")
        return value


def _plain_floats(cells: list[str]) -> Floats | None:
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _shows_decimal_commas(head: list[str], layout: Layout) -> bool:
    """Whether some number shows one and none shows a point. A point elsewhere may be a date's or a version's."""
    sign = '"' if layout.delimiter == "," else ","
    if layout.delimiter in (" ", NO_DELIMITER, JSON_LINES) or sign not in "".join(head):
        return False
    rows = [row for line, row in split_rows(head, layout.delimiter) if row and line > layout.preamble]
    marks = {numbers.possible_marks(numbers.tidy(cell)) for row in rows for cell in row}
    return "," in marks and "." not in marks


def _mark_of_column(cells: Iterable[tuple[int, str]], doubts_points: bool) -> str | None:
    """The mark that the first unmistakable cell shows. None if no cell needs one."""
    doubtful = mark = None
    for place, cell in cells:
        if "." in cell or "," in cell:
            mark = "." if "." in cell else mark
            marks = numbers.possible_marks(cell)
            if len(marks) == 1:
                return marks
            if marks and not doubtful and ("," in cell or doubts_points):
                doubtful = place, cell
    if doubtful:
        place, cell = doubtful
        readings = " or ".join(f"{numbers.to_float(cell, mark):g}" for mark in numbers.MARKS)
        raise invalid(f"line {place}: {quote(cell)} may be {readings}; choose the decimal mark with {CHOOSE_DECIMAL}")
    return mark


def _no_number(line: int, cell: str, mark: str) -> Refusal:
    marks = numbers.possible_marks(cell)
    if marks and mark not in marks:
        return invalid(
            f"line {line}: {quote(cell)} does not fit the decimal mark {mark!r} of the other values; "
            f"correct it, or choose the mark with {CHOOSE_DECIMAL}"
        )
    return invalid(
        f"line {line}: {quote(cell)} is not a finite number; correct or empty the cell, pass over it with --skip, "
        f"or name the column with {CHOOSE_COLUMN} if this is its header or the wrong one was read"
    )
