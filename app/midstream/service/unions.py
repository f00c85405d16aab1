"""Which sketches answer for some series over a window, and their union."""

import sys
from collections.abc import Sequence
from typing import Any

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.sketches.answers import Estimate
from midstream.sketches.base import CountTable, QuantileTable, Summary, Union
from midstream.sketches.registry import AnySketch
from midstream.stores.base import Series


def parts_of(config: Config, series: Sequence[Series], first_slot: int | None) -> list[AnySketch]:
    """The sketches that hold each value from `first_slot` on, or of the lifetime, exactly once."""
    if first_slot is not None:
        return parts_within(series, first_slot)
    parts = [one.lifetime for one in series if one.lifetime is not None]
    return parts if config.writes_lifetime else parts + parts_of(config, series, 0)


def parts_within(series: Sequence[Series], first: int, end: int = sys.maxsize) -> list[AnySketch]:
    """The sketches of the slots from `first` up to `end`."""
    # Slots are in order, so the range has none before the last few. A series keeps many more.
    return [
        sketch
        for one in series
        if (held := one.slots) and held[-1][0] >= first
        for slot, sketch in held[first - held[-1][0] - 1 :]
        if first <= slot < end
    ]


def summarise(config: Config, parts: Sequence[AnySketch]) -> Summary:
    cls: Any = config.sketch_class
    if len(parts) > 1 and not cls._mergeable:
        raise Refusal(
            "unsupported",
            f"{config.algorithm} answers for one series at a time, and {len(parts):,} match; "
            "pick one with label=, or use kll, which answers for any union",
        )
    summary: Summary = cls._summarise(parts or [config.blank()])
    return summary


def total(config: Config, parts: Sequence[AnySketch], delta: float | None) -> Estimate:
    cls: Any = config.sketch_class
    estimate: Estimate = cls._total(parts or [config.blank()], delta)
    return estimate


def start_union(config: Config) -> Union:
    """For parts that come a few at a time, and that the algorithm can take together."""
    blank: Any = config.blank()
    union: Union = blank._start_union()
    return union


def quantile_table(config: Config, unions: Sequence[Sequence[AnySketch]], qs: Sequence[float]) -> QuantileTable:
    """What `summarise` answers for each of one or more unions, all of which the algorithm can take."""
    cls: Any = config.sketch_class
    blank = [config.blank()]
    table: QuantileTable = cls._tabulate([parts or blank for parts in unions], qs)
    return table


def count_table(config: Config, unions: Sequence[Sequence[AnySketch]]) -> CountTable:
    """What `total` answers for each of one or more unions."""
    cls: Any = config.sketch_class
    blank = [config.blank()]
    table: CountTable = cls._tabulate([parts or blank for parts in unions])
    return table
