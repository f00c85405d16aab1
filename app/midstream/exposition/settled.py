"""What a replica remembers between two scrapes of histograms, so that neither has to count a whole lifetime.

A series' *settled* counts are those of all its values before some slot. Nothing tells this replica of a delete, an
expiry, a write into a past slot or a failover. So they are used only for the very series that they were counted from,
and only if they and the slots from that one on add up to its own count.
"""

import sys
from collections.abc import Hashable, Iterable, Set
from dataclasses import dataclass

from midstream.model.config import Config, Window
from midstream.model.labels import Labels
from midstream.sketches.bucket_counts import BucketCounts
from midstream.stores.base import Reading, Series

# A scrape reads back this far for all series at once: so many milliseconds or so many slots, whichever is more.
_REACH, _REACH_SLOTS = 600_000, 3
# A read allows for this much time since the last one, or for a slot if that is more. After longer it is made again.
_USUAL_GAP = 60_000
# About what Python spends on the objects of an entry, and on each label of its key.
_ENTRY_OVERHEAD = 700
_LABEL_OVERHEAD = 60


@dataclass(slots=True)
class Settled:
    before_slot: int
    count: int
    # None if some of the values are in a sketch that kept no counts.
    buckets: BucketCounts | None
    origin: Hashable
    # The series' own count and sum when these were last used.
    last_count: float
    last_total: float
    size: int = 0

    def fits(self, series: Series, later_count: int) -> bool:
        """`later_count` is that of the series' slots from `before_slot` on."""
        if series.count == self.last_count and series.total.hex() != self.last_total.hex():
            return False  # As many values as before, but others.
        return self.origin == series.origin and self.count + later_count == series.count


@dataclass(slots=True)
class _Room:
    bytes: int


class SettledSketch:
    """The settled counts of one sketch's series, at one schema."""

    def __init__(self, config: Config, window: Window, room: _Room) -> None:
        self._identity = _identity(config)
        self.series: dict[Labels, Settled] = {}
        # The store's time at the latest reading.
        self.now = 0
        self.window = window
        self._room = room

    @property
    def open_slot(self) -> int:
        """A read that starts from now on finds the slots before this one whole.

        A reading's own time would not do: a slot can take a write and end after its series was read.
        """
        return self.now // self.window.slot

    def is_of(self, config: Config) -> bool:
        return self._identity == _identity(config)

    def first_needed(self) -> int:
        return min([self.open_slot, *[one.before_slot for one in self.series.values()]])

    def span_from(self, slot: int) -> int:
        """The window to ask for, if the next reading is to go back to `slot`."""
        return self.now - slot * self.window.slot + max(1, _USUAL_GAP - self.window.slot)

    def reach(self, now: int) -> int:
        """The oldest slot that a scrape reads for all series at once."""
        window = self.window
        return window.first_slot(now, min(window.keep, max(_REACH, _REACH_SLOTS * window.slot)))

    def note(self, reading: Reading) -> None:
        """Take the time from a reading of all series, and forget what is of no more use."""
        self.now = reading.now
        present, usable = {one.labels for one in reading.series}, range(self.reach(self.now), self.open_slot + 1)
        self.forget(
            [labels for labels, one in self.series.items() if one.before_slot not in usable or labels not in present]
        )

    def keep(self, labels: Labels, settled: Settled) -> None:
        """Only if there is room. To make room would push out what the same scrape needs next, time after time."""
        self.forget([labels])
        settled.size = _ENTRY_OVERHEAD + (2 * settled.buckets.keys.nbytes if settled.buckets else 0)
        settled.size += sum([_LABEL_OVERHEAD + sys.getsizeof(name) + sys.getsizeof(value) for name, value in labels])
        if settled.size <= self._room.bytes:
            self._room.bytes -= settled.size
            self.series[labels] = settled

    def forget(self, label_sets: Iterable[Labels]) -> None:
        for labels in label_sets:
            if old := self.series.pop(labels, None):
                self._room.bytes += old.size


class SettledCounts:
    """Of all sketches, within a number of bytes. It has no lock, and is for one rendering at a time."""

    def __init__(self, most_bytes: int) -> None:
        self._room = _Room(most_bytes)
        self._sketches: dict[tuple[str, int], SettledSketch] = {}

    def of(self, name: str, config: Config, window: Window, schema: int) -> SettledSketch:
        key = name, schema
        if key in self._sketches and not self._sketches[key].is_of(config):
            self._drop(key)
        if key not in self._sketches:
            self._sketches[key] = SettledSketch(config, window, self._room)
        self._sketches[key].window = window  # PATCH can change its `keep`.
        return self._sketches[key]

    def drop_unread(self, read: Set[SettledSketch]) -> None:
        """Those of sketches that are gone, and of schemas that nobody asks for any more. `read` is those in use."""
        now = max([0, *[sketch.now for sketch in read]])
        for key, sketch in list(self._sketches.items()):
            if sketch not in read and sketch.open_slot < sketch.reach(now):
                self._drop(key)

    def _drop(self, key: tuple[str, int]) -> None:
        sketch = self._sketches.pop(key)
        sketch.forget(list(sketch.series))


def _identity(config: Config) -> object:
    """What only a new sketch of the same name can change."""
    return config.algorithm, config.accuracy, config.window and config.window.slot
