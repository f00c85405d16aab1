"""A replica's copy of a page, and the sketches that come of replaying its log. No object here is ever changed.

Every replica must get the same sketches from a page, and a fold must store just those counters, or one could fall. So
the coins come from the entries' stamps, and no sketch shares its coins with another.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from midstream.model.config import Config
from midstream.sketches.batch import Batch
from midstream.sketches.binned import Binned
from midstream.sketches.registry import AnySketch
from midstream.stores.log import by_slot, sampled_series, series_of, sort_values, sum_events
from midstream.stores.redis.coins import coins_for
from midstream.stores.redis.records import LIFETIME, NO_LEDGER, NO_ROSTER, NONE, Ledger, Logged, Roster, Totals

# About what Python spends on a sketch beside its serialised bytes.
SKETCH_OVERHEAD = 500

_NO_TOTALS = Totals(0, 0, 0.0)

# By series.
Sketches = Mapping[int, AnySketch]


@dataclass(frozen=True, slots=True)
class Cells:
    """The stored sketches of one slot of a page, or some of them."""

    stamp: str
    sketches: Sketches
    # The series that have one too, which has not been fetched.
    lacking: frozenset[int] = frozenset()

    @property
    def memory(self) -> int:
        return sum(sketch._size() + SKETCH_OVERHEAD for sketch in self.sketches.values())


@dataclass(frozen=True, slots=True)
class Replay:
    """The page after the first `entries` of its log: every member's totals, and the slots that those entries touch."""

    entries: int
    totals: Mapping[int, Totals]
    slots: Mapping[int, Sketches]


@dataclass(frozen=True, slots=True)
class Page:
    number: int
    # Redis's time when this was fetched.
    now: int = 0
    roster: Roster = NO_ROSTER
    ledger: Ledger = NO_LEDGER
    # The position of the first entry in `log`.
    first: int = 0
    log: Sequence[Logged] = ()
    replay: Replay | None = None
    # Of the ledger's slots, those that were needed.
    cells: Mapping[int, Cells] = field(default_factory=dict)
    # The slot whose cells are to be closed when it ends.
    open_slot: int = NONE

    @property
    def memory(self) -> int:
        """Without `cells`. Replaying puts the log's values in sketches too."""
        slots = self.replay.slots if self.replay else {}
        stored = sum(self.ledger.slots[slot].size for slot in slots if slot in self.ledger.slots)
        replayed = stored + SKETCH_OVERHEAD * sum(map(len, slots.values()))
        records = self.roster.size + 250 * (len(self.ledger.slots) + 2 * len(self.ledger.totals))
        return records + replayed + sum(2 * logged.size + 500 for logged in self.log)

    @property
    def earlier_slots(self) -> set[int]:
        """Those that its log reaches back to, by the times or the age of a write."""
        return {part.slot for one in self.log if one.parts[0].slot < one.entry.slot for part in one.parts}

    def has_whole(self, slot: int) -> bool:
        return slot not in self.ledger.slots or (slot in self.cells and not self.cells[slot].lacking)

    def stored(self, slot: int) -> Sketches:
        return self.cells[slot].sketches if slot in self.ledger.slots else {}


def replayed(page: Page, config: Config) -> Replay:
    """`page.cells` must have all that its log touches."""
    done = page.replay or Replay(0, page.ledger.totals, {})
    if done.entries == len(page.log):
        return done
    if config.kind == "counter":
        return _replay_events(page, done, config)
    return _replay_values(page, done, config)


def truncated(page: Page, entries: int) -> Page:
    return page if entries == len(page.log) else replace(page, log=page.log[:entries], replay=None)


def _replay_values(page: Page, done: Replay, config: Config) -> Replay:
    """Each sketch takes all its values as one batch, so a longer log is replayed from its start."""
    written = {series: totals.written for series, totals in done.totals.items()}
    for logged in page.log[done.entries :]:
        written.update(dict.fromkeys(series_of(logged.entry), logged.time))
    totals, slots = dict(page.ledger.totals), {}
    first_stamps = {part.slot: logged.stamp for logged in reversed(page.log) for part in logged.parts}
    for number, entries in by_slot(part for logged in page.log for part in logged.parts):
        slot = number if config.window else LIFETIME
        sketches = slots[slot] = dict(page.stored(slot))
        sampled = sampled_series(entries)
        for series, batch, total in sort_values(entries):
            if series in page.roster.members:
                sketches[series] = _fed(sketches.get(series), batch, config, first_stamps[number], series, slot)
                sketches[series]._sampled |= series in sampled
                before = totals.get(series, _NO_TOTALS)
                totals[series] = Totals(written[series], before.values + batch.count, before.sum + total)
    return Replay(len(page.log), totals, slots)


def _replay_events(page: Page, done: Replay, config: Config) -> Replay:
    """An entry at a time, each with its own coins, so that no estimate depends on where folds cut the log."""
    totals, slots = dict(done.totals), {slot: dict(sketches) for slot, sketches in done.slots.items()}
    for entry, parts, stamp, time, *_ in page.log[done.entries :]:
        whole, written = list(sum_events([entry])), Totals(time, 0, 0.0)
        targets = [(LIFETIME, whole)]
        if config.window:
            targets += [(part.slot, whole if len(parts) == 1 else list(sum_events([part]))) for part in parts]
        for slot, sums in targets:
            if slot not in slots:
                slots[slot] = dict(page.stored(slot))
            counters = slots[slot]
            for item, (series, events) in enumerate(sums):
                if series in page.roster.members:
                    counters[series] = _fed(counters.get(series), events, config, stamp, item, slot)
                    counters[series]._sampled |= entry.sampled
                    totals[series] = written
    return Replay(len(page.log), totals, slots)


def _fed(
    old: AnySketch | None, payload: Batch | Binned | int, config: Config, stamp: str, item: int, slot: int
) -> AnySketch:
    sketch = config.blank() if old is None else old.copy()
    sketch._rng = coins_for(stamp, item, slot)
    sketch._absorb(payload)  # type: ignore[arg-type]  # The service has matched the payload to the kind.
    sketch._rest()
    return sketch
