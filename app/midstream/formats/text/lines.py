"""From bytes to lines, in whatever encoding, and from lines to rows."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from midstream.model.errors import Refusal, invalid, quote

# The number of its last line, and its cells, or None if its quotes are broken.
Row = tuple[int, list[str] | None]

# The delimiter of a file with one column: a character that no text has.
NO_DELIMITER = "\x1f"

# A slow source gives None among its chunks when it has waited long enough. That goes on as this line and these cells.
PAUSE = ""
PAUSED: list[str] = []

UNDECODED = re.compile("[\udc80-\udcff]")

_LONGEST_LINE = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = {b"PK\x03\x04": "a workbook or a zip file", b"\xd0\xcf\x11\xe0": "a workbook", b"\x1f\x8b": "gzip"}
# Python has these, but no file is saved in one, and some take quadratic time.
_NOT_FOR_FILES = {"punycode", "idna", "utf-7", "unicode-escape", "raw-unicode-escape", "undefined"}
_LINE = re.compile(r"[^\n]*\n")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Digits and delimiters are the same in every code page, so a wrong guess can only misspell a column's name."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("midstream-windows", _as_windows)


def decode_lines(
    chunks: Iterable[bytes | None], encoding: str | None, may_guess: bool, notice: Callable[[str, int], None]
) -> Iterator[str]:
    """Lines that end in a newline, whatever they ended in. Bytes that it may not guess at become `UNDECODED`.

    `notice` is first shown many lines at once, with the last one's number, since searching each row is slow.
    """
    return chain.from_iterable(_lines_by_chunk(iter(chunks), encoding, may_guess, notice))


def _lines_by_chunk(
    chunks: Iterator[bytes | None], encoding: str | None, may_guess: bool, notice: Callable[[str, int], None]
) -> Iterator[list[str]]:
    start, pause = b"", []
    for chunk in chunks:
        start += chunk or b""
        pause = [None] if chunk is None else []
        if len(start) >= 256 or (pause and b"\n" in start):
            break
    decoder = io.IncrementalNewlineDecoder(_decoder(start, encoding, may_guess), translate=True)
    rest, count = "", 0
    try:
        for chunk in chain([start], pause, (chunk for chunk in chunks if chunk != b""), [b""]):
            if chunk is None:
                yield [PAUSE]
                continue
            # A byte-order mark also turns up in the middle of files that were joined.
            text = rest + decoder.decode(chunk, final=not chunk).replace("\ufeff", "")
            end = text.rfind("\n") + 1
            lines, rest = _LINE.findall(text, 0, end), text[end:]
            count += len(lines)
            notice(text, count)
            yield lines
            if len(rest) > _LONGEST_LINE:
                raise invalid(f"line {count + 1} is longer than {_LONGEST_LINE:,} characters; put each value on a line")
    except UnicodeError:
        raise Refusal("unreadable", f"the text after line {count} is not in its encoding; save it as UTF-8") from None
    # MS-DOS ended a file with this character.
    if rest := rest.rstrip("\x1a"):
        yield [rest + "\n"]


def _decoder(start: bytes, declared: str | None, may_guess: bool) -> codecs.IncrementalDecoder:
    for magic, what in _BINARY.items():
        if start.startswith(magic):
            raise Refusal("unreadable", f"this is {what}, not text; save or unpack it as CSV")
    name = next((name for mark, name in _MARKS if start.startswith(mark)), declared)
    if name in (None, "utf-16") and start[:2] not in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        even, odd = start[:256:2].count(0), start[1:256:2].count(0)
        name = "utf-8" if max(even, odd) <= len(start[:256]) // 8 else "utf-16-be" if even > odd else "utf-16-le"
    try:
        io.TextIOWrapper(io.BytesIO(), name)  # It refuses codecs such as zlib, which give no text.
        codec = codecs.lookup(name or "")
        if codec.name in _NOT_FOR_FILES:
            raise LookupError
    except (LookupError, ValueError):
        raise Refusal(
            "unsupported_media", f"the encoding {quote(name)} is unknown; use one like utf-8 or cp1251"
        ) from None
    fallback = "midstream-windows" if may_guess else "surrogateescape"
    return codec.incrementaldecoder(fallback if codec.name == "utf-8" else "strict")


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    pauses, latest = 0, PAUSE

    def watched() -> Iterator[str]:
        nonlocal pauses, latest
        for latest in lines:
            if not latest:
                pauses += 1
            yield latest

    texts = map(_evenly_spaced, watched()) if delimiter == " " else watched()
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    while True:
        last = reader.line_num - pauses
        try:
            for cells in reader:
                yield (last := reader.line_num - pauses), cells if latest else PAUSED
        except csv.Error:
            yield last + 1, None
        else:
            return


def _evenly_spaced(line: str) -> str:
    """A log escapes a quote with a backslash, where CSV doubles it."""
    if '\\"' in line:
        line = re.sub(r"\\.", lambda escape: '""' if escape[0] == '\\"' else escape[0], line)
    return " ".join(line.split())
