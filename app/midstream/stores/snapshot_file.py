"""Writing a snapshot file, and finding its tables, without holding it in memory."""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from midstream.sketches.codec import Reader
from midstream.stores.snapshot_format import DIGEST_BYTES, MAGIC, check_file, pass_series, read_head, read_version

_CHUNK_BYTES = 1 << 20


class Extent(NamedTuple):
    """Where a table lies in its file."""

    name: str
    start: int
    size: int


class Contents(NamedTuple):
    version: int
    tables: list[Extent]


def replace_file(path: Path, temporary: Path, pieces: Iterable[bytes]) -> None:
    """After a crash at any point, `path` holds what it held or all of `pieces`."""
    try:
        with temporary.open("wb", buffering=_CHUNK_BYTES) as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def chunks(file: BinaryIO, start: int, size: int) -> Iterator[bytes]:
    file.seek(start)
    while size > 0 and (chunk := file.read(min(size, _CHUNK_BYTES))):
        size -= len(chunk)
        yield chunk


def list_contents(file: BinaryIO) -> Contents:
    """Of a file that is whole. Any other is a ValueError."""
    end, digest = max(0, file.seek(0, os.SEEK_END) - DIGEST_BYTES), hashlib.sha256()
    for chunk in chunks(file, 0, end):
        digest.update(chunk)
    stated = file.read()
    file.seek(0)
    check_file(file.read(len(MAGIC)), digest.digest(), stated)
    reader = _FileReader(file, end)
    contents = Contents(read_version(reader), [])
    while reader.remaining:
        start, head = file.tell(), read_head(reader, contents.version)
        for _ in range(head.series):
            pass_series(reader)
        for _ in range(head.keys):
            reader.sized()
        contents.tables.append(Extent(head.name, start, file.tell() - start))
    return contents


class _FileReader(Reader):
    def __init__(self, file: BinaryIO, size: int) -> None:
        super().__init__(b"")
        file.seek(0)
        self._file = file
        self._left = size

    @property
    def remaining(self) -> int:
        return self._left

    def take(self, length: int) -> bytes:
        self._left -= length
        if self._left < 0 or len(data := self._file.read(length)) < length:
            raise ValueError("it ends too early")
        return data
