"""Exact quantiles, by group, of more values than memory holds.

The text is parsed once, into a temporary file of float64 that can be read again even if it came through a pipe.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import IO, NamedTuple

import numpy as np

from midstream.formats.text.reader import Rows
from midstream.model.errors import CommandError
from midstream.selection.passes import quantile_in_passes
from midstream.sketches.answers import nearest_rank
from midstream.sketches.batch import Floats

_BLOCK = 1 << 18
_MOST_GROUPS = 100_000


class Stretch(NamedTuple):
    """Values that lie together in a file."""

    file: IO[bytes]
    start: int
    length: int

    def blocks(self) -> Iterator[Floats]:
        for done in range(0, self.length, _BLOCK):
            size = min(_BLOCK, self.length - done)
            self.file.seek(8 * (self.start + done))
            yield np.frombuffer(self.file.read(8 * size))

    def quantiles(self, qs: Sequence[float], memory: int) -> list[float | None]:
        if self.length > memory:
            return [quantile_in_passes(self.blocks, q, memory).value for q in qs]
        ordered = np.sort(np.concatenate(list(self.blocks())))
        return [float(ordered[nearest_rank(q, self.length) - 1]) for q in qs]


class Spool:
    """Its files last as long as `stack`."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._values = self._new_file()
        self._group_numbers = self._new_file()
        self._count = 0
        self._groups: dict[tuple[str, ...], int] = {}

    def _new_file(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile())

    def add(self, rows: Rows) -> None:
        self._values.write(rows.values.data)
        self._count += len(rows.values)
        numbers = [self._groups.setdefault(labels, len(self._groups)) for labels in rows.labels]
        self._group_numbers.write(np.array(numbers, np.uint32).data)
        if len(self._groups) > _MOST_GROUPS:
            raise CommandError(f"--by makes more than {_MOST_GROUPS:,} groups; choose a column with fewer values")

    def whole(self) -> Stretch:
        self._values.flush()
        return Stretch(self._values, 0, self._count)

    def groups(self) -> dict[tuple[str, ...], Stretch]:
        """Copies each group's values together in another file."""
        if not self._groups:
            return {}
        lengths = sum((np.bincount(block, minlength=len(self._groups)) for block in self._numbers()), np.zeros(1, int))
        starts, file = list(accumulate(lengths.tolist(), initial=0)), self._new_file()
        ends = starts.copy()
        for values, numbers in zip(self.whole().blocks(), self._numbers(), strict=True):
            order = np.argsort(numbers)
            present, firsts = np.unique(numbers[order], return_index=True)
            for number, own in zip(present.tolist(), np.split(values[order], firsts[1:]), strict=True):
                file.seek(8 * ends[number])
                file.write(own.data)
                ends[number] += len(own)
        file.flush()
        return {labels: Stretch(file, starts[at], ends[at] - starts[at]) for labels, at in self._groups.items()}

    def _numbers(self) -> Iterator[np.typing.NDArray[np.uint32]]:
        self._group_numbers.seek(0)
        while data := self._group_numbers.read(4 * _BLOCK):
            yield np.frombuffer(data, np.uint32)
