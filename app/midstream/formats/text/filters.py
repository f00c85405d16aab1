"""Which rows count: those that --where picks, of one metric and in one unit."""

from collections.abc import Callable, Collection, Sequence

from midstream.formats.text.columns import Layout, is_unit, metric_columns, unit_columns
from midstream.formats.text.durations import NANOSECONDS, parts_of
from midstream.formats.text.numbers import tidy
from midstream.model.errors import Refusal, invalid, quote

_MOST_SHOWN = 20
_SECOND = NANOSECONDS["s"]


class Where:
    """A row must match in each column, where any of that column's texts will do."""

    def __init__(self, conditions: Sequence[tuple[str, str]], find: Callable[[str], int]) -> None:
        self.columns: dict[int, set[str]] = {}
        for name, text in conditions:
            self.columns.setdefault(find(name), set()).add(text.strip())
        self._conditions = conditions
        self._matched = False
        self._instead: dict[str, None] = {}

    def takes(self, row: list[str]) -> bool:
        for at, texts in self.columns.items():
            if (cell := row[at].strip()) not in texts:
                if len(self._instead) < _MOST_SHOWN:
                    self._instead[cell] = None
                return False
        self._matched = True
        return True

    def refuse_if_unmatched(self) -> None:
        if self._instead and not self._matched:
            wanted = " and ".join(quote(f"{name}={text}") for name, text in self._conditions)
            seen = ", ".join(map(quote, self._instead))
            raise invalid(f"no row has {wanted}; give --where a cell's whole text, such as {seen}")


class OneMetric:
    """Values of several metrics, or in several units, have no median together."""

    def __init__(self, layout: Layout, first: list[str], told_apart: Collection[int]) -> None:
        self._layout = layout
        self._names = {at: first[at].strip() for at in metric_columns(layout, first) if at not in told_apart}
        # The first unit in each column, once there has been one.
        self._units = {at: "" for at in unit_columns(layout, first) if at not in told_apart}
        self.is_idle = not (self._names or self._units)

    def check(self, line: int, row: list[str]) -> None:
        for at, name in self._names.items():
            if row[at].strip() != name:
                raise self._mixed(line, at, name, row[at].strip())
        for at, unit in self._units.items():
            if (other := row[at].strip()) != unit and is_unit(other):
                if unit:
                    raise self._mixed(line, at, unit, other)
                self._units[at] = other

    def _mixed(self, line: int, at: int, name: str, other: str) -> Refusal:
        column = self._layout.name(at) or str(at + 1)
        return invalid(
            f"line {line}: column {quote(column)} has both {quote(name)} and {quote(other)}, whose values "
            f"do not belong together; keep the rows of one, as with --where {quote(f'{column}={other}')}"
        )


def refuse_a_split_duration(layout: Layout, line: int, row: list[str]) -> None:
    """Spaces make two columns of 1min 2s. A header would show that they are two."""
    if layout.delimiter != " " or layout.header:
        return
    for start in range(max(0, layout.column - 3), layout.column + 1):
        for end in range(max(start + 2, layout.column + 1), min(start + 4, len(row)) + 1):
            parts = parts_of(text := tidy(" ".join(row[start:end]))) or []
            # 2 s 20 ms is more likely two measurements, and nobody writes 1.5min 2s for one.
            if len(parts) > 1 and parts[0].number.isdigit() and (end - start == 2 or parts[0].nanoseconds > _SECOND):
                raise invalid(
                    f"line {line}: {quote(text)} may be one duration or several columns; "
                    "put quotes around each duration, or a header above the columns"
                )
