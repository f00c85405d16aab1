"""The memory store, kept in a file between runs."""

import asyncio
import fcntl
import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

from midstream.model.errors import CommandError, Refusal
from midstream.model.limits import Limits
from midstream.sketches.base import Rng
from midstream.stores import snapshot_format
from midstream.stores.base import Clock, wall_clock
from midstream.stores.memory import MemoryStore
from midstream.stores.snapshot_file import replace_file
from midstream.stores.snapshot_format import Frozen

log = logging.getLogger(__name__)


class SnapshotStore(MemoryStore):
    def __init__(
        self, path: Path, interval: int, limits: Limits, clock: Clock = wall_clock, rng: Rng | None = None
    ) -> None:
        super().__init__(limits, clock, rng)
        # Resolved, so that two names for one file share a lock, and a link is not replaced by a file.
        self._path = path.resolve()
        self._interval = interval
        self._lock: BinaryIO | None = None
        self._saved_changes = -1
        self._saved_at = 0
        # Its own, so that a save waits for no query.
        self._thread = ThreadPoolExecutor(1)
        self._writing: asyncio.Future[None] | None = None

    async def open(self) -> None:
        try:
            # A file of its own, because each save replaces the snapshot and would shed a lock held on it.
            self._lock = Path(f"{self._path}.lock").open("ab")  # noqa: ASYNC230, SIM115
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._path.exists():
                self._tables.update(snapshot_format.decode(self._path.read_bytes(), self._usage, self._rng))
                self._saved_changes = self._usage.changes
                log.info("Loaded %d sketches with %d series from %s", *self.census(), self._path)
        except (OSError, ValueError) as error:
            self._unlock()
            raise CommandError(f"cannot use the snapshot {self._path}: {_explain(error)}") from None

    async def maintain(self) -> None:
        await super().maintain()
        idle = self._writing is None or self._writing.done()
        if idle and abs(self.clock() - self._saved_at) >= self._interval:
            try:
                await self._save()
            finally:
                self._saved_at = self.clock()

    async def close(self) -> None:
        try:
            if self._writing:
                await asyncio.gather(self._writing, return_exceptions=True)
            await self._save()
        except Refusal as refusal:
            raise CommandError(f"{refusal.detail}; the latest writes are lost") from None
        finally:
            self._unlock()

    async def _save(self) -> None:
        changes = self._usage.changes
        if changes != self._saved_changes:
            tables = [snapshot_format.freeze(name, table) for name, table in self._tables.items()]
            # A thread cannot be cancelled, so `close` waits for this one before it starts the last.
            self._writing = asyncio.get_running_loop().run_in_executor(self._thread, _replace, self._path, tables)
            try:
                await asyncio.shield(self._writing)
            except OSError as error:
                raise Refusal("store_unavailable", f"cannot write {self._path}: {error.strerror}") from None
            self._saved_changes = changes

    def _unlock(self) -> None:
        if self._lock:
            self._lock.close()


def _explain(error: OSError | ValueError) -> str:
    if isinstance(error, BlockingIOError):
        return "another process is using it"
    if isinstance(error, OSError):
        return str(error.strerror)
    return f"{error}. It was left as it is; restore a copy, or move it away to start empty"


def _replace(path: Path, tables: list[Frozen]) -> None:
    replace_file(path, Path(f"{path}.new"), snapshot_format.encode(tables))
