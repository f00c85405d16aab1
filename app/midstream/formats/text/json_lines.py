"""Text with a JSON object on each line, as rows of a table."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from midstream.formats.text.columns import CHOOSE_COLUMN, Layout, may_name_the_unit, tells_metrics_apart
from midstream.formats.text.lines import PAUSE, PAUSED, Row
from midstream.model.errors import Refusal, invalid, quote

# In place of a layout's delimiter.
JSON_LINES = "{"

# Numbers stay as they were written, like the cells of any other table.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_ABSENT = object()
_MOST_LISTED = 30
# Each line is searched for each field, and at each of its dots.
_MOST_METRIC_FIELDS = 3
_MOST_DOTS = 8


def is_json_lines(head: Sequence[str]) -> bool:
    return bool(re.match(r'\s*\{\s*"', "".join(filter(_has_data, head))))


class JsonLines:
    """A row has the field to read, the `others`, any that name a metric, and last the line, so that it is not empty."""

    def __init__(self, head: Sequence[str], column: str | None, others: Sequence[str]) -> None:
        records = (_record(line, text) for line, text in enumerate(head, 1) if _has_data(text))
        self._known = list(dict.fromkeys(path for record in records for path in _paths(record)))
        if column is None:
            raise invalid(
                f"line 1: this is JSON; choose a field with {CHOOSE_COLUMN} among {self._listed()}, "
                "or send a whole document as application/json"
            )
        if column.count(".") > _MOST_DOTS:
            raise invalid(f"the field {quote(column)} has more than {_MOST_DOTS} dots; choose among {self._listed()}")
        metrics = (path for path in self._known if tells_metrics_apart(path, column) or may_name_the_unit(path, column))
        self.fields = list(dict.fromkeys([column, *others, *islice(metrics, _MOST_METRIC_FIELDS)]))
        self.unseen = [field for field in self.fields if field not in self._known]
        self.is_slow = False
        self.layout = Layout(JSON_LINES, len(self.fields) + 1, 0, [*self.fields, ""], 0)

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        line = 0
        for text in lines:
            if text == PAUSE:
                self.is_slow = True
                yield line, PAUSED
                continue
            line += 1
            if _has_data(text):
                record = _record(line, text)
                if self.unseen:
                    self.unseen = [field for field in self.unseen if _find(record, field) is _ABSENT]
                yield line, [*(_cell(line, record, field) for field in self.fields), text]

    def refuse_unseen(self) -> None:
        """Any line may lack a field, but one that all lines so far have lacked is misspelt."""
        if self.unseen:
            raise invalid(f"there is no field {quote(self.unseen[0])}; choose among {self._listed()}")

    def _listed(self) -> str:
        return ", ".join(map(quote, self._known[:_MOST_LISTED]))


def _has_data(text: str) -> bool:
    return not text.isspace() and not text.startswith("# ")


def _record(line: int, text: str) -> dict[str, Any]:
    try:
        record = _DECODER.decode(text)
    except (ValueError, RecursionError):
        raise _no_object(line) from None
    if not isinstance(record, dict):
        raise _no_object(line)
    return record


def _no_object(line: int) -> Refusal:
    return invalid(
        f"line {line} is not one whole JSON object; put each on a line, as jq -c does, "
        "or send a whole document as application/json"
    )


def _paths(record: dict[str, Any], depth: int = 4) -> Iterator[str]:
    for key, value in record.items():
        if not isinstance(value, dict):
            yield key
        elif depth and len(key) < 100:
            yield from (f"{key}.{path}" for path in _paths(value, depth - 1))


def _find(record: dict[str, Any], path: str) -> Any:
    """A dot steps into an object, unless it is part of a key, as in {"http.status": 200}."""
    if path in record:
        return record[path]
    dot = -1
    while (dot := path.find(".", dot + 1)) >= 0:
        inner = record.get(path[:dot])
        if isinstance(inner, dict) and (found := _find(inner, path[dot + 1 :])) is not _ABSENT:
            return found
    return _ABSENT


def _cell(line: int, record: dict[str, Any], field: str) -> str:
    value = _find(record, field)
    if isinstance(value, str):
        return value
    if value is None or value is _ABSENT:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    raise invalid(
        f"line {line}: the field {quote(field)} holds an array or an object; choose one that holds a single value"
    )
