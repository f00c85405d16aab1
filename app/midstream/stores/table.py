"""One sketch as the memory store holds it: a table of series that are replaced, never changed."""

from dataclasses import dataclass, field, replace

from midstream.model.config import Config
from midstream.model.labels import Labels
from midstream.model.writes import Payload
from midstream.sketches.base import Rng
from midstream.sketches.batch import Batch
from midstream.sketches.registry import AnySketch
from midstream.stores.base import Series
from midstream.stores.keys import Keys

# About what Python spends on each beside the serialised state, so that the cap on memory means memory.
_SERIES_OVERHEAD = 400
_LABEL_OVERHEAD = 160
_SKETCH_OVERHEAD = 500


@dataclass(slots=True)
class Table:
    config: Config
    # The latest time that this sketch has seen.
    now: int = 0
    # Slots before this one may have left for the lifetime, so no window can include them.
    horizon: int = 0
    series: dict[Labels, Series] = field(default_factory=dict)
    keys: Keys = field(default_factory=Keys)
    # No series was last written before this.
    oldest_write: int = 0


def measured(series: Series) -> Series:
    """A new series, with its `size` filled in."""
    series.size = sum(sketch._size() for _, sketch in series.slots) + (
        series.lifetime._size() if series.lifetime else 0
    )
    return series


def state_memory(series: Series) -> int:
    return series.size + _SKETCH_OVERHEAD * (len(series.slots) + (series.lifetime is not None))


def memory_of(series: Series) -> int:
    labels = sum(_LABEL_OVERHEAD + len(name) + len(value) for name, value in series.labels)
    return _SERIES_OVERHEAD + labels + state_memory(series)


def with_payload(series: Series, payload: Payload, config: Config, now: int, rng: Rng) -> Series:
    lifetime, slots, growth = series.lifetime, series.slots, 0
    if config.writes_lifetime:
        lifetime, growth = _fed(lifetime, payload, config, rng)
    if config.window:
        slot = now // config.window.slot
        current = None
        if slots and slots[-1][0] == slot:
            current, slots = slots[-1][1], slots[:-1]
        current, more = _fed(current, payload, config, rng)
        slots += ((slot, current),)
        growth += more
    count, total = series.count, series.total
    if isinstance(payload, Batch):
        count, total = count + payload.count, total + payload.total
    return Series(series.labels, now, count, total, lifetime, slots, series.size + growth)


def _fed(old: AnySketch | None, payload: Payload, config: Config, rng: Rng) -> tuple[AnySketch, int]:
    new = config.blank(rng) if old is None else old.copy()
    new._absorb(payload)  # type: ignore[arg-type]  # The service has matched the payload to the kind.
    return new, new._size() - (0 if old is None else old._size())


def aged(series: Series, horizon: int, config: Config, rng: Rng) -> Series:
    """The series without its slots before `horizon`, whose values are then in its lifetime."""
    old = [sketch for slot, sketch in series.slots if slot < horizon]
    lifetime = series.lifetime
    if not config.writes_lifetime:
        lifetime = config.blank(rng) if lifetime is None else lifetime.copy()
        for sketch in old:
            lifetime.merge(sketch)  # type: ignore[arg-type]  # One configuration made both.
    return measured(replace(series, lifetime=lifetime, slots=series.slots[len(old) :]))
