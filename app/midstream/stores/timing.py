"""Which slot a write goes into, when it has a time or an age of its own.

A write is *late* if its slot is no longer kept. It goes into the slot just before the oldest one that is, which no
window reaches, and so it joins the lifetime as any old slot does. `lua/append.lua` counts late ones in the same way.
"""

from typing import NamedTuple

import numpy as np

from midstream.model.writes import NO_TIME, NUMBER_BYTES, TIME, WEIGHT
from midstream.stores.log import LENGTH, SERIES, Entry


class Arrival(NamedTuple):
    """A sketch as a write finds it."""

    slot_length: int
    now: int
    # As `stores.clock` explains.
    lead: int
    oldest_slot: int


def placed(entry: Entry, times: bytes, age: int, arrival: Arrival) -> list[Entry]:
    """An entry for each slot that the items go into. `times` and `age` are as in their block."""
    length, now, lead, oldest = arrival
    if not times:
        return [entry._replace(slot=max(max(0, now - age) // length, oldest - 1))]
    given = np.frombuffer(times, TIME)
    moments = np.minimum(np.where(given == NO_TIME, now - age, given + lead), now)
    slots = np.maximum(moments // length, max(0, oldest - 1))
    if not np.count_nonzero(slots != slots[0]):
        return [entry._replace(slot=int(slots[0]))]
    series, lengths = np.frombuffer(entry.series, SERIES), np.frombuffer(entry.lengths, LENGTH)
    order, of_numbers = slots.argsort(kind="stable"), slots.repeat(lengths).argsort(kind="stable")
    slots, series, lengths = slots[order], series[order], lengths[order]
    numbers = np.frombuffer(entry.numbers, f"V{NUMBER_BYTES}")[of_numbers]
    weights = np.frombuffer(entry.weights, WEIGHT)[of_numbers] if entry.weights else np.empty(0)
    ends = np.flatnonzero(np.diff(slots, append=-1)) + 1
    parts, start, first = [], 0, 0
    for end, last in zip(ends.tolist(), lengths.cumsum()[ends - 1].tolist(), strict=True):
        columns = series[start:end], lengths[start:end], numbers[first:last], weights[first:last]
        own = [column.tobytes() for column in columns]
        parts.append(Entry(int(slots[start]), own[0], own[1], own[2], own[3], entry.sampled, entry.binned))
        start, first = end, last
    return parts


def late_count(parts: list[Entry], arrival: Arrival) -> int:
    """As `Block.count` counts."""
    return sum(len(part.numbers) for part in parts if part.slot < arrival.oldest_slot) // NUMBER_BYTES
