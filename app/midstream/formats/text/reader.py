"""Reading the chosen column, a batch at a time."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from midstream.formats.text import numbers
from midstream.formats.text.cells import stands_for_a_value
from midstream.formats.text.columns import CHOOSE_COLUMN, Layout, column_number, find_column, plain_name
from midstream.formats.text.filters import OneMetric, Where, refuse_a_split_duration
from midstream.formats.text.json_lines import JsonLines, is_json_lines
from midstream.formats.text.layout import find_layout, lines_with_a_spaced_value
from midstream.formats.text.lines import NO_DELIMITER, PAUSE, PAUSED, UNDECODED, Row, decode_lines, split_rows
from midstream.formats.text.summaries import Totals, footer_among, refuse_summary
from midstream.formats.text.times import read_time
from midstream.formats.text.values import Converter
from midstream.model.errors import Refusal, invalid, quote
from midstream.sketches.batch import Floats

BATCH = 50_000

_HEAD_LINES = 300
_HEAD_CHARACTERS = 1 << 18
# So many lines of a slow source that make no table are not just its title.
_TITLE_LINES = 10


@dataclass(frozen=True)
class Choices:
    """What the command line can ask for, and a request cannot. Columns are by name or by number."""

    where: Sequence[tuple[str, str]] = ()
    unit: str | None = None
    skip: Sequence[str] = ()
    labels: Sequence[str] = ()
    time: str | None = None

    @property
    def columns(self) -> list[str]:
        return [*(name for name, _ in self.where), *self.labels, *([] if self.time is None else [self.time])]


class Rows(NamedTuple):
    """`labels` and `times` are empty unless they were asked for. A time is in milliseconds since the epoch."""

    lines: list[int]
    values: Floats
    labels: list[tuple[str, ...]]
    times: list[int]


class _Picked(NamedTuple):
    """Rows whose values are still text."""

    lines: list[int]
    cells: list[str]
    labels: list[tuple[str, ...]]
    times: list[int]

    def take(self, count: int) -> "_Picked":
        """The first rows, which leave these."""
        taken = _Picked(self.lines[:count], self.cells[:count], self.labels[:count], self.times[:count])
        del self.lines[:count], self.cells[:count], self.labels[:count], self.times[:count]
        return taken


class TextReader:
    """After each batch, the attributes say what has been found so far."""

    def __init__(
        self,
        column: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        choices: Choices | None = None,
    ) -> None:
        self._choices = choices or Choices()
        if decimal not in (None, ".", ","):
            raise invalid(f"decimal is {quote(decimal)}; it must be . or ,")
        if column is not None and not plain_name(column):
            raise invalid(f"the column's name is empty; give a name or a number with {CHOOSE_COLUMN}, or leave it out")
        if not all(map(plain_name, self._choices.columns)):
            raise invalid("a column's name is empty; give a name or a number")
        # Empty cells, and those that were to be skipped.
        self.skipped = 0
        self.skipped_as_asked = 0
        # The column that was read, if there were several and none was named.
        self.chosen: str | None = None
        self.has_durations = False
        # As they were asked for, but with the header's name in place of a number.
        self.label_columns: list[str] = []
        # Why the latest pause did not give every row so far.
        self.held_back: str | None = None
        # Fields of JSON lines that were asked for, and that a slow source has not shown yet.
        self.unseen: list[str] = []
        self._column = column
        self._decimal = decimal
        self._encoding = encoding
        self._totals = Totals()

    def read(self, chunks: Iterable[bytes]) -> Iterator[Floats]:
        return (rows.values for rows in self.rows(chunks, BATCH))

    def rows(self, chunks: Iterable[bytes | None], most: int) -> Iterator[Rows]:
        """Up to `most` at a time. None among the chunks asks for the rows so far."""
        lines = decode_lines(chunks, self._encoding, may_guess=not self._choices.labels, notice=self._totals.notice)
        head, pause = self._head(lines)
        self.held_back = None
        lines, objects = chain(head, pause, lines), None
        if not any(map(str.strip, head)) and self._choices.columns:
            return
        if is_json_lines(head):
            objects = JsonLines(head, self._column, self._choices.columns)
            layout, rows, find = objects.layout, objects.rows(lines), objects.fields.index
        else:
            layout = find_layout(head, self._column, self._decimal, self._choices.columns)
            rows, find = split_rows(lines, layout.delimiter), partial(find_column, layout)
        if self._column is None and layout.width > 1:
            self.chosen = layout.describe(layout.column)
        self.label_columns = [
            (column_number(name) and layout.name(find(name))) or name for name in self._choices.labels
        ]
        converter = Converter(head, layout, self._decimal, self._choices.unit)
        where = Where(self._choices.where, find)
        for picked in self._pick(rows, layout, where, find, most, has_summaries=objects is None):
            if objects:
                self.unseen = objects.unseen
                if not objects.is_slow:  # Else the few lines so far do not show that it is misspelt.
                    objects.refuse_unseen()
            batch = self._without_skipped(Rows(picked.lines, converter.convert(*picked[:2]), *picked[2:]))
            self.has_durations = converter.duration is not None
            if batch.lines:
                yield batch
        if objects:
            objects.refuse_unseen()
        where.refuse_if_unmatched()

    def _head(self, lines: Iterator[str]) -> tuple[list[str], list[str]]:
        """The lines to work out the table from, and the pause that cut them short, if one did."""
        head: list[str] = []
        size = rows = 0
        for line in lines:
            if line == PAUSE:
                if self._shows_a_value(head):
                    return head, [PAUSE]
                continue
            head.append(line)
            size, rows = size + len(line), rows + (line[0] not in "#\n")
            if size > _HEAD_CHARACTERS or rows >= _HEAD_LINES:
                break
        return head, []

    def _shows_a_value(self, head: list[str]) -> bool:
        if is_json_lines(head):
            return True
        is_enough = sum(line[0] not in "#\n" for line in head) >= _TITLE_LINES
        try:
            layout = find_layout(head, self._column, self._decimal, self._choices.columns)
        except Refusal as refusal:
            self.held_back = f"every line was held back: {refusal.detail}"
            return is_enough
        self.held_back = None
        # A log's first line may have a stray comma, which only later lines show to be one.
        may_be_a_log = not layout.header and layout.delimiter not in (" ", NO_DELIMITER)
        if may_be_a_log and not is_enough and self._column and lines_with_a_spaced_value(head, self._column):
            self.held_back = "every line was held back, until more would show whether spaces separate the columns"
            return False
        data = (row for line, row in split_rows(head, layout.delimiter) if row and line > layout.preamble)
        return any(stands_for_a_value(cell) for row in data for cell in row[layout.column : layout.column + 1])

    def _pick(
        self,
        rows: Iterable[Row],
        layout: Layout,
        where: Where,
        find: Callable[[str], int],
        most: int,
        has_summaries: bool,
    ) -> Iterator[_Picked]:
        """The rows that count and whose cell is not empty."""
        width, column, header, preamble = layout.width, layout.column, layout.header, layout.preamble
        skip = {text.strip() for text in self._choices.skip}
        label_places = [find(name) for name in self._choices.labels]
        time_place = None if self._choices.time is None else find(self._choices.time)
        lines, cells, labels, times = picked = _Picked([], [], [], [])
        latest: deque[tuple[int, list[str]]] = deque(maxlen=100 if has_summaries else 0)
        blanks, metric, plain, totals = 0, None, False, self._totals
        for line, row in rows:
            if line <= preamble:
                continue
            if row is None:
                raise invalid(f"line {line}: a quote is not closed, or has text after it; correct or remove it")
            if len(row) != width or not row[column].strip() or row[0][:1] == "#":
                if row is PAUSED and (ready := self._ready(lines, latest)):
                    yield picked.take(ready)
                if not "".join(row).strip():
                    blanks += width == 1 and metric is not None and row is not PAUSED
                    continue
                if row[0].startswith("# "):
                    continue
                _check_width(line, row, width)
                if not row[column].strip():
                    self.skipped += where.takes(row)
                    continue
            if row == header:
                continue
            if blanks:  # In one column an empty line is an empty cell, unless only such lines follow.
                self.skipped, blanks = self.skipped + blanks, 0
            if not plain:
                if not where.takes(row):
                    continue
                if row[column].strip() in skip:
                    self.skipped_as_asked += 1
                    continue
                if metric is None:
                    refuse_a_split_duration(layout, line, row)
                    metric = OneMetric(layout, row, [*where.columns, *label_places])
                    totals.start(layout, line, row, [*where.columns, *label_places])
                metric.check(line, row)
                if label_places:
                    labels.append(_labels(line, row, label_places))
                if time_place is not None:
                    times.append(read_time(_time_cell(row, time_place, layout), line))
                plain = metric.is_idle and not (skip or self._choices.columns)
            if line <= totals.last_line and has_summaries:
                totals.check(line, row)
            latest.append((line, row))
            lines.append(line)
            cells.append(row[column])
            # One more than a batch is held, since the last row of all may be a summary.
            if len(cells) > most:
                yield picked.take(most)
        if footer := footer_among(latest):
            raise refuse_summary(*footer)
        if cells:
            yield picked

    def _ready(self, lines: list[int], latest: Iterable[tuple[int, list[str]]]) -> int:
        """How many rows a pause gives. What may be a summary waits for the next row, which shows that it is none."""
        footer = footer_among(latest)
        ready = bisect_left(lines, footer[0]) if footer else len(lines)
        self.held_back = None
        if footer and ready < len(lines):
            self.held_back = f"the rows from line {lines[ready]} on were held back: {quote(footer[1])} may be a summary"
        return ready

    def _without_skipped(self, rows: Rows) -> Rows:
        """A number to skip is skipped however it is spelled, as -1 is in -1.000. 1.000 may be two, so is only text."""
        marks = self._decimal or numbers.MARKS
        readings = [{numbers.to_float(text, mark) for mark in marks} - {None} for text in self._choices.skip]
        unwanted = [number for found in readings if len(found) == 1 for number in found]
        if not unwanted:
            return rows
        kept = np.flatnonzero(~np.isin(rows.values, np.array(unwanted))).tolist()
        self.skipped_as_asked += len(rows.lines) - len(kept)
        labels = [rows.labels[at] for at in kept] if rows.labels else []
        times = [rows.times[at] for at in kept] if rows.times else []
        return Rows([rows.lines[at] for at in kept], rows.values[kept], labels, times)


def _check_width(line: int, row: list[str], width: int) -> None:
    if len(row) < width or "".join(row[width:]).strip():
        raise invalid(
            f"line {line} has {len(row)} cells, and the table has {width}; "
            "complete it, or put quotes around a cell that holds the delimiter"
        )


def _labels(line: int, row: list[str], places: list[int]) -> tuple[str, ...]:
    """A wrong guess at the code page would misspell them for good."""
    labels = tuple([row[at].strip() for at in places])
    if UNDECODED.search("".join(labels)):
        raise invalid(f"line {line}: a label is not in UTF-8; name the file's code page, as with --encoding cp1252")
    return labels


def _time_cell(row: list[str], at: int, layout: Layout) -> str:
    """Spaces split a log's [20/Dec/2026:10:05:31 +0000] in two."""
    split = layout.delimiter == " " and row[at].startswith("[") and not row[at].endswith("]")
    return " ".join(row[at : at + 2]) if split else row[at].strip().strip("[]")
