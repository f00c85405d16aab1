"""Dumping and restoring a sketch, a piece at a time. `stores.transfers` defines the words."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from midstream.model.config import Config
from midstream.model.errors import Refusal, invalid
from midstream.model.labels import encode_labels
from midstream.model.limits import Limits
from midstream.stores.snapshot_format import as_file, encode_head, encode_series
from midstream.stores.transfers import Piece, Transfers
from midstream.stores.upload import has_ended, read_step


class DumpPiece(NamedTuple):
    # A snapshot file of one table, which has some of the sketch's series.
    file: bytes
    # Empty after the last piece.
    cursor: str


class Uploaded(NamedTuple):
    restored: bool
    offset: int


class Backups:
    def __init__(self, transfers: Transfers, limits: Limits, check_config: Callable[[Config], None]) -> None:
        self._transfers = transfers
        self._limits = limits
        self._check_config = check_config

    async def dump(self, name: str, cursor: str) -> DumpPiece:
        identity, _, position = cursor.partition("-")
        piece = await self._transfers.piece(name, int(position or 0))
        if cursor and piece.identity != identity:
            raise Refusal(
                "config_conflict", f"{name} was made anew, or the service restarted, during its dump; start it again"
            )
        following = "" if piece.next is None else f"{piece.identity}-{piece.next}"
        return DumpPiece(await asyncio.to_thread(_encode, piece), following)

    async def restore(self, name: str, upload: str, offset: int, body: bytes) -> Uploaded:
        """Take what is new in `body`. An upload that is refused for good leaves nothing."""
        try:
            try:
                return await self._restore(name, upload, offset, memoryview(body))
            except ValueError as error:
                raise invalid(f"its data cannot be used: {error}") from None
        except Refusal as refusal:
            if refusal.code != "store_unavailable":
                with suppress(Refusal):  # Upkeep drops it later.
                    await self._transfers.abandon(name, upload)
            raise

    async def _restore(self, name: str, upload: str, offset: int, body: memoryview) -> Uploaded:
        reached = -1
        # It stands still or goes back if another upload has taken its place, or the store has lost some of it.
        while (progress := await self._transfers.progress(name, upload)).offset > reached:
            reached = progress.offset
            if progress.published or has_ended(progress):
                if await self._transfers.publish(name, upload, progress):
                    return Uploaded(True, reached)
            elif 0 <= reached - offset < len(body):
                data = body[reached - offset :]
                step = await asyncio.to_thread(read_step, name, progress, data, self._limits, self._check_config)
                await self._transfers.stage(upload, progress, step)
            else:
                break
        return Uploaded(False, progress.offset)


def _encode(piece: Piece) -> bytes:
    # A series that was made anew while the piece was taken may be in it twice.
    latest = {one.series.labels: one for one in piece.series}
    series = [encode_series(encode_labels(labels), *one) for labels, one in latest.items()]
    return b"".join(as_file([encode_head(piece.head._replace(series=len(series))), *series]))
