"""Sending each table of a snapshot file to a service, as one upload."""

import secrets
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from midstream.cli import remote
from midstream.cli.backups.admin import Admin
from midstream.cli.output import printable
from midstream.cli.progress import ProgressLine, megabytes, sketches
from midstream.client import MidstreamError
from midstream.model.errors import CommandError, Refusal
from midstream.model.labels import check_name
from midstream.stores.snapshot_file import Extent, chunks, list_contents
from midstream.stores.snapshot_format import MAGIC

# Pieces start at what most proxies let through, and are halved for as long as they are refused as too large.
_PIECE_BYTES, _LEAST_PIECE_BYTES = 1 << 20, 256
_MOST_SETBACKS = 3
# What is wrong with one sketch, and need not be with the next.
_OWN_FAULTS = ("sketch_exists", "invalid", "series_limit", "sketch_limit", "memory_limit", "damaged")


def restore(path: Path, prefix: str, url: str | None) -> None:
    try:
        if str(path) == "-" or (path.exists() and not path.is_file()):
            raise CommandError(f"cannot read {path}: a restore needs a regular file")
        with path.open("rb") as file, ProgressLine() as line:
            restored, wanted = _restore_all(file, prefix, url, line)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from None
    if restored < wanted:
        raise CommandError(f"restored {restored:,} of {sketches(wanted)}")
    print(f"restored {sketches(restored)} from {path}")


def _restore_all(file: BinaryIO, prefix: str, url: str | None, line: ProgressLine) -> tuple[int, int]:
    """How many were restored, and how many were to be."""
    line.show("checking the file")
    try:
        version, tables = list_contents(file)
    except ValueError as error:
        raise CommandError(f"cannot use {file.name}: {printable(str(error))}. Nothing was restored") from None
    tables, restored = [table for table in tables if table.name.startswith(prefix)], 0
    try:
        with remote.talking(lambda: Admin(url), "ADMIN") as admin:
            sender = _Sender(admin, line, sum(table.size for table in tables))
            for table in tables:
                if (fault := sender.send(table, _Upload(file, version, table))) is None:
                    restored += 1
                else:
                    line.clear()
                    print(f"midstream: {printable(fault)}", file=sys.stderr)
    except (CommandError, KeyboardInterrupt) as error:
        so_far = f"Restored {restored:,} of {sketches(len(tables))}; run it again for the rest"
        raise CommandError(f"{str(error) or 'interrupted'}. {so_far}") from None
    return restored, len(tables)


class _Upload:
    """The bytes of one table, as `stores.upload` takes them."""

    def __init__(self, file: BinaryIO, version: int, table: Extent) -> None:
        self._file = file
        self._table = table
        self._before = MAGIC + bytes((version,))
        checksum = zlib.crc32(self._before)
        for chunk in chunks(file, table.start, table.size):
            checksum = zlib.crc32(chunk, checksum)
        self._after = checksum.to_bytes(4, "little")

    def piece(self, offset: int, length: int) -> bytes:
        start, size = max(0, offset - len(self._before)), self._table.size
        middle = chunks(self._file, self._table.start + start, min(length, size - start))
        return b"".join([self._before[offset:], *middle, self._after[max(0, start - size) :]])[:length]


class _Sender:
    def __init__(self, admin: Admin, line: ProgressLine, total: int) -> None:
        self._admin = admin
        self._line = line
        self._total = total
        self._done = 0
        self._piece_bytes = _PIECE_BYTES

    def send(self, table: Extent, upload: _Upload) -> str | None:
        """Why the sketch was not restored, if it was not."""
        try:
            self._send_pieces(check_name(table.name), upload)
        except (MidstreamError, Refusal) as error:
            if error.code not in _OWN_FAULTS:
                raise
            return error.detail if error.code == "sketch_exists" else f"{table.name} was not restored: {error.detail}"
        finally:
            self._done += table.size
        return None

    def _send_pieces(self, name: str, upload: _Upload) -> None:
        identity, offset, setbacks = secrets.token_hex(16), 0, 0
        while setbacks <= _MOST_SETBACKS:
            self._line.show(f"restoring, {megabytes(self._done + offset)} of {megabytes(self._total)}: {name}")
            piece = upload.piece(offset, self._piece_bytes)
            try:
                wanted = self._admin.restore(name, identity, offset, piece)
            except MidstreamError as error:
                if error.code != "too_large" or len(piece) < 2 * _LEAST_PIECE_BYTES:
                    raise
                self._piece_bytes = 1 << (len(piece) - 1).bit_length() - 1
                continue
            if wanted is None:
                return
            offset, setbacks = wanted, setbacks + (wanted <= offset)
        raise CommandError(
            f"the service kept losing what it had of {name}: another restore is at work on it, "
            "or --url leads to several servers that share no Redis"
        )
