"""What a store does for dumps and restores.

A dump takes a sketch in *pieces* of whole series. A restore is an *upload*: a sketch's bytes, which a store takes in
*steps*. Until the last, the sketch is *staged*: it takes room, but no other method sees it, and a sketch that is
created under its name wins. All that a step leaves for the next is in the store, so any replica can go on.
"""

from typing import NamedTuple, Protocol

from midstream.model.errors import Refusal
from midstream.stores.base import Series
from midstream.stores.snapshot_format import Head

# A piece ends once it has so many bytes, with each stored sketch counting for some more.
PIECE_BYTES = 2 << 20
SKETCH_BYTES = 1000
# A staged sketch is dropped after so many milliseconds without a step.
ABANDONED_AFTER = 300_000


class Dumped(NamedTuple):
    series: Series
    # The time of its last write.
    written: int


class Piece(NamedTuple):
    # 16 hexadecimal digits, which are others once positions no longer mean what they meant.
    identity: str
    # As of a moment at which the series were taken, or later.
    head: Head
    series: list[Dumped]
    # The position of the next piece, if there is one.
    next: int | None


class Progress(NamedTuple):
    """How far an upload has come."""

    offset: int = 0
    # What the reader of the upload needs to go on, and what the store does.
    reader_state: bytes = b""
    store_state: bytes = b""
    published: bool = False


class Part(NamedTuple):
    """A series with some of its sketches. The others are in later steps."""

    # From 0, in the order of the upload.
    number: int
    is_first: bool
    labels: bytes
    written: int
    series: Series


class Step(NamedTuple):
    head: Head
    parts: list[Part]
    # Records of idempotency keys, as in `stores.keys`.
    keys: list[bytes]
    # As in the `Progress` after it.
    offset: int
    reader_state: bytes


class Transfers(Protocol):
    """`upload` tells one upload from any other. A method may be called twice, also at once."""

    async def piece(self, name: str, position: int) -> Piece:
        """Some series from `position` on, each as it was at one moment. The first position is 0."""

    async def progress(self, name: str, upload: str) -> Progress:
        """Its offset is 0 if the store has nothing of it. Raises `sketch_exists`, unless this upload made it."""

    async def stage(self, upload: str, before: Progress, step: Step) -> None:
        """Add the step, unless the upload is no longer at `before`. A first step displaces any other upload."""

    async def publish(self, name: str, upload: str, progress: Progress) -> bool:
        """Make the staged sketch exist, unless the upload is no longer at `progress`. Says whether it does now."""

    async def abandon(self, name: str, upload: str) -> None:
        """Drop what is staged of it."""


def sketch_exists(name: str) -> Refusal:
    return Refusal("sketch_exists", f"{name} exists, and was left as it is; to replace it, delete it first")


def repeated_series() -> ValueError:
    return ValueError("two of its series have the same labels")
