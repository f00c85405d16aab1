"""Writing the pieces that a service gives as one snapshot file."""

import fcntl
import hashlib
import secrets
import signal
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

from midstream.cli import remote
from midstream.cli.backups.admin import Admin
from midstream.cli.progress import ProgressLine, megabytes, sketches
from midstream.client import MidstreamError
from midstream.model.errors import CommandError
from midstream.model.labels import check_name
from midstream.sketches.codec import Reader
from midstream.stores import snapshot_format
from midstream.stores.snapshot_file import chunks, replace_file
from midstream.stores.snapshot_format import DIGEST_BYTES, Head

_ATTEMPTS = 5


def dump(path: Path, prefix: str, url: str | None) -> None:
    # So that a job which is told to stop leaves no temporary file.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        real = _replaceable(path)
        with (
            TemporaryFile(dir=real.parent) as spool,
            remote.talking(lambda: Admin(url), "ADMIN") as admin,
            ProgressLine() as line,
        ):
            taken = _Dump(admin, spool, line)
            tables = taken.tables(list(admin.names(prefix)))
            replace_file(real, Path(f"{real}.{secrets.token_hex(4)}.new"), snapshot_format.as_file(tables))
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror}") from None
    except CommandError as error:
        raise CommandError(f"{error}. {path} was not written") from None
    finally:
        signal.signal(signal.SIGTERM, handler)
    print(f"dumped {sketches(taken.sketches)} with {taken.series:,} series to {path}")


def _replaceable(file: Path) -> Path:
    """Resolved, so that a link is not replaced by a file."""
    if str(file) == "-" or (file.exists() and not file.is_file()):
        raise CommandError("a dump needs a regular file")
    path = file.resolve()
    with suppress(FileNotFoundError), Path(f"{path}.lock").open("rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError("that is the --snapshot of a running server; name another file") from None
    return path


class _Dump:
    """A table's head counts its series and has its latest times, so the series wait in `spool` until all have come."""

    def __init__(self, admin: Admin, spool: BinaryIO, line: ProgressLine) -> None:
        self._admin = admin
        self._spool = spool
        self._line = line
        self._received = 0
        self.sketches = self.series = 0

    def tables(self, names: list[str]) -> Iterator[bytes]:
        for number, name in enumerate(names, 1):
            if head := self._take(check_name(name), f"dumping sketch {number:,} of {len(names):,}"):
                self.sketches, self.series = self.sketches + 1, self.series + head.series
                yield snapshot_format.encode_head(head)
                yield from chunks(self._spool, 0, self._spool.tell())

    def _take(self, name: str, doing: str) -> Head | None:
        """None if it has been deleted since it was listed."""
        for _ in range(_ATTEMPTS):
            try:
                return self._spool_series(name, doing)
            except MidstreamError as error:
                if error.code == "unknown_sketch":
                    return None
                if error.code != "config_conflict":
                    raise
            except ValueError as error:
                raise CommandError(f"cannot use what the service sent of {name}: {error}") from None
        raise CommandError(f"{name} kept being made anew, or --url leads to several servers that share no Redis")

    def _spool_series(self, name: str, doing: str) -> Head:
        self._spool.seek(0)
        head, cursor, seen = None, "", set[bytes]()
        while head is None or cursor:
            self._line.show(f"{doing}, {megabytes(self._received)} so far: {name}")
            file, cursor = self._admin.dump(name, cursor)
            self._received += len(file)
            reader = _opened(file)
            latest = snapshot_format.read_head(reader, snapshot_format.VERSION)
            head = _later(head or latest, latest)
            for _ in range(latest.series):
                start = len(file) - reader.remaining
                labels = hashlib.sha256(snapshot_format.pass_series(reader)).digest()
                if labels not in seen:  # One that was deleted and written again can come twice.
                    seen.add(labels)
                    self._spool.write(memoryview(file)[start : len(file) - reader.remaining])
        return head._replace(series=len(seen))


def _opened(file: bytes) -> Reader:
    snapshot_format.check_file(file, hashlib.sha256(memoryview(file)[:-DIGEST_BYTES]).digest(), file[-DIGEST_BYTES:])
    reader = Reader(file)
    if snapshot_format.read_version(reader) != snapshot_format.VERSION:
        raise ValueError("it is in an earlier format; dump with the service's own release")
    return reader


def _later(old: Head, new: Head) -> Head:
    """A head for the series of both. Any of them may lack the slots before either horizon."""
    now, lead = max((old.now, old.lead), (new.now, new.lead))
    return new._replace(now=now, lead=lead, horizon=max(old.horizon, new.horizon), closed=min(old.closed, new.closed))
