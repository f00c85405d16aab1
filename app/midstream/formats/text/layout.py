"""Working out a table from its first lines: the delimiter, the header and the column to read."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from midstream.formats.text.cells import is_quantity, stands_for_a_value
from midstream.formats.text.columns import (
    CHOOSE_COLUMN,
    TIME_OF_DAY,
    FilledRows,
    Layout,
    choose_column,
    column_number,
    find_column,
    place_of_name,
)
from midstream.formats.text.lines import NO_DELIMITER, split_rows
from midstream.formats.text.numbers import is_number
from midstream.model.errors import Refusal, invalid, quote

CHOOSE_DECIMAL = "--decimal or ?decimal="

# Where a delimiter separates nothing: in a log's quotes, as the ; of a browser's name, and in Python's 10:05:31,250.
_QUOTED = re.compile(r'(?<![^ \n])"(?:[^"\\\n]|\\.){0,4000}+"(?![^ \n])')
_MILLISECONDS = re.compile(r",(?<=[0-9]:[0-9]{2}:[0-9]{2},)(?=[0-9]{3}\]? (?![mnuµμ]?s\n))")
_QUERY = re.compile(r"\?[^\s?]*+(?= )")


def find_layout(head: Sequence[str], column: str | None, decimal: str | None, others: Sequence[str]) -> Layout:
    """`others` name the columns that have another use than to be read."""
    if re.match(r'\s*\[(\s*\{\s*"|[-+0-9.eE,\s]*\]\s*$)', "".join(head)):
        raise invalid("line 1: this is JSON; send it as application/json, or put each value on its own line")
    if head and head[0].startswith("<?xml"):
        raise invalid("line 1: this is XML; save it as CSV")
    hint = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    if hint and hint[1] not in '"\r':
        delimiter, rows = hint[1], _rows(head, hint[1])[1:]
    else:
        delimiter, rows = _find_delimiter(head, column, decimal)
    if not rows and not any(cells is None for _, cells in split_rows(head, delimiter)):
        column = None  # An empty file has no columns to miss.
    width = _usual_width(rows)
    named = _find_name(rows, column) if column is not None else None
    at = named[0] if named else _find_header(rows, width)
    header = None if at is None else rows[at][1]
    if at is None:
        data = rows[next((n for n, (_, cells) in enumerate(rows) if any(map(stands_for_a_value, cells))), 0) :]
        preamble = max((line for line, _ in rows if data and line < data[0][0]), default=int(bool(hint)))
        _check_title(rows[: len(rows) - len(data)], data, delimiter)
    else:
        data, preamble = rows[at + 1 :], rows[at][0]
    if header:
        # Delimiters at the end of every line make no column.
        width = min(len(header), max(_filled_width(cells) for cells in [header, *(cells for _, cells in data)]))
    layout = Layout(delimiter, width, 0, header, preamble)
    if column is None:
        return layout._replace(column=choose_column(layout, data, [find_column(layout, name) for name in others]))
    return layout._replace(column=named[1] if named else find_column(layout, column))


def _check_title(title: FilledRows, data: FilledRows, delimiter: str) -> None:
    """With no header to end it, a title with more lines of numbers than the table has is more likely the data."""
    numbered = [line for line, cells in title if cells[0][:1] != "#" and any(map(is_quantity, " ".join(cells).split()))]
    if len(numbered) > len(data):
        raise invalid(
            f"line {numbered[0]} has a number, but the table would only start on line {data[0][0]}; "
            + ("" if delimiter == " " else f"choose a column with {CHOOSE_COLUMN} if spaces separate them, or ")
            + "put a header above the data"
        )


def _rows(head: Sequence[str], delimiter: str) -> FilledRows:
    return [(line, cells) for line, cells in split_rows(head, delimiter) if cells and _filled_width(cells)]


def _filled_width(cells: list[str]) -> int:
    return next((at + 1 for at in reversed(range(len(cells))) if cells[at].strip()), 0)


def _usual_width(rows: FilledRows) -> int:
    """Rows with numbers decide, then the other rows, and then the greater width."""
    numeric = Counter(len(cells) for _, cells in rows if any(map(is_quantity, cells)))
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (numeric[width], widths[width], width), default=1)


def _find_delimiter(head: Sequence[str], column: str | None, decimal: str | None) -> tuple[str, FilledRows]:
    single = _rows(head, NO_DELIMITER)
    unquoted = _MILLISECONDS.sub("", _QUOTED.sub("", "".join(head)))
    candidates = {delimiter: _rows(head, delimiter) if delimiter in unquoted else [] for delimiter in "\t;|,"}

    def fit(delimiter: str) -> tuple[int, int]:
        rows = candidates[delimiter]
        width = _usual_width(rows)
        fitting = [cells for _, cells in rows if len(cells) == width > 1]
        return sum(any(map(is_quantity, cells)) for cells in fitting), len(fitting)

    delimiter = max(candidates, key=fit)
    with_numbers, fitting = fit(delimiter)
    # Each line of a log may have a stray comma. It then gives no numbers, and too few columns.
    if not fitting or (not with_numbers and (column_number(column or "") or 0) > _usual_width(candidates[delimiter])):
        spaced = _rows(head, " ")
        if _spaces_separate(single, spaced, column, decimal):
            return " ", spaced
        if not fitting:
            return NO_DELIMITER, single
    if delimiter == "," and _commas_are_in_numbers(single, candidates[","], column, decimal):
        return NO_DELIMITER, single
    if column is not None and " " in unquoted and _is_stray(delimiter, candidates[delimiter], head, unquoted, column):
        return " ", _rows(head, " ")
    return delimiter, candidates[delimiter]


def _is_stray(delimiter: str, rows: FilledRows, head: Sequence[str], unquoted: str, column: str) -> bool:
    """Whether it only turns up in some lines of a log, which like the others have the value between spaces."""
    texts = _QUERY.sub("", unquoted).split("\n")
    without = {line for line, _ in rows if delimiter not in texts[line - 1]}
    if delimiter == "\t" or not without or _find_name(rows, column):
        return False
    logged, width = lines_with_a_spaced_value(head, column), _usual_width(rows)
    fitting = [line for line, cells in rows if len(cells) == width and cells[0][:1] != "#"]
    if not logged or not fitting or fitting[0] not in logged:
        return False
    if 2 * len(without.intersection(logged)) > len(logged) or _find_name(_rows(head, " "), column):
        return True
    if logged[0] in without:
        raise invalid(
            f"line {logged[0]} may be a title, or show that spaces and not {quote(delimiter)} separate the columns; "
            f"put a header above the data, and name the column with {CHOOSE_COLUMN}"
        )
    return False  # A few lines without it further down are rather rows that were cut short.


def lines_with_a_spaced_value(head: Sequence[str], column: str) -> list[int]:
    """Those that would have a value in this column if spaces separated the columns."""
    rows = [(line, cells) for line, cells in _rows(head, " ") if cells[0][:1] != "#"]
    width, number = _usual_width(rows), column_number(column)
    if number is None and (named := _find_name(rows, column)):
        number = named[1] + 1
    if not number or width < max(number, 2):
        return []
    found = ((line, cells[number - 1]) for line, cells in rows if len(cells) == width)
    # 10:05:31,125 could be a duration, but is far more often a CSV's time and value.
    return [line for line, cell in found if stands_for_a_value(cell) and not (":" in cell and "," in cell)]


def _spaces_separate(single: FilledRows, spaced: FilledRows, column: str | None, decimal: str | None) -> bool:
    """Only if a column is asked for: "12 ms" and "1 234" may each be one value."""
    if _usual_width(spaced) > 1 and column is not None and not _find_name(single, column) and not decimal:
        return True
    for line, (text, *_) in single:
        if " " in text.strip() and is_number(text) and not decimal:
            raise _one_or_several(line, text)
    return False


def _commas_are_in_numbers(single: FilledRows, split: FilledRows, column: str | None, decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number and not two."""
    numbers = [(line, cells[0]) for line, cells in single if is_quantity(cells[0])]
    if 2 * len(numbers) <= sum(any(map(is_quantity, cells)) for _, cells in split):
        return False
    if column not in (None, "1"):
        return _find_name(single, column) is not None
    if column is None and not decimal and all("," in text and TIME_OF_DAY.fullmatch(text) for _, text in numbers):
        raise _one_or_several(*numbers[0])  # The word above 10:05:31,125 may be a title and no column's name.
    above = [cells for line, cells in split if line < numbers[0][0] and not cells[0].startswith("#")]
    if decimal == "," or (len(above[-1]) == 1 if above else decimal or any("," not in text for _, text in numbers)):
        return True
    if column is None and not above:
        raise _one_or_several(*numbers[0])
    return False


