"""A step of a restore as lua/restore_step.lua takes it. The series fill pages in the order of the upload."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby

import msgspec
from msgspec import Struct

from midstream.stores.keys import decode_record
from midstream.stores.redis.calls import page_size
from midstream.stores.redis.records import (
    LIFETIME,
    NO_LEDGER,
    NO_STAMP,
    NONE,
    Ledger,
    Slot,
    Totals,
    decode_ledger,
    encode_ledger,
    series_number,
    slot_stamp,
)
from midstream.stores.transfers import Part, Progress, Step


class _Part(Struct):
    serial: int
    is_first: bool
    labels: str
    written: int
    slots: list[int]


class _Page(Struct):
    number: int
    ledger: str
    oldest_slot: int
    open_slot: int
    parts: list[_Part]


class _Key(Struct):
    expiry: int
    rejected: Sequence[int]
    late: int


class _Step(Struct):
    # The upload's offset before it and after it.
    start: int
    offset: int
    now: int
    horizon: int
    lead: int
    pages: list[_Page]
    keys: list[_Key]


def step_arguments(before: Progress, step: Step, stamps: Sequence[str]) -> list[bytes]:
    """`stamps` are random, and at least as many as the parts. The store's state is the ledger of the last page."""
    head, size, last = step.head, page_size(step.head.config), before.store_state
    pages, stored = [], []
    for stamp, (number, group) in zip(stamps, groupby(step.parts, lambda part: part.number // size), strict=False):
        parts = list(group)
        is_new = parts[0].is_first and parts[0].number % size == 0
        old = NO_LEDGER if is_new else decode_ledger(NO_STAMP, last)
        page, ledger, sketches = _filled(number, old, parts, stamp, head.closed)
        pages.append(page)
        stored += [last := encode_ledger(ledger), *sketches]
    receipts = list(map(decode_record, step.keys))
    keys = [_Key(receipt.expiry, receipt.outcome.rejected, receipt.outcome.late) for receipt in receipts]
    described = msgspec.json.encode(_Step(before.offset, step.offset, head.now, head.horizon, head.lead, pages, keys))
    return [described, step.reader_state, last, *stored, *(b"".join(receipt.key) for receipt in receipts)]


def _filled(number: int, old: Ledger, parts: list[Part], stamp: str, closed: int) -> tuple[_Page, Ledger, list[bytes]]:
    totals = dict(old.totals)
    sizes = Counter({slot: own.size for slot, own in old.slots.items()})
    holders = defaultdict(int, {slot: own.holders for slot, own in old.slots.items()})
    described, sketches, open_slot = [], [], NONE
    for part in parts:
        series, serial = part.series, part.number + 1
        totals[series_number(number, serial)] = Totals(part.written, series.count, series.total)
        cells = [(LIFETIME, series.lifetime), *series.slots] if series.lifetime else list(series.slots)
        for slot, sketch in cells:
            sketches.append(sketch.to_bytes())
            sizes[slot] += len(sketches[-1])
            holders[slot] |= 1 << len(totals) - 1
            if slot >= closed and sketch._wants_closing():
                open_slot = max(open_slot, slot)
        described.append(_Part(serial, part.is_first, part.labels.decode(), part.written, [slot for slot, _ in cells]))
    slots = {slot: Slot(slot_stamp(stamp, slot), sizes[slot], holders[slot]) for slot in sorted(sizes)}
    ledger = Ledger(stamp, slots, totals)
    return _Page(number, stamp, ledger.oldest_slot, open_slot, described), ledger, sketches
