"""One sketch as the memory store holds it: its series, and a log of the writes that they do not have yet."""

import copy
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

from midstream.model.config import Config
from midstream.model.labels import decode_labels, encode_labels
from midstream.model.writes import WEIGHT, Block, pack
from midstream.sketches.base import Rng
from midstream.sketches.batch import Batch
from midstream.sketches.binned import Binned
from midstream.stores.base import Series
from midstream.stores.clock import FAR_BEHIND, PATIENCE
from midstream.stores.keys import Keys
from midstream.stores.log import SERIES, Entry, by_slot, sampled_series, sort_values, sum_events
from midstream.stores.series import aged, closed, labels_memory, most_growth, state_memory, with_payload
from midstream.stores.timing import Arrival, late_count, placed

# The time of the last write to a place that no series has.
_NEVER = np.iinfo(np.int64).max
_SHORTEST_LIST = 8
_ENTRY_OVERHEAD = 250
_TABLE_OVERHEAD = 3800
# A fold pays for each series that it touches, so the more there are, the longer the log may grow.
_LOG_BYTES = 2 << 20
_LOG_BYTES_A_SERIES = 1 << 11
_MOST_LOG_BYTES = 16 << 20
_EMPTY = Series((), 0, 0.0, None, ())

_origins = itertools.count()


@dataclass(slots=True)
class Usage:
    """What all tables of a store hold together."""

    series: int = 0
    memory: int = 0
    # The logs' own bytes, and the most that folding them can add.
    reserved: int = 0
    # Rises with every change, so that an idle store is not written to disk again.
    changes: int = 0


class _Step(NamedTuple):
    """What a fold gives to one series."""

    place: int
    slot: int
    payload: Batch | Binned | int
    total: float
    sampled: bool


