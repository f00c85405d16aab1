"""One line on a terminal that says how far a long command has come."""

import os
import sys
from contextlib import suppress
from time import monotonic
from typing import Self

_EVERY_SECONDS = 0.1


def sketches(count: int) -> str:
    return f"{count:,} sketch{'es' * (count != 1)}"


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"


class ProgressLine:
    """It writes nothing unless standard error is a terminal, and leaves nothing behind."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._shown: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def show(self, text: str) -> None:
        if self._on_terminal and (self._shown is None or monotonic() - self._shown >= _EVERY_SECONDS):
            self._shown, width = monotonic(), 0
            with suppress(OSError):
                width = os.get_terminal_size(sys.stderr.fileno()).columns
            print(f"\r{text[: (width or 80) - 1]}\x1b[K", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown is not None:
            self._shown = None
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
