"""Finding a table's columns by name or number, and choosing the one to read where none is named."""

import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from midstream.formats.text.cells import looks_measured, stands_for_a_value
from midstream.formats.text.durations import NANOSECONDS
from midstream.formats.text.numbers import is_number, tidy
from midstream.model.errors import invalid, quote

CHOOSE_COLUMN = "--column or ?column="

# The rows that are not empty, each with its line.
FilledRows = list[tuple[int, list[str]]]

# Words in a column's name.
_MEASURED = {"duration", "latency", "elapsed", "took", "rtt", "delay", "value", "ns", "ms", "millis", "seconds"}
# These only over digits: a runtime may be nodejs.
_TIMED = {"wait", "runtime", "walltime", "cputime", "responsetime", "exectime", "executiontime", "elapsedtime"}
_NOT_MEASURED = {"id", "no", "nr", "index", "row", "seq", "status", "code", "port", "pid", "year"}
# These have a unit as a measurement has, as in timeout_ms.
_SETTINGS_AND_MOMENTS = {"timeout", "limit", "interval", "deadline", "epoch", "unix", "ts", "timestamp"}
_MOMENTS = {"timestamp", "ts", "at", "when", "clock"}
_OF_METRICS = {"metric", "metric name", "measurement", "measure", "field", "variable", "unit"}
_UNIT = {"unit", "units", "uom"}
_SIZE_UNIT = re.compile("[kmgt]i?b|bytes")
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}")
_DATE_OR_ADDRESS = re.compile(rf"{_DATE.pattern}|[0-9]{{1,2}}[-/ ][A-Za-z]{{3}}[-/ ][0-9]")
TIME_OF_DAY = re.compile(r"(0?[1-9]|1[0-9]|2[0-3]):[0-5][0-9](:[0-9.,]+)?")
_MOST_LISTED = 30
_MOST_JUDGED = 1000


class Layout(NamedTuple):
    delimiter: str
    width: int
    column: int
    header: list[str] | None
    # The data is on the lines after this one.
    preamble: int

    def name(self, at: int) -> str:
        return self.header[at].strip() if self.header else ""

    def describe(self, at: int) -> str:
        return f"{at + 1} ({quote(self.name(at))})" if self.name(at) else str(at + 1)


def plain_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def column_number(name: str) -> int | None:
    return int(name) if re.fullmatch("[0-9]{1,6}", name) else None


def place_of_name(cells: list[str], name: str, line: int) -> int | None:
    found = [at for at, cell in enumerate(cells) if cell.strip() == name]
    found = found or [at for at, cell in enumerate(cells) if plain_name(cell.lstrip("#")) == plain_name(name)]
    if len(found) > 1:
        raise invalid(f"line {line}: {len(found)} columns are named {quote(name)}; choose one by its number")
    return found[0] if found else None


def find_column(layout: Layout, asked: str) -> int:
    if (number := column_number(asked)) and number <= layout.width:
        return number - 1
    if (at := place_of_name((layout.header or [])[: layout.width], asked, layout.preamble)) is not None:
        return at
    known = ", ".join(map(layout.describe, range(min(layout.width, _MOST_LISTED))))
    raise invalid(f"there is no column {quote(asked)}; choose by name or number among {known}")


def choose_column(layout: Layout, data: FilledRows, taken: Collection[int]) -> int:
    """The only column that may hold the measurements, leaving out those `taken` for another use."""
    if layout.width == 1 or not data:
        return 0
    columns = {
        at: [cell for _, cells in data if at < len(cells) and (cell := cells[at].strip())]
        for at in range(min(layout.width, _MOST_JUDGED))
        if at not in taken
    }
    # A column of errors, of values with units or of nothing yet must not lose to a column of row numbers.
    found = [at for at, cells in columns.items() if any(map(_is_numeric, cells)) or (layout.name(at) and not cells)]
    is_sure = len(found) == 1 and _is_named_as_a_measurement(layout.name(found[0]))
    counts = len(found) == 1 and not is_sure and _counts_rows(columns[found[0]])
    if is_sure:
        # Only another such name casts doubt on it: a bare 10:05:31 or 1.5 GiB beside it is the time or the size.
        rivals = [at for at, cells in columns.items() if _ends_as_a_measurement(layout.name(at)) and _has_digits(cells)]
    else:
        rivals = [at for at in columns if _may_be_measured(layout, at, columns, counts)]
    found = sorted({*found, *rivals})
    if len(found) > 1 or layout.width > _MOST_JUDGED:
        problem = f"columns {', '.join(map(layout.describe, found[:_MOST_LISTED]))} may all hold numbers"
    elif not found:
        problem = "no column holds a number"
    elif _is_named_as_no_measurement(layout.name(found[0])):
        problem = f"only column {layout.describe(found[0])} holds numbers, and its name is not a measurement's"
    elif counts and found == [0] and len(data) > 2:
        problem = f"only column {layout.describe(0)} holds numbers, and they count the rows"
    else:
        return found[0]
    raise invalid(f"line {data[0][0]}: {problem}; choose one with {CHOOSE_COLUMN}, or put each value on its own line")


