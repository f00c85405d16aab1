"""A series as the memory store holds it: replaced, never changed, and with its bytes counted."""

from itertools import chain, takewhile

from midstream.model.config import Config
from midstream.model.labels import Labels
from midstream.sketches.base import Rng
from midstream.sketches.batch import Batch
from midstream.sketches.binned import Binned
from midstream.sketches.registry import AnySketch
from midstream.stores.base import Series

# About what Python spends on each beside the serialised state, so that the cap on memory means memory.
_SERIES_OVERHEAD = 330
_LABEL_OVERHEAD = 150
# No quantile sketch takes more than this while it is empty, or more than this for each value that it stands for.
_MOST_FIXED_BYTES = 256
_MOST_VALUE_BYTES = 16
# What bucket counts can add to a sketch's largest size.
_MOST_COUNTS_BYTES = 1 << 17


def measured(series: Series) -> Series:
    """A new series, with its `size` filled in."""
    series.size = sum(sketch._size() for _, sketch in series.slots) + (
        series.lifetime._size() if series.lifetime else 0
    )
    return series


def state_memory(series: Series) -> int:
    if series.lifetime is not None:
        return series.size + series.lifetime._overhead * (len(series.slots) + 1)
    return series.size + series.slots[0][1]._overhead * len(series.slots) if series.slots else 0


def labels_memory(labels: Labels) -> int:
    """They are held twice: decoded, and encoded to find the series by."""
    return _SERIES_OVERHEAD + _LABEL_OVERHEAD * len(labels) + 2 * sum(map(len, chain.from_iterable(labels)))


def most_growth(config: Config, items: int, count: int) -> int:
    """A bound on what `state_memory` can gain from so many items, with so many values in all by their weights."""
    most = items * config.largest_size
    if config.kind == "quantile":
        most = min(most + items * _MOST_COUNTS_BYTES, items * _MOST_FIXED_BYTES + count * _MOST_VALUE_BYTES)
    return (most + items * config.sketch_overhead) * (config.writes_lifetime + (config.window is not None))


def with_payload(
    series: Series, slot: int, payload: Batch | Binned | int, total: float, sampled: bool, config: Config, rng: Rng
) -> Series:
    """`total` is the sum of a batch."""
    lifetime, slots, growth = series.lifetime, series.slots, 0
    if config.writes_lifetime:
        lifetime, growth = _fed(lifetime, payload, sampled, config, rng)
    if config.window:
        at = len(slots)
        while at and slots[at - 1][0] >= slot:
            at -= 1
        exists = at < len(slots) and slots[at][0] == slot
        fed, more = _fed(slots[at][1] if exists else None, payload, sampled, config, rng)
        slots = slots[:at] + ((slot, fed),) + slots[at + exists :]  # noqa: RUF005  # Quicker than unpacking.
        growth += more
    count = series.count + (0 if isinstance(payload, int) else payload.count)
    return Series(series.labels, count, series.total + total, lifetime, slots, series.size + growth, series.origin)


def _fed(
    old: AnySketch | None, payload: Batch | Binned | int, sampled: bool, config: Config, rng: Rng
) -> tuple[AnySketch, int]:
    new = config.blank(rng) if old is None else old.copy()
    new._absorb(payload)  # type: ignore[arg-type]  # The service has matched the payload to the kind.
    new._sampled |= sampled
    new._rest()
    return new, new._size() - (0 if old is None else old._size())


def closed(series: Series, first: int, end: int) -> Series:
    """The series with its slots from `first` up to `end` closed. It is the same one if none of them wants that."""
    slots, size = series.slots, series.size
    for index in reversed(range(len(slots))):
        slot, sketch = slots[index]
        if slot < first:
            break
        if slot < end and sketch._wants_closing():
            (smaller := sketch.copy())._close()
            slots, size = (
                (*slots[:index], (slot, smaller), *slots[index + 1 :]),
                size + smaller._size() - sketch._size(),
            )
    if slots is series.slots:
        return series
    return Series(series.labels, series.count, series.total, series.lifetime, slots, size, series.origin)


def aged(series: Series, horizon: int, config: Config, rng: Rng) -> Series:
    """The series without its slots before `horizon`, whose values are then in its lifetime."""
    old = [sketch for _, sketch in takewhile(lambda own: own[0] < horizon, series.slots)]
    lifetime, size = series.lifetime, series.size - sum([sketch._size() for sketch in old])
    if not config.writes_lifetime:
        size -= lifetime._size() if lifetime else 0
        lifetime = config.blank(rng) if lifetime is None else lifetime.copy()
        for sketch in old:
            lifetime._take_in(sketch)  # type: ignore[arg-type]  # One configuration made both.
        lifetime._rest()
        size += lifetime._size()
    return Series(series.labels, series.count, series.total, lifetime, series.slots[len(old) :], size, series.origin)
