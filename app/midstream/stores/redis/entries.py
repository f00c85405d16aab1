"""A block as Redis takes it: an entry for each page that its series are on, or a few if it has many times."""

from bisect import bisect_right
from itertools import accumulate
from typing import Any, NamedTuple

from midstream.model.writes import NUMBER_BYTES, TIME, WEIGHT, Block, pack
from midstream.stores.log import LENGTH, SERIES, Entry
from midstream.stores.redis.records import encode_entry, page_of, series_column

# An entry's *load* stands for the work of folding it: its bytes, and something for itself and for each cell that it
# changes on its own. A counter's entry does so, having its own coins, and one with times may well.
_ENTRY_LOAD = 256
_CELL_LOAD = 512
_MOST_CELLS = 256
# Less than the backlog that makes writes wait, so that one backfill holds up no others.
_MOST_TIMED_LOAD = 2 << 20


class Entries(NamedTuple):
    pages: list[int]
    loads: list[int]
    records: list[bytes]
    # Of all the series, end to end.
    tickets: bytes


def split_by_page(block: Block, tickets: list[bytes], slot_length: int) -> Entries:
    """`tickets` has one for each item. A series' items of one slot stay in their order."""
    pages = [ticket[:6] for ticket in tickets]
    slots = given_slots(block, slot_length)
    places: list[Any] = list(zip(pages, slots, strict=True)) if slots else pages
    if places != sorted(places):
        order = sorted(range(len(places)), key=places.__getitem__)
        block, tickets, pages = block.take(order), [tickets[index] for index in order], sorted(pages)
        slots = given_slots(block, slot_length)
    entries = Entries([], [], [], b"".join(tickets))
    series, lengths = series_column(entries.tickets), pack("I", block.lengths)
    cell_load = min(_CELL_LOAD, _MOST_TIMED_LOAD // len(slots)) if slots else _CELL_LOAD
    ends, start = list(accumulate(block.lengths, initial=0)), 0
    while start < len(pages):
        end = bisect_right(pages, pages[start], start)
        if slots:
            end = _end_of_cells(tickets, slots, start, end)
            cells = len(set(zip(tickets[start:end], slots[start:end], strict=True)))
        else:
            cells = len(set(tickets[start:end])) if block.kind == "counter" else 0
        entry = Entry(
            0,
            series[SERIES.itemsize * start : SERIES.itemsize * end],
            lengths[LENGTH.itemsize * start : LENGTH.itemsize * end],
            block.numbers[NUMBER_BYTES * ends[start] : NUMBER_BYTES * ends[end]],
            block.weights[WEIGHT.itemsize * ends[start] : WEIGHT.itemsize * ends[end]],
            block.sampled,
            block.binned,
        )
        record = encode_entry(entry, block.times[TIME.itemsize * start : TIME.itemsize * end], block.age)
        entries.pages.append(page_of(pages[start]))
        entries.loads.append(len(record) + _ENTRY_LOAD + cell_load * cells)
        entries.records.append(record)
        start = end
    return entries


def given_slots(block: Block, slot_length: int) -> list[int]:
    """For each item, the slot of its time without the sketch's lead, or `NO_TIME`. Empty if none has a time."""
    return [time // slot_length for time in block.time_list()] if block.times else []


def _end_of_cells(tickets: list[bytes], slots: list[int], start: int, end: int) -> int:
    """Where an entry must end, so as to reach no more cells than a fold should write at once."""
    cells = set()
    for index in range(start, end):
        cells.add((tickets[index], slots[index]))
        if len(cells) > _MOST_CELLS:
            return index
    return end