def _is_numeric(cell: str) -> bool:
    """A clock's reading is not, since it may be a time of day. Nor is an address or a version."""
    plain = ":" not in cell and (cell.count(".") < 2 or is_number(cell))
    return plain and stands_for_a_value(cell)


def _counts_rows(cells: list[str]) -> bool:
    numbers = [column_number(cell) for cell in cells]
    if not numbers or (first := numbers[0]) is None:
        return False
    return numbers == list(range(first, first + len(numbers))) and (first <= 1 or len(numbers) > 2)


def _has_digits(cells: list[str]) -> bool:
    return any(re.match(r"\W{0,3}[0-9]|P[0-9T]", cell) and not _DATE_OR_ADDRESS.match(cell) for cell in cells)


def _may_be_measured(layout: Layout, at: int, columns: dict[int, list[str]], beside_a_count: bool) -> bool:
    name, has_digits = layout.name(at), _has_digits(columns[at])
    if _MEASURED.intersection(_words(name)[-1:]) or (has_digits and _ends_as_a_measurement(name)):
        return True
    follows_a_date = any(map(_DATE.fullmatch, columns.get(at - 1, [])))
    is_a_moment = at == 0 or follows_a_date or bool(_MOMENTS.intersection(_words(name)[-1:]))
    is_time_of_day = is_a_moment and all(map(TIME_OF_DAY.fullmatch, columns[at]))
    return not is_time_of_day and (any(map(looks_measured, columns[at])) or (beside_a_count and has_digits))


def _is_named_as_a_measurement(name: str) -> bool:
    words = _words(name)
    subject = [word for word in words if word not in NANOSECONDS and word != "time"]
    if _SETTINGS_AND_MOMENTS.intersection(subject[-1:]) or subject in (["start"], ["end"]):
        return False
    return _ends_as_a_measurement(name) or not _MEASURED.isdisjoint(words)


def _ends_as_a_measurement(name: str) -> bool:
    """In one word or two, as runtime and run_time."""
    words = _words(name)
    return not (_MEASURED | _TIMED).isdisjoint(["".join(words[-1:]), "".join(words[-2:])])


def _is_named_as_no_measurement(name: str) -> bool:
    return name == "#" or bool(_NOT_MEASURED.intersection(_words(name)[-1:])) or "timestamp" in "".join(_words(name))


def _words(name: str) -> list[str]:
    """Those of responseCode, response_code and "Response code" are the same."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def tells_metrics_apart(name: str, read: str) -> bool:
    """Whether the column `name` says what the column `read` is a value of, as k6's metric_name does."""
    return _words(read[-100:])[-1:] == ["value"] and (name == "__name__" or " ".join(_words(name)) in _OF_METRICS)


def metric_columns(layout: Layout, first: list[str]) -> list[int]:
    """The columns that name the metric or the unit of each value, given the first row that has one."""
    read = layout.name(layout.column)
    found = [at for at in range(min(layout.width, _MOST_JUDGED)) if tells_metrics_apart(layout.name(at), read)]
    after = layout.column + 1
    if after < layout.width and tidy(first[after]) in NANOSECONDS:
        name = layout.name(after)
        split_off = layout.delimiter == " " and not name  # Spaces split "12 ms" in two.
        if split_off or "unit" in name.casefold():
            found.append(after)
    return found


def may_name_the_unit(name: str, read: str) -> bool:
    """Whether the column `name` may hold the unit of the column `read`: not size_unit for took, nor any for took_ms."""
    words, own = _words(name[-100:]), _words(read[-100:])
    if not _UNIT.intersection(words[-1:]) or any(word in NANOSECONDS for word in own[-1:]):
        return False
    return {"time", *own}.issuperset(words[:-1])


def unit_columns(layout: Layout, first: list[str]) -> list[int]:
    """Those that may hold each value's unit, and may as well hold a ward, a service or a country."""
    read, after = layout.name(layout.column), layout.column + 1
    found = [at for at in range(min(layout.width, _MOST_JUDGED)) if may_name_the_unit(layout.name(at), read)]
    # A size's unit further off is rather that of a size beside it.
    found = [at for at in found if at == after or not _SIZE_UNIT.fullmatch(first[at].strip().lower())]
    return [*found, after] if after < layout.width and not layout.header and is_unit(first[after]) else found


def is_unit(cell: str) -> bool:
    return bool((cell := tidy(cell).rstrip(".,;").lower()) in NANOSECONDS or _SIZE_UNIT.fullmatch(cell))
