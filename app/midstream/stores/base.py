"""The contract that every store keeps."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.model.labels import Labels, Selector
from midstream.model.times import Span
from midstream.model.writes import Block
from midstream.sketches.registry import AnySketch

if TYPE_CHECKING:
    from midstream.stores.transfers import Transfers

# Milliseconds since the epoch.
Clock = Callable[[], int]

KEY_LIFETIME = 600_000


def wall_clock() -> int:
    return time.time_ns() // 1_000_000


class SketchChanged(Exception):
    """The sketch is gone, or its configuration is not the one that the caller checked against."""


class Key(NamedTuple):
    """16-byte digests of an idempotency key, and of the block sent under it."""

    digest: bytes
    fingerprint: bytes


class Outcome(NamedTuple):
    # The indexes of the block's items that a cap on series turned away. All others are stored.
    rejected: Sequence[int] = ()
    duplicate: bool = False
    # How many of the stored values or increments were too old for any slot that is kept.
    late: int = 0


class Description(NamedTuple):
    config: Config
    series: int
    bytes: int


class Census(NamedTuple):
    sketches: int
    series: int


@dataclass(slots=True)
class Series:
    """One label set's data at one moment. Nothing in it changes afterwards, so any thread may read it.

    Each value of a quantile sketch is in `lifetime` or in one slot, never both. A counter's `lifetime` has
    every event, and its slots have the recent ones again.
    """

    labels: Labels
    # How many values were ever written, and their sum. Zero for a counter.
    count: float
    total: float
    lifetime: AnySketch | None
    # Oldest first. Slot n starts at n × window.slot.
    slots: tuple[tuple[int, AnySketch], ...]
    # The serialised bytes of all its sketches, where the store keeps count this way.
    size: int = 0
    # Tells it from an earlier series with the same labels, which was deleted or has expired.
    origin: Hashable = None


class Reading(NamedTuple):
    now: int
    # The window's oldest slot, or None for a lifetime. Series may hold older slots, which are not part of it.
    first_slot: int | None
    series: list[Series]
    # How far `now` and the slots are ahead of the clock, as `stores.clock` explains.
    lead: int = 0


class Store(Protocol):
    """Named sketches of labelled series.

    A store has one clock, and a sketch's time never runs backwards. An expired series is gone for every
    method at once. A method raises Refusal: `unknown_sketch` unless it says otherwise, `store_unavailable`
    when the store is away, and `damaged` for state that fails its checks, which it leaves as it found it.
    """

    transfers: "Transfers"
    """For `midstream dump` and `midstream restore`."""

    calls_at_once: int
    """How many calls are worth making together."""

    clock: Clock
    """This process's own. The store's time is near it, if both clocks are right."""

    async def open(self) -> None:
        """Get ready to serve, or raise CommandError."""

    async def close(self) -> None: ...

    async def ping(self, writing: bool = True) -> None:
        """Raise a refusal unless the store takes writes or, if not `writing`, answers reads."""

    async def maintain(self) -> None:
        """Age slots and drop what has expired. Called about once a second; no answer relies on it."""

    def census(self) -> Census:
        """As last seen, without asking the store."""

    async def create(self, name: str, config: Config) -> tuple[Config, bool]:
        """The configuration that the sketch has now, and whether this call created it."""

    def recall(self, name: str) -> Config | None:
        """A configuration that the sketch has had lately, without asking the store."""

    async def config(self, name: str) -> Config | None:
        """The configuration that the sketch has now."""

    async def reconfigure(self, name: str, old: Config, new: Config) -> None:
        """Replace `old`, keeping the data, or raise SketchChanged."""

    async def describe(self, name: str) -> Description: ...

    async def label_sets(self, name: str) -> list[Labels]:
        """Those of all its series, in any order."""

    async def names(self) -> list[str]:
        """Every sketch's name, in any order. One may be gone by the time that it is used."""

    async def delete(self, name: str, selector: Selector) -> None:
        """The matching series or, with an empty selector, the sketch and its keys."""

    async def fingerprint(self, name: str, key: Key) -> bytes | None:
        """The fingerprint that `key` is remembered with, if it is."""

    async def write(self, config: Config, block: Block, key: Key | None, remember_refusal: bool) -> Outcome:
        """Store `block`, which fits `config`, in one atomic step, or raise SketchChanged.

        Its labels are those to store. With `labels.overflow`, what a cap on series turns away goes to `OVERFLOW`.
        On return every later read sees it. A repeated `key` stores nothing and gives the first outcome.
        If all its items are rejected, `key` is remembered only with `remember_refusal`.
        """

    async def read(
        self, name: str, config: Config, selector: Selector, window: int | None, span: Span | None = None
    ) -> Reading:
        """The matching series over the last `window` milliseconds, or SketchChanged.

        Each series is taken atomically. For a window, a quantile series may come without its `lifetime`,
        and without the window's slots that are outside `span`.
        """


def key_conflict(name: str) -> Refusal:
    return Refusal(
        "key_conflict",
        f"this Idempotency-Key was used for other content in {name} in the last 10 minutes; use a new key",
    )


def key_limit(name: str, limit: int) -> Refusal:
    return Refusal(
        "key_limit",
        f"{name} remembers {limit:,} idempotency keys, which is its limit; nothing was stored. "
        "Retry when some have expired, send larger batches, or raise --max-keys",
    )


def sketch_limit(limit: int) -> Refusal:
    return Refusal("sketch_limit", f"the limit of {limit:,} sketches is reached; delete one or raise --max-sketches")
