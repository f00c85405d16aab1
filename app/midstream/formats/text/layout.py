"""Working out a table from its first lines: the delimiter, the header and the column to read."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from midstream.formats.text.lines import NO_DELIMITER, split_rows
from midstream.formats.text.numbers import is_number, stands_for_a_value
from midstream.model.errors import Refusal, invalid, quote

CHOOSE_COLUMN = "--column or ?column="
CHOOSE_DECIMAL = "--decimal or ?decimal="

# The rows that are not empty, each with its line.
_Rows = list[tuple[int, list[str]]]


class Layout(NamedTuple):
    delimiter: str
    width: int
    column: int
    header: list[str] | None
    # The data is on the lines after this one.
    preamble: int


def find_layout(head: Sequence[str], column: str | None, decimal: str | None) -> Layout:
    if re.match(r'\s*(\{\s*"|\[[-+0-9.eE,\s]*\]\s*$)', "".join(head)):
        raise invalid("line 1: this is JSON; send it as application/json, or put each value on its own line")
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
    else:
        data, preamble = rows[at + 1 :], rows[at][0]
    if header:
        # Delimiters at the end of every line make no column.
        width = min(len(header), max(_filled_width(cells) for cells in [header, *(cells for _, cells in data)]))
    index = named[1] if named else _pick_column(data, header, width, column)
    return Layout(delimiter, width, index, header, preamble)


def _rows(head: Sequence[str], delimiter: str) -> _Rows:
    return [(line, cells) for line, cells in split_rows(head, delimiter) if cells and _filled_width(cells)]


def _filled_width(cells: list[str]) -> int:
    return next((at + 1 for at in reversed(range(len(cells))) if cells[at].strip()), 0)


def _usual_width(rows: _Rows) -> int:
    """Rows with numbers decide, then the other rows, and then the greater width."""
    numeric = Counter(len(cells) for _, cells in rows if any(map(is_number, cells)))
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (numeric[width], widths[width], width), default=1)


def _find_delimiter(head: Sequence[str], column: str | None, decimal: str | None) -> tuple[str, _Rows]:
    single = _rows(head, NO_DELIMITER)
    candidates = {delimiter: _rows(head, delimiter) for delimiter in "\t;|,"}

    def fit(delimiter: str) -> tuple[int, int]:
        rows = candidates[delimiter]
        width = _usual_width(rows)
        fitting = [cells for _, cells in rows if len(cells) == width > 1]
        return sum(any(map(is_number, cells)) for cells in fitting), len(fitting)

    delimiter = max(candidates, key=fit)
    if not fit(delimiter)[1]:
        spaced = _rows(head, " ")
        return (" ", spaced) if _spaces_separate(single, spaced, column, decimal) else (NO_DELIMITER, single)
    if delimiter == "," and _commas_are_in_numbers(single, candidates[","], column, decimal):
        return NO_DELIMITER, single
    return delimiter, candidates[delimiter]


def _spaces_separate(single: _Rows, spaced: _Rows, column: str | None, decimal: str | None) -> bool:
    """Only if a column is asked for: "12 ms" and "1.5 s" are not a column of numbers."""
    if _usual_width(spaced) > 1 and column is not None and not _find_name(single, column) and not decimal:
        return True
    for line, (text, *_) in single:
        if " " in text.strip() and is_number(text) and not decimal:
            raise _one_or_several(line, text)
    return False


def _commas_are_in_numbers(single: _Rows, split: _Rows, column: str | None, decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number and not two."""
    numbers = [(line, cells[0]) for line, cells in single if is_number(cells[0])]
    if 2 * len(numbers) <= sum(any(map(is_number, cells)) for _, cells in split):
        return False
    if column not in (None, "1"):
        return _find_name(single, column) is not None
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


def plain_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find_name(rows: _Rows, name: str) -> tuple[int, int] | None:
    """The row and the column of the cell that has this name, above the first row of numbers."""
    width = _usual_width(rows)
    if name.isascii() and name.isdigit() and len(name) < 7 and int(name) <= width:
        return None  # It is a column's number.
    for at, (line, cells) in enumerate(rows):
        if all(is_number(cell) or not cell.strip() for cell in cells) or (is_number(name) and at):
            break
        found = [n for n, cell in enumerate(cells) if cell.strip() == name]
        found = found or [n for n, cell in enumerate(cells) if plain_name(cell.lstrip("#")) == plain_name(name)]
        if len(found) > 1:
            raise invalid(f"line {line}: {len(found)} columns are named {quote(name)}; choose one by its number")
        if found and (len(cells) > 1 or width == 1):  # A title may be the very name.
            return at, found[0]
    return None


def _find_header(rows: _Rows, width: int) -> int | None:
    """The row of names above the first value. What is above it is a title."""
    if len(rows) > 1 and not rows[0][1][0] and rows[1][1][0] == "0":
        return 0  # As pandas writes it: no name over the row numbers, and perhaps numbers for names.
    first = next((at for at, (_, cells) in enumerate(rows) if any(map(stands_for_a_value, cells))), len(rows))
    names = [at for at in range(first) if len(rows[at][1]) >= width]
    # Words alone are an empty table only if they are the names of several columns.
    if not names or (first == len(rows) and width == 1):
        return None
    # Of two rows like a header, the second is data with something wrong, and must not be passed over.
    return next((at for at in names if not _is_title(rows, at, width)), names[-1])


def _is_title(rows: _Rows, at: int, width: int) -> bool:
    filled = [cell.strip() for cell in rows[at][1] if cell.strip()]
    if width > 1:
        return len(filled) == 1 or filled[0].startswith("#")
    # A gap sets a title apart, unless every line has one after it.
    gaps = [later[0] - earlier[0] for earlier, later in pairwise(rows[at : at + 3])]
    name = re.split(r"[(\[]", filled[0])[0].strip()
    return gaps[0] > min(gaps) or bool(re.search(r"^#|[\s:]", name))


def _pick_column(data: _Rows, header: list[str] | None, width: int, asked: str | None) -> int:
    def name(at: int) -> str:
        return f"{at + 1} ({quote(header[at].strip())})" if header and header[at].strip() else str(at + 1)

    if asked is not None:
        if re.fullmatch("[0-9]{1,6}", asked) and 1 <= int(asked) <= width:
            return int(asked) - 1
        known = ", ".join(map(name, range(min(width, 30))))
        raise invalid(f"there is no column {quote(asked)}; choose by name or number among {known}")
    if width == 1 or not data:
        return 0
    # A column of errors, of values with units or of nothing yet must not lose to a column of row numbers.
    columns = [[cells[at].strip() for _, cells in data if at < len(cells)] for at in range(min(width, 1000))]
    numeric = [
        at
        for at, cells in enumerate(columns)
        if any(stands_for_a_value(cell) and (cell.count(".") < 2 or is_number(cell)) for cell in cells)
        or (header and header[at].strip() and not any(cells))
    ]
    if len(numeric) == 1 and len(columns) == width:
        return numeric[0]
    problem = (
        f"columns {', '.join(map(name, numeric[:30]))} may all hold numbers" if numeric else "no column holds a number"
    )
    raise invalid(f"line {data[0][0]}: {problem}; choose one with {CHOOSE_COLUMN}, or put each value on its own line")