def _one_or_several(line: int, text: str) -> Refusal:
    return invalid(
        f"line {line}: {quote(text)} may be one number or several columns; "
        f"choose the decimal mark with {CHOOSE_DECIMAL}, or a column with {CHOOSE_COLUMN}"
    )


def _find_name(rows: FilledRows, name: str) -> tuple[int, int] | None:
    """The row and the column of the cell that has this name, above the first row of numbers."""
    width = _usual_width(rows)
    if (number := column_number(name)) is not None and number <= width:
        return None  # It is a column's number.
    for at, (line, cells) in enumerate(rows):
        if all(is_number(cell) or not cell.strip() for cell in cells) or (is_number(name) and at):
            break
        found = place_of_name(cells, name, line)
        if found is not None and (len(cells) > 1 or width == 1):  # A title may be the very name.
            return at, found
    return None


def _find_header(rows: FilledRows, width: int) -> int | None:
    """The row of names above the first value. What is above it is a title."""
    if len(rows) > 1 and not rows[0][1][0] and rows[1][1][0] == "0":
        return 0  # As pandas writes it: no name over the row numbers, and perhaps numbers for names.
    first = next((at for at, (_, cells) in enumerate(rows) if any(map(stands_for_a_value, cells))), len(rows))
    if first + 1 < len(rows) and _names_percentiles(rows[first][1], rows[first + 1][1]):
        return first
    names = [at for at in range(first) if len(rows[at][1]) >= width]
    # Words alone are an empty table only if they are the names of several columns.
    if not names or (first == len(rows) and width == 1):
        return None
    # Of two rows like a header, the second is data with something wrong, and must not be passed over.
    return next((at for at in names if not _is_title(rows, at, width)), names[-1])


def _names_percentiles(cells: list[str], below: list[str]) -> bool:
    """Whether its only values are like Locust's 50% and 99%, over numbers that are no percentages."""
    if not all(cell.strip().endswith("%") for cell in cells if stands_for_a_value(cell)) or "%" in "".join(below):
        return False
    return sum(not is_quantity(cell) and is_quantity(under) for cell, under in zip(cells, below, strict=False)) > 1


def _is_title(rows: FilledRows, at: int, width: int) -> bool:
    filled = [cell.strip() for cell in rows[at][1] if cell.strip()]
    if width > 1:
        return len(filled) == 1 or filled[0].startswith("#")
    # A gap sets a title apart, unless every line has one after it.
    gaps = [later[0] - earlier[0] for earlier, later in pairwise(rows[at : at + 3])]
    name = re.split(r"[(\[]", filled[0])[0].strip()
    return gaps[0] > min(gaps) or bool(re.search(r"^#|[\s:]", name))
