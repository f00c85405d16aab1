"""A block as Redis takes it: an entry for each page that its series are on."""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

from midstream.model.writes import NUMBER_BYTES, WEIGHT, Block, pack
from midstream.stores.log import LENGTH, SERIES
from midstream.stores.redis.records import encode_entry, page_of, series_column

# An entry's *load* stands for the work of folding it: its bytes, and something for itself and for each increment,
# which is replayed with its own coins.
_ENTRY_LOAD = 256
_INCREMENT_LOAD = 512


class Entries(NamedTuple):
    pages: list[int]
    loads: list[int]
    records: list[bytes]
    # Of all the series, end to end.
    tickets: bytes


def split_by_page(block: Block, tickets: list[bytes]) -> Entries:
    """`tickets` has one for each item. A series' items stay in their order."""
    pages = [ticket[:6] for ticket in tickets]
    if pages != (in_order := sorted(pages)):
        order = sorted(range(len(pages)), key=pages.__getitem__)
        block, tickets = block.take(order), [tickets[index] for index in order]
    entries = Entries([], [], [], b"".join(tickets))
    series, lengths = series_column(entries.tickets), pack("I", block.lengths)
    ends, start = list(accumulate(block.lengths, initial=0)), 0
    while start < len(in_order):
        end = bisect_right(in_order, in_order[start], start)
        record = encode_entry(
            series[SERIES.itemsize * start : SERIES.itemsize * end],
            lengths[LENGTH.itemsize * start : LENGTH.itemsize * end],
            block.numbers[NUMBER_BYTES * ends[start] : NUMBER_BYTES * ends[end]],
            block.weights[WEIGHT.itemsize * ends[start] : WEIGHT.itemsize * ends[end]],
            block.sampled,
        )
        increments = len(set(tickets[start:end])) if block.kind == "counter" else 0
        entries.pages.append(page_of(in_order[start]))
        entries.loads.append(len(record) + _ENTRY_LOAD + _INCREMENT_LOAD * increments)
        entries.records.append(record)
        start = end
    return entries
