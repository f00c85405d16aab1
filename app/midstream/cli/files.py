"""Reading numbers from a file or standard input, with a progress bar on a terminal."""

import argparse
import gzip
import os
import stat
import sys
import threading
import zlib
from collections.abc import Generator, Iterator, Sequence
from typing import TYPE_CHECKING

from midstream.cli.arguments import label
from midstream.cli.pacing import paced
from midstream.cli.progress import ProgressLine
from midstream.model.errors import Refusal, quote

if TYPE_CHECKING:
    from midstream.formats.text.reader import Rows

_CHUNK_BYTES = 1 << 18
_BAR_WIDTH = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        default="-",
        metavar="FILE",
        help="text, CSV or JSON lines, gzipped or not; - is standard input",
    )
    parser.add_argument("--column", metavar="C", help="the column's name, its number from 1, or a JSON field like a.b")
    parser.add_argument(
        "--where", type=label, action="append", default=[], metavar="C=TEXT", help="only these rows; repeatable"
    )
    parser.add_argument(
        "--unit", choices=["ns", "us", "ms", "s", "min", "h"], help="what to convert cells like 1.5s to (ms)"
    )
    parser.add_argument(
        "--skip", action="append", default=[], metavar="TEXT", help="cells to skip, such as N/A or -1; repeatable"
    )
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or , where the file leaves it open")
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1251, for names and labels that are not in UTF-8")


class Source:
    """`labels` and `time_column` name the columns to give with each value."""

    def __init__(self, arguments: argparse.Namespace, labels: Sequence[str], time_column: str | None = None) -> None:
        from midstream.formats.text.reader import Choices, TextReader

        self._unit: str | None = arguments.unit
        choices = Choices(arguments.where, self._unit, arguments.skip, list(dict.fromkeys(labels)), time_column)
        self.reader = TextReader(arguments.column, arguments.decimal, arguments.encoding, choices)
        self._path: str = arguments.file
        self._name = "standard input" if self._path == "-" else self._path
        # How much has been read, where the size is known.
        self._share: float | None = None

    def batches(self, most: int, interrupted: threading.Event | None = None) -> Generator["Rows", None, None]:
        """With `interrupted`, they are `paced`."""
        is_file = os.path.isfile(0 if self._path == "-" else self._path)
        chunks = self._chunks() if interrupted is None else paced(self._chunks(), interrupted, is_file)
        progress, values = ProgressLine(), 0
        try:
            for number, rows in enumerate(self.reader.rows(chunks, most)):
                if not number and self.reader.chosen:
                    print(f"reading column {self.reader.chosen}; --column picks another", file=sys.stderr)
                for field in [] if number else self.reader.unseen:
                    print(f"no line so far has the field {quote(field)}; it is taken as empty", file=sys.stderr)
                yield rows
                values += len(rows.values)
                progress.show(f"{_bar(self._share)}{values:,} values")
        except Refusal as refusal:
            raise refusal.within(f"{self._name}: ") from None
        except (OSError, EOFError, zlib.error) as error:
            raise Refusal("unreadable", f"{self._name}: {getattr(error, 'strerror', None) or error}") from None
        finally:
            progress.clear()

    def _chunks(self) -> Iterator[bytes]:
        with open(0 if self._path == "-" else self._path, "rb", closefd=self._path != "-") as raw:
            if raw.isatty():
                print("Type a number on each line, and Ctrl-D to end.", file=sys.stderr)
            status = os.fstat(raw.fileno())
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            while chunk := file.read1(_CHUNK_BYTES):
                if stat.S_ISREG(status.st_mode) and status.st_size:
                    self._share = min(1.0, raw.tell() / status.st_size)
                yield chunk

    def report(self) -> None:
        """Say what was done to the cells that a user could not tell from the answer."""
        from midstream.formats.text.values import DEFAULT_UNIT

        if skipped := self.reader.skipped:
            print(f"skipped {skipped:,} empty cell{'s' * (skipped > 1)}", file=sys.stderr)
        if skipped := self.reader.skipped_as_asked:
            print(f"skipped {skipped:,} cell{'s' * (skipped > 1)} by --skip", file=sys.stderr)
        if self.reader.has_durations and not self._unit:
            print(f"durations are in {DEFAULT_UNIT}; --unit picks another", file=sys.stderr)
        if self._unit and not self.reader.has_durations:
            print("no cell has a unit, so --unit converted nothing", file=sys.stderr)


def _bar(share: float | None) -> str:
    return "" if share is None else f"[{'#' * round(share * _BAR_WIDTH):{_BAR_WIDTH}}] {share:4.0%}  "
