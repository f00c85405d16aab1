"""What one request comes to: items to store, and the spans or data points that are rejected."""

from collections import Counter
from dataclasses import dataclass

from midstream.formats.bodies import check_value_count
from midstream.model.errors import Refusal, invalid
from midstream.model.limits import Limits
from midstream.model.writes import NUMBER_BYTES, Block, pack
from midstream.sketches.base import Kind

NANOSECONDS_A_MS = 1_000_000

# A request may have so many resources, scopes and metrics for each item that it may have.
_GROUPS_AN_ITEM = 4


@dataclass(slots=True)
class _Item:
    position: int
    labels: bytes
    numbers: bytes
    time: int


class Items:
    """A reader says what it is about to read, so that a limit refuses the request before that work is done."""

    def __init__(self, limits: Limits, latest: int) -> None:
        """A time after `latest` is taken for a mistake."""
        # For each item, by its position: how many spans or data points it stands for.
        self.counts: list[int] = []
        # One refusal stands for all of its cause and sketch.
        self.rejected = Counter[Refusal]()
        self._limits = limits
        self._latest = latest
        self._values = self._items = self._groups = 0
        self._by_block: dict[tuple[str, Kind, bool], list[_Item]] = {}
        self._first_refusals: dict[tuple[str, str | None], Refusal] = {}

    def expect_values(self, count: int) -> None:
        self._values += count
        check_value_count(self._values, self._limits)

    def expect_items(self, count: int) -> None:
        self._items += count
        if self._items > self._limits.max_items:
            raise _too_many(self._limits.max_items, "data points, or series of spans counted in each minute or slot")

    def expect_groups(self, count: int) -> None:
        self._groups += count
        if self._groups > (most := _GROUPS_AN_ITEM * self._limits.max_items):
            raise _too_many(most, "resources, scopes and metrics")

    def add(
        self, name: str, kind: Kind, labels: bytes, numbers: bytes, time: int, count: int = 1, binned: bool = False
    ) -> None:
        if time > self._latest:
            raise invalid("its time is more than an hour after the server's; set the sender's clock")
        self._by_block.setdefault((name, kind, binned), []).append(_Item(len(self.counts), labels, numbers, time))
        self.counts.append(count)

    def reject(self, refusal: Refusal, sketch: str | None, sent: str, count: int = 1) -> None:
        if count:
            refusal = refusal.about(sketch, sent)
            self.rejected[self._first_refusals.setdefault((cause_of(refusal), sketch), refusal)] += count

    def blocks(self, grain: int = 0) -> list[Block]:
        return [
            Block(
                name,
                kind,
                [item.labels for item in items],
                [len(item.numbers) // NUMBER_BYTES for item in items],
                b"".join([item.numbers for item in items]),
                positions=[item.position for item in items],
                times=pack("q", [item.time for item in items]),
                binned=binned,
                grain=grain,
            )
            for (name, kind, binned), items in self._by_block.items()
        ]


def cause_of(refusal: Refusal) -> str:
    """Its code and its plain words. Numbers, names and quoted text differ between refusals that have one remedy."""
    words = [word for word in refusal.detail.split() if word.isalpha() and word != refusal.sketch]
    return " ".join([refusal.code, *words])


def _too_many(most: int, things: str) -> Refusal:
    return Refusal("too_large", f"there are more than {most:,} {things}; export smaller batches, or raise --max-items")
