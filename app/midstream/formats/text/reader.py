"""Reading the chosen column, a batch at a time."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from midstream.formats.text import numbers
from midstream.formats.text.layout import CHOOSE_COLUMN, CHOOSE_DECIMAL, Layout, find_layout, plain_name
from midstream.formats.text.lines import decode_lines, split_rows
from midstream.model.errors import Refusal, invalid, quote
from midstream.sketches.batch import Floats

BATCH = 50_000

_HEAD_LINES = 300
_HEAD_CHARACTERS = 1 << 18
# `float` takes more than numbers, such as "nan" and "1_000". Without these characters it takes no more.
_UNUSUAL = re.compile(r"[^0-9.eE+\- ]")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean", "median", "count"}
_SUMMARIES |= {"min", "max", "minimum", "maximum", "stdev", "std"}


class TextReader:
    """After each batch, `line` is the last line read and `skipped` counts the empty cells so far."""

    def __init__(self, column: str | None = None, decimal: str | None = None, encoding: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise invalid(f"decimal is {quote(decimal)}; it must be . or ,")
        if column is not None and not plain_name(column):
            raise invalid(f"the column's name is empty; give a name or a number with {CHOOSE_COLUMN}, or leave it out")
        self.line = 0
        self.skipped = 0
        self._column = column
        self._mark = decimal
        self._encoding = encoding

    def read(self, chunks: Iterable[bytes]) -> Iterator[Floats]:
        lines, head, size, rows = decode_lines(chunks, self._encoding), [], 0, 0
        for line in lines:
            head.append(line)
            size, rows = size + len(line), rows + (line[0] not in "#\n")
            if size > _HEAD_CHARACTERS or rows >= _HEAD_LINES:
                break
        layout = find_layout(head, self._column, self._mark)
        if self._mark is None and layout.delimiter == ";":
            self._mark = _mark_of_table(head, layout)
        places: list[int] = []
        cells: list[str] = []
        for place, cell in self._cells(chain(head, lines), layout):
            places.append(place)
            cells.append(cell)
            if len(cells) == BATCH:
                yield self._numbers(places, cells, layout)
                places, cells = [], []
        if cells:
            yield self._numbers(places, cells, layout)

    def _cells(self, lines: Iterable[str], layout: Layout) -> Iterator[tuple[int, str]]:
        """The column's cells that are not empty, each with its line."""
        width, column, header = layout.width, layout.column, layout.header
        blanks = 0
        latest: deque[tuple[int, list[str]]] = deque(maxlen=100)
        for line, row in split_rows(lines, layout.delimiter):
            if line <= layout.preamble:
                continue
            if row is None:
                raise invalid(f"line {line}: a quote is not closed, or has text after it; correct or remove it")
            if len(row) != width or not row[column].strip() or row[0][:1] == "#":
                if not "".join(row).strip():
                    blanks += width == 1 and bool(latest)
                    continue
                if row[0].startswith("# "):
                    continue
                if len(row) < width or "".join(row[width:]).strip():
                    raise invalid(
                        f"line {line} has {len(row)} cells, and the table has {width}; "
                        "complete it, or put quotes around a cell that holds the delimiter"
                    )
                if not row[column].strip():
                    self.skipped += 1
                    continue
            if row == header:
                continue
            # In one column an empty line is an empty cell, unless only such lines follow.
            self.skipped, blanks = self.skipped + blanks, 0
            latest.append((line, row))
            yield line, row[column]
        _refuse_summaries(latest)

    def _numbers(self, places: list[int], cells: list[str], layout: Layout) -> Floats:
        text = "".join(cells)
        values = None
        if not _UNUSUAL.search(text) and ("." not in text or self._takes_points(layout)):
            values = _plain_floats(cells)
        if values is None:
            cells = list(map(numbers.tidy, cells))
            self._mark = self._mark or _mark_of_column(places, cells, layout)
            mark = self._mark or "."
            found = [numbers.to_float(cell, mark) for cell in cells]
            if None in found:
                raise _no_number(places[found.index(None)], cells[found.index(None)], mark)
            values = np.array(found, np.float64)
        elif "." in text:
            self._mark = "."
        self.line = places[-1]
        return values

    def _takes_points(self, layout: Layout) -> bool:
        """Semicolons come from places where 1.234 is a thousand and more, so there a point must be shown to be one."""
        return self._mark == "." or (self._mark is None and layout.delimiter != ";")


def _plain_floats(cells: list[str]) -> Floats | None:
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _mark_of_table(head: list[str], layout: Layout) -> str | None:
    """A comma, if some number shows it and none shows a point. A point elsewhere may be a date's or a version's."""
    rows = [row for line, row in split_rows(head, layout.delimiter) if row and line > layout.preamble]
    marks = {numbers.possible_marks(numbers.tidy(cell)) for row in rows for cell in row}
    return "," if "," in marks and "." not in marks else None


def _mark_of_column(places: list[int], cells: list[str], layout: Layout) -> str | None:
    """The mark that the first unmistakable cell shows. None if no cell needs one."""
    doubtful = None
    for place, cell in zip(places, cells, strict=True):
        if "." in cell or "," in cell:
            marks = numbers.possible_marks(cell)
            if len(marks) == 1:
                return marks
            if marks and not doubtful and ("," in cell or layout.delimiter == ";"):
                doubtful = place, cell
    if doubtful:
        place, cell = doubtful
        readings = " or ".join(f"{numbers.to_float(cell, mark):g}" for mark in numbers.MARKS)
        raise invalid(f"line {place}: {quote(cell)} may be {readings}; choose the decimal mark with {CHOOSE_DECIMAL}")
    return "." if any("." in cell for cell in cells) else None


def _no_number(line: int, cell: str, mark: str) -> Refusal:
    marks = numbers.possible_marks(cell)
    if marks and mark not in marks:
        return invalid(
            f"line {line}: {quote(cell)} does not fit the decimal mark {mark!r} of the other values; "
            f"correct it, or choose the mark with {CHOOSE_DECIMAL}"
        )
    return invalid(
        f"line {line}: {quote(cell)} is not a finite number; correct or empty the cell, "
        f"or name the column with {CHOOSE_COLUMN} if this is its header or the wrong one was read"
    )


def _refuse_summaries(latest: Iterable[tuple[int, list[str]]]) -> None:
    """Rows such as Total at the very end. A name that ordinary rows have too is only a label."""
    names = [(line, next(cell for cell in row if cell.strip()).strip().rstrip(":")) for line, row in latest]
    footer = []
    while names and names[-1][1].casefold() in _SUMMARIES:
        footer.append(names.pop())
    for line, name in reversed(footer):
        if names and all(name != other for _, other in names):
            raise invalid(f"line {line}: {quote(name)} looks like a summary of the rows above; remove the line")
