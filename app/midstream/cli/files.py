"""Reading numbers from a file or standard input, with a progress bar on a terminal."""

import argparse
import gzip
import io
import os
import stat
import sys
import time
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from typing import TYPE_CHECKING

from midstream.model.errors import Refusal

if TYPE_CHECKING:
    from midstream.sketches.batch import Floats

_CHUNK_BYTES = 1 << 18
_BAR_WIDTH = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", default="-", metavar="FILE", help="text or CSV, gzipped or not; - is standard input"
    )
    parser.add_argument("--column", metavar="C", help="the column's name, or its number from 1")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the file leaves it open")
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1251, for a column's name that is not ASCII")


class Source:
    def __init__(self, arguments: argparse.Namespace) -> None:
        from midstream.formats.text.reader import TextReader

        self.reader = TextReader(arguments.column, arguments.decimal, arguments.encoding)
        self._path: str = arguments.file
        self._name = "standard input" if self._path == "-" else self._path

    def batches(self) -> Generator["Floats", None, None]:
        with ExitStack() as stack:
            try:
                raw = stack.enter_context(open(0 if self._path == "-" else self._path, "rb", closefd=self._path != "-"))
                if raw.isatty():
                    print("Type a number on each line, and Ctrl-D to end.", file=sys.stderr)
                file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
                progress = _Progress(raw)
                stack.callback(progress.clear)
                for batch in self.reader.read(iter(lambda: file.read1(_CHUNK_BYTES), b"")):
                    yield batch
                    progress.show(len(batch))
            except Refusal as refusal:
                raise refusal.within(f"{self._name}: ") from None
            except (OSError, EOFError, zlib.error) as error:
                raise Refusal("unreadable", f"{self._name}: {getattr(error, 'strerror', None) or error}") from None

    def report_skipped(self) -> None:
        if skipped := self.reader.skipped:
            print(f"skipped {skipped:,} empty cell{'s' * (skipped > 1)}", file=sys.stderr)


class _Progress:
    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file
        status = os.fstat(file.fileno())
        self._size = status.st_size if stat.S_ISREG(status.st_mode) else 0
        self._values = 0
        self._shown: float | None = None

    def show(self, values: int) -> None:
        self._values += values
        if sys.stderr.isatty() and (self._shown is None or time.monotonic() - self._shown > 0.1):
            self._shown = time.monotonic()
            share = min(1.0, self._file.tell() / self._size) if self._size else None
            bar = "" if share is None else f"[{'#' * round(share * _BAR_WIDTH):{_BAR_WIDTH}}] {share:4.0%}  "
            print(f"\r{bar}{self._values:,} values", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._shown is not None:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
