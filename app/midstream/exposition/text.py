"""Prometheus's text format, written for many series at a time."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from midstream.model.labels import Labels
from midstream.model.memo import Memo

# A part of a line: the same text for every series, or a text for each.
Column = str | Sequence[str]

_MOST_CACHED_BYTES = 64 << 20
# About what Python spends on the tuples of a cache entry, and on each label of its key.
_ENTRY_OVERHEAD = 200
_LABEL_OVERHEAD = 60


class _LabelText(NamedTuple):
    """A series' labels, cut where those that a scrape adds go. All are written in order of name."""

    before_q: str
    before_quantile: str
    before_sketch: str
    after_sketch: str


def _label_text(labels: Labels) -> _LabelText:
    parts = ["{", "", "", ""]
    for name, value in labels:
        escaped = value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
        part = (name > "q") + (name > "quantile") + (name > "sketch")
        parts[part] += f',{name}="{escaped}"' if name > "sketch" else f'{name}="{escaped}",'
    return _LabelText(*parts)


def _entry_bytes(labels: Labels, text: _LabelText) -> int:
    """The labels count too, since the cache keeps them after their series is gone."""
    key = sum([_LABEL_OVERHEAD + sys.getsizeof(name) + sys.getsizeof(value) for name, value in labels])
    return _ENTRY_OVERHEAD + key + sum(map(sys.getsizeof, filter(None, text)))


_label_texts = Memo(_label_text, _entry_bytes, _MOST_CACHED_BYTES)


class LabelColumns:
    """For each of some series of one sketch, the text between a sample's name and its value."""

    def __init__(self, sketch: str, label_sets: Sequence[Labels]) -> None:
        self._texts = [_label_texts[labels] for labels in label_sets]
        # A sketch's name has nothing that needs an escape.
        self._ends = [f'{text.before_sketch}sketch="{sketch}"{text.after_sketch}}} ' for text in self._texts]
        self._starts = [text.before_q + text.before_quantile for text in self._texts]
        self.whole = list(map(str.__add__, self._starts, self._ends))

    def around(self, q_label: str) -> tuple[Column, Column]:
        """What goes before the label `q` or `quantile`, and what goes after its comma."""
        if q_label == "quantile":
            return self._starts, self._ends
        after = [text.before_quantile + end for text, end in zip(self._texts, self._ends, strict=True)]
        return [text.before_q for text in self._texts], after


def numbers(values: ArrayLike) -> list[str]:
    """For each of the values, row after row, the shortest text that reads back as the same float."""
    floats = np.asarray(values, float).ravel().tolist()
    joined = msgspec.json.encode(floats).decode()[1:-1]
    texts = joined.split(",") if floats else []
    if "null" not in joined:
        return texts
    # JSON has no NaN and no infinities.
    return [_not_finite(value) if text == "null" else text for text, value in zip(texts, floats, strict=True)]


def _not_finite(value: float) -> str:
    return "NaN" if math.isnan(value) else "+Inf" if value > 0 else "-Inf"


def lines(columns: Sequence[Column], series: int) -> bytes:
    """The columns of the first series, then those of the second, and so on."""
    cells = [column if isinstance(column, str) else "" for column in columns] * series
    for index, column in enumerate(columns):
        if not isinstance(column, str):
            cells[index :: len(columns)] = column
    return "".join(cells).encode()