class Table:
    """A series has a *place*: its index in `series`, by which the log names it."""

    def __init__(self, config: Config, usage: Usage, rng: Rng, now: int = 0, horizon: int = 0, closed: int = 0) -> None:
        self.config = config
        # The latest time that this sketch has seen.
        self.now = now
        # As `stores.clock` explains; and what the clock read when it was first seen far behind.
        self.lead = 0
        self._behind_since: int | None = None
        # Slots before this one may have left for the lifetime, so no window can include them.
        self.horizon = horizon
        # Slots before this one have been closed.
        self.closed = closed
        # The oldest slot that `keep` reached when upkeep last went through the series.
        self.kept = 0
        self.keys = Keys()
        # By the series' encoded labels.
        self.places: dict[bytes, int] = {}
        # Recent lists of labels with their places, by `id`, and how long they are together.
        self._lists: dict[int, tuple[list[bytes], list[int]]] = {}
        self._listed = 0
        self.series: list[Series | None] = []
        # How many entries were ever appended, and how many of them the series have whole.
        self.appended = self.folded = 0
        # When the oldest entry that no fold has taken was appended.
        self.log_since = now
        self._usage = usage
        usage.memory += _TABLE_OVERHEAD
        self._rng = rng
        self._written = np.full(1, _NEVER)
        # The series and time of each write that `_written` lacks. A call to numpy costs far less among many.
        self._unnoted: list[tuple[bytes, int]] = []
        # No series was last written before this.
        self._oldest_write = 0
        self._free: list[int] = []
        self._log = _Log()
        # The log that the fold under way took, and what is left to do of it.
        self._folding: _Log | None = None
        self._steps: deque[_Step] = deque()

    @property
    def log_is_full(self) -> bool:
        return self._log.size > min(_LOG_BYTES + _LOG_BYTES_A_SERIES * len(self.places), _MOST_LOG_BYTES)

    @property
    def is_folding(self) -> bool:
        """If so, the series may have a part of a request, and are not to be read."""
        return self._folding is not None

    def places_of(self, labels: list[bytes]) -> list[int]:
        """Or a KeyError. A sender that repeats its series comes with the very same list."""
        if known := self._lists.get(id(labels)):
            return known[1]
        places = list(map(self.places.__getitem__, labels))
        if len(labels) >= _SHORTEST_LIST:
            if (listed := self._listed + len(labels)) > 2 * len(self.places):
                self._lists, listed = {}, len(labels)
            self._lists[id(labels)], self._listed = (labels, places), listed
        return places

    def held(self) -> list[Series]:
        """The series as far as they are folded. A new one may have nothing yet, and is left out."""
        return [series for series in self.series if series and series.size]

    def last_write(self, place: int) -> int:
        self._note_writes()
        return int(self._written[place])

    def add(self, labels: bytes, series: Series | None = None, written: int | None = None) -> int:
        """Give a place to a new series, or to one from a snapshot."""
        series = series or Series(decode_labels(labels), 0, 0.0, None, ())
        series.origin = next(_origins)
        place = self.places[labels] = self._free.pop() if self._free else len(self.series)
        if place == len(self.series):
            self.series.append(None)
            if place == len(self._written):
                self._written = np.concatenate([self._written, np.full(place, _NEVER)])
        self.series[place], self._written[place] = series, self.now if written is None else written
        self._usage.series += 1
        self._usage.memory += labels_memory(series.labels) + state_memory(series)
        return place

    def drop(self, places: Iterable[int]) -> None:
        self._note_writes()
        for place in places:
            if series := self.series[place]:
                self._lists, self._listed = {}, 0
                del self.places[encode_labels(series.labels)]
                self.series[place], self._written[place] = None, _NEVER
                # An entry may still name the place, and must not reach the next series that has it.
                (self._free if self.folded == self.appended else self._log.vacated).append(place)
                self._usage.series -= 1
                self._usage.memory -= labels_memory(series.labels) + state_memory(series)
                self._usage.changes += 1

    def discard(self) -> None:
        self.drop(range(len(self.series)))
        self._usage.memory -= _TABLE_OVERHEAD + self.keys.memory
        self._usage.reserved -= self._log.reserved + (self._folding.reserved if self._folding else 0)
        self._log, self._folding, self._steps, self.folded = _Log(), None, deque(), self.appended

    def tick(self, clock: int) -> int:
        """Bring the time up to the clock, and drop the series that have expired by then."""
        if clock + self.lead > self.now:
            self.now = clock + self.lead
        lifetime = self.config.expire_after
        if lifetime and self._oldest_write <= (limit := self.now - lifetime):
            self._note_writes()
            self.drop(np.flatnonzero(self._written <= limit).tolist())
            self._oldest_write = min(int(self._written.min()), self.now)
        return self.now

    def follow_back(self, clock: int) -> int:
        """Take a new lead if the clock has stayed far behind. Gives how far that was, or 0."""
        behind, slot = self.now - self.lead - clock, self.config.window.slot if self.config.window else 1
        if behind <= max(FAR_BEHIND, slot):
            self._behind_since = None
        elif self._behind_since is None or clock < self._behind_since:
            self._behind_since = clock
        elif clock - self._behind_since >= PATIENCE:
            fresh = self.now // slot + 1
            self.lead, self._behind_since = (fresh - clock // slot) * slot, None
            self.horizon = fresh if self.config.window else 0
            self._usage.changes += 1
            self.tick(clock)
            return behind
        return 0

    def reserve_for(self, block: Block) -> int:
        """The memory to hold back for `block` until it is folded."""
        count = block.count + (int(np.frombuffer(block.weights, WEIGHT).sum()) if block.weights else 0)
        own = _ENTRY_OVERHEAD + len(block.numbers) + len(block.weights)
        return own + most_growth(self.config, len(block.labels), count)

    def append(self, block: Block, places: Sequence[int], reserve: int) -> int:
        """Gives how many of its values or increments are late."""
        (entries, late), log = self._entries(block, places), self._log
        if not log.entries:
            self.log_since = self.now
        for entry in entries:
            self._unnoted.append((entry.series, self.now))
            log.size += entry.size + _ENTRY_OVERHEAD
        log.entries += entries
        log.reserved += reserve
        self._usage.reserved += reserve
        self.appended += len(entries)
        if late:  # They are in the slot before the oldest, which a longer `keep` must not bring into a window.
            self.horizon = max(self.horizon, entries[0].slot + 1)
        return late

    def fold_for(self, seconds: float) -> None:
        """Go on with the fold under way, or start one. Whoever needs its end calls this until `folded` says so."""
        deadline = perf_counter() + seconds
        if self._folding is None:
            self._note_writes()
            self._steps = deque(self._steps_of(self._log.entries))
            self._folding, self._log = self._log, _Log()
        steps, held, before = self._steps, self.series, self._usage.memory
        while steps:
            step = steps[0]
            if series := held[step.place]:
                self._replace(step.place, series, self._after(step, series, self.horizon))
            steps.popleft()
            if steps and perf_counter() > deadline:
                # What has been spent is no longer held back, or other writes would find the store full meanwhile.
                spent = min(max(self._usage.memory - before, 0), self._folding.reserved)
                self._folding.reserved -= spent
                self._usage.reserved -= spent
                return
        self.folded += len(self._folding.entries)
        self._free += self._folding.vacated
        self._usage.reserved -= self._folding.reserved
        # A snapshot may have folded these entries with other coins, and a restart must not move an answer.
        self._usage.changes += 1
        self._folding = None

    def fold_all(self) -> None:
        while self.folded < self.appended:
            self.fold_for(float("inf"))

    def least_growth(self, block: Block) -> Iterator[int]:
        """Try `block` on copies of its series, one at a time. Each figure is higher, and the last is their growth."""
        own = {labels: self.series[self.places[labels]] for labels in block.labels if labels in self.places}
        growth = -sum([state_memory(series) for series in own.values() if series])
        yield growth
        distinct, tried = list(dict.fromkeys(block.labels)), set()
        numbers = {labels: number for number, labels in enumerate(distinct)}
        entries, late = self._entries(block, [numbers[labels] for labels in block.labels])
        horizon = entries[0].slot + 1 if late else self.horizon
        for step in self._steps_of(entries):
            series = own.get(distinct[step.place]) or _EMPTY
            # A series that comes again does so for another slot, whose growth is its own.
            counted = state_memory(series) if step.place in tried else 0
            growth += max(0, state_memory(self._after(step, series, horizon)) - counted)
            tried.add(step.place)
            yield growth

    def age(self, place: int, open_slot: int) -> None:
        """Move the series' slots before the horizon into its lifetime, and close the others before `open_slot`."""
        if not (before := self.series[place]) or not before.slots:
            return
        series = before
        if series.slots[0][0] < self.horizon:
            series = aged(series, self.horizon, self.config, self._rng)
        if (series := closed(series, self.closed, open_slot)) is not before:
            self._replace(place, before, series)
            self._usage.changes += 1

    def frozen(self) -> "Table":
        """A copy that another thread may fold and read."""
        self._note_writes()
        twin = copy.copy(self)
        twin._unnoted = []
        twin._usage, twin._free, twin._written = Usage(), [], self._written.copy()
        twin.places, twin.series, twin._steps = self.places.copy(), self.series.copy(), self._steps.copy()
        twin._log = _Log()
        twin._log.entries += self._log.entries
        return twin

    def _note_writes(self) -> None:
        if self._unnoted:
            series, times = zip(*self._unnoted, strict=True)
            items = np.fromiter(map(len, series), np.int64) // SERIES.itemsize
            np.maximum.at(self._written, np.frombuffer(b"".join(series), np.int64), np.repeat(times, items))
            self._unnoted.clear()

    def _after(self, step: _Step, series: Series, horizon: int) -> Series:
        series = with_payload(series, step.slot, step.payload, step.total, step.sampled, self.config, self._rng)
        # Upkeep has passed such a slot, and does not come back to it.
        if step.slot < horizon:
            return aged(series, horizon, self.config, self._rng)
        return closed(series, step.slot, step.slot + 1) if step.slot < self.closed else series

    def _replace(self, place: int, old: Series, new: Series) -> None:
        self._usage.memory += state_memory(new) - state_memory(old)
        self.series[place] = new

    def _entries(self, block: Block, places: Sequence[int]) -> tuple[list[Entry], int]:
        """One for each slot, oldest first; and how many values or increments are late."""
        window = self.config.window
        slot = self.now // window.slot if window else 0
        series, lengths = pack("Q", places), pack("I", block.lengths)
        entry = Entry(slot, series, lengths, block.numbers, block.weights, block.sampled, block.binned)
        if not (window and (block.times or block.age)):
            return [entry], 0
        arrival = Arrival(window.slot, self.now, self.lead, max(self.horizon, window.first_slot(self.now, window.keep)))
        entries = placed(entry, block.times, block.age, arrival)
        return entries, late_count(entries, arrival)

    def _steps_of(self, entries: Sequence[Entry]) -> Iterator[_Step]:
        for slot, own in by_slot(entries):
            sampled = sampled_series(own)
            if self.config.kind == "quantile":
                yield from (
                    _Step(place, slot, batch, total, place in sampled) for place, batch, total in sort_values(own)
                )
            else:
                yield from (_Step(place, slot, events, 0.0, place in sampled) for place, events in sum_events(own))


class _Log:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.size = 0
        self.reserved = 0
        # The places that are free once these entries, and all before them, are folded.
        self.vacated: list[int] = []
