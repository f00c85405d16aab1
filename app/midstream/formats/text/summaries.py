"""Rows that sum up the others, and so are no measurements."""

import re
import sys
from collections.abc import Collection, Iterable

from midstream.formats.text.columns import Layout
from midstream.model.errors import Refusal, invalid, quote

_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean", "median", "count"}
_SUMMARIES |= {"min", "max", "minimum", "maximum", "stdev", "std", "aggregated", "aggregate", "overall", "summary"}
_TOTAL = re.compile(r"(?i)\s*(?:(?:grand |sub)?totals?|aggregated) ?(?:\([^()]*\))?:?\s*")
_PERCENTILE = re.compile(r"(?i)p[0-9.]+|[0-9.]+%")
_MOST_NAMING = 10
# A row has the number of its last line, and a quoted cell may have several.
_MOST_LINES_IN_A_ROW = 1000


class Totals:
    """Total or Aggregated in a column where other rows have other names. Unlike max, it is so wherever it stands."""

    def __init__(self) -> None:
        # No row after this line need be checked, as far as the text has been seen.
        self.last_line = 0
        self._places: list[int] = []
        self._first: tuple[int, list[str]] = 0, []
        self._in_first: list[int] = []

    def notice(self, text: str, last_line: int) -> None:
        if _mentions_a_total(text):
            self.last_line = max(self.last_line, last_line + _MOST_LINES_IN_A_ROW)

    def start(self, layout: Layout, line: int, first: list[str], told_apart: Collection[int]) -> None:
        self._places = [at for at in range(min(layout.width, _MOST_NAMING)) if at not in (layout.column, *told_apart)]
        self._first, self._in_first = (line, first), self._found_in(first)
        if self._in_first:
            self.last_line = sys.maxsize

    def check(self, line: int, row: list[str]) -> None:
        if (found := self._found_in(row)) != self._in_first:
            at = min(set(found).symmetric_difference(self._in_first))
            line, row = (line, row) if at in found else self._first
            raise refuse_summary(line, row[at].strip())

    def _found_in(self, row: list[str]) -> list[int]:
        return [at for at in self._places if _TOTAL.fullmatch(row[at])] if _mentions_a_total("".join(row)) else []


def _mentions_a_total(text: str) -> bool:
    text = text.lower()
    return "total" in text or "aggregated" in text


def footer_among(latest: Iterable[tuple[int, list[str]]]) -> tuple[int, str] | None:
    """The line and the name of the first of rows such as Max at the very end. A name that others have is a label."""
    names = [(line, _row_name(row)) for line, row in latest]
    footer = []
    while names and (names[-1][1].casefold() in _SUMMARIES or _PERCENTILE.fullmatch(names[-1][1])):
        footer.append(names.pop())
    while footer and _PERCENTILE.fullmatch(footer[-1][1]):  # It is only part of a footer that has begun.
        names.append(footer.pop())
    others = {name for _, name in names}
    summaries = ((line, name) for line, name in reversed(footer) if name.casefold() in _SUMMARIES)
    return next((summary for summary in summaries if summary[1] not in others), None) if others else None


def refuse_summary(line: int, name: str) -> Refusal:
    return invalid(
        f"line {line}: {quote(name)} looks like a summary of other rows; "
        "remove the line, or pick the rows to read with --where"
    )


def _row_name(row: list[str]) -> str:
    """The first cell that has text. Further along, max or count is more likely a label, but Total still is not."""
    cells = [cell.strip().rstrip(":") for cell in row if cell.strip()]
    return next((cell for cell in cells[:_MOST_NAMING] if cell.casefold() in ("total", "aggregated")), cells[0])
