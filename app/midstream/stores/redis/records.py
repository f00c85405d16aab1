"""The bytes of a page in Redis. lua/page.lua reads the same ones, and docs/redis.md says what each is for.

    roster  for each member: ticket | labels | newline; then a seal
    ledger  slots u32 | members u32 | slot ... | member ... | seal
      slot    number f64 | stamp, 16 characters | bytes f64 | a bit for each member that has a sketch there, u64
      member  series u64 | last write f64 | count f64 | sum f64
    entry   version u8 | form u8 | sampled u8 | has times u8 | items u32 | age u64 |
            series u64 ... | lengths u32 ... | times i64 ... | numbers | weights | CRC-32 u32
      form    0 for numbers alone, 1 with weights, 2 for the records of `sketches.binned`

A seal is the first 8 hexadecimal digits of the SHA-1 of all before it, which is the one checksum that Lua has.
Damage is a ValueError.
"""

import hashlib
import struct
from binascii import a2b_hex
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from midstream.model.labels import Labels, decode_labels
from midstream.model.writes import NUMBER_BYTES, TIME, WEIGHT
from midstream.sketches.codec import add_checksum, strip_checksum
from midstream.stores.log import LENGTH, SERIES, Entry
from midstream.stores.timing import Arrival, placed

VERSION = 2
# Stand in for a slot's number.
LIFETIME, NONE = -1, -2
NO_STAMP = "0" * 16
# A ledger has a bit for each.
MOST_MEMBERS = 64
TICKET_BYTES = 32

_HEAD = struct.Struct("<I16s16sdI16sddddddd")
_RECEIVED = struct.Struct("<16sddddd")
_COUNTS = struct.Struct("<II")
_SLOT = struct.Struct("<d16sdQ")
_MEMBER = struct.Struct("<Qddd")
_ENTRY = struct.Struct("<BB??IQ")
_PLAIN, _WEIGHTED, _BINNED = range(3)
# What a record of the wrong length raises, and one with an infinity for a whole number.
_MISFITS = (struct.error, OverflowError)


class Head(NamedTuple):
    """As much of a page's head as a replica needs."""

    roster: str
    ledger: str
    # The position of the log's first entry.
    first: int
    # The slot whose cells are to be closed when it ends, or `NONE`.
    open_slot: int


class Member(NamedTuple):
    ticket: str
    labels: Labels


class Roster(NamedTuple):
    stamp: str
    # By series, in the order in which Redis has them.
    members: Mapping[int, Member]
    size: int


class Totals(NamedTuple):
    written: float
    # How many values were ever written, by their weights, and their sum.
    values: float
    sum: float


class Slot(NamedTuple):
    stamp: str
    size: int
    # A bit for each series of the ledger's `totals`, in their order.
    holders: int


class Ledger(NamedTuple):
    stamp: str
    # The lifetime, if there is one, and then from the oldest.
    slots: Mapping[int, Slot]
    totals: Mapping[int, Totals]

    def holders(self, slot: int) -> list[int]:
        """The series that have a sketch in the slot."""
        bits = self.slots[slot].holders
        return [series for bit, series in enumerate(self.totals) if bits >> bit & 1]

    def stamp_of(self, slot: int) -> str:
        return self.slots[slot].stamp if slot in self.slots else NO_STAMP

    @property
    def oldest_slot(self) -> int:
        return next((slot for slot in self.slots if slot != LIFETIME), NONE)


class Logged(NamedTuple):
    """An entry, with what Redis noted as it came."""

    # With the slot in which it arrived.
    entry: Entry
    # Its items again, by the slots that they go into, oldest first.
    parts: Sequence[Entry]
    stamp: str
    time: float
    load: int
    size: int


NO_ROSTER = Roster(NO_STAMP, {}, 0)
NO_LEDGER = Ledger(NO_STAMP, {}, {})


def page_of(ticket: bytes) -> int:
    return int(ticket[:6], 16)


def series_column(tickets: bytes) -> bytes:
    """A `SERIES` for each of the tickets, which are end to end: its page and serial number, without the digest."""
    return np.frombuffer(a2b_hex(tickets), SERIES)[::2].tobytes()


def series_number(page: int, serial: int) -> int:
    """As `series_column` has it."""
    return int.from_bytes((page << 40 | serial).to_bytes(8, "big"), "little")


def slot_stamp(ledger: str, slot: int) -> str:
    """For a slot that is written with the ledger of that stamp."""
    return f"{int(ledger, 16) ^ (slot - NONE):016x}"


def holder_bits(totals: Iterable[int], holders: Iterable[int]) -> int:
    held = set(holders)
    return sum(1 << bit for bit, series in enumerate(totals) if series in held)


def decode_head(record: bytes) -> Head:
    try:
        _, roster, ledger, first, *_, open_slot = _HEAD.unpack(_unsealed(record))
        return Head(roster.decode(), ledger.decode(), int(first), int(open_slot))
    except _MISFITS:
        raise ValueError("the head of a page is malformed") from None


def decode_roster(stamp: str, text: bytes) -> Roster:
    """Lua has checked its seal, and taken it off."""
    members = {
        int.from_bytes(a2b_hex(line[:16]), "little"): Member(
            line[:TICKET_BYTES].decode(), decode_labels(line[TICKET_BYTES:])
        )
        for line in text.splitlines()
    }
    return Roster(stamp, members, 2 * len(text) + 600 * len(members))


def encode_ledger(ledger: Ledger) -> bytes:
    slots = [_SLOT.pack(number, stamp.encode(), size, bits) for number, (stamp, size, bits) in ledger.slots.items()]
    members = [_MEMBER.pack(series, *totals) for series, totals in ledger.totals.items()]
    text = b"".join([_COUNTS.pack(len(slots), len(members)), *slots, *members])
    return text + _seal(text)


def decode_ledger(stamp: str, record: bytes) -> Ledger:
    text = _unsealed(record)
    try:
        middle = _COUNTS.size + _SLOT.size * _COUNTS.unpack_from(text)[0]
        rows = _SLOT.iter_unpack(text[_COUNTS.size : middle])
        slots = {int(number): Slot(own.decode(), int(size), bits) for number, own, size, bits in rows}
        return Ledger(stamp, slots, {row[0]: Totals(*row[1:]) for row in _MEMBER.iter_unpack(text[middle:])})
    except _MISFITS:
        raise ValueError("a ledger is malformed") from None


def encode_entry(entry: Entry, times: bytes, age: int) -> bytes:
    """Without its slot, which Redis notes. `times` and `age` are as in a block."""
    form = _BINNED if entry.binned else _WEIGHTED if entry.weights else _PLAIN
    head = _ENTRY.pack(VERSION, form, entry.sampled, bool(times), len(entry.series) // SERIES.itemsize, age)
    return add_checksum(b"".join([head, entry.series, entry.lengths, times, entry.numbers, entry.weights]))


def decode_logged(slot_length: int, received: bytes | None, record: bytes | None) -> Logged:
    """`slot_length` is 0 for a sketch without slots."""
    if received is None or record is None:
        raise ValueError("part of a log is missing")
    try:
        stamp, slot, time, load, lead, oldest = _RECEIVED.unpack(_unsealed(received))
        entry, times, age = _decode_entry(int(slot), record)
        parts = [entry]
        if slot_length and (times or age):
            parts = placed(entry, times, age, Arrival(slot_length, int(time), int(lead), int(oldest)))
        return Logged(entry, parts, stamp.decode(), time, int(load), len(record))
    except _MISFITS:
        raise ValueError("a write is malformed") from None


def _decode_entry(slot: int, record: bytes) -> tuple[Entry, bytes, int]:
    try:
        body = strip_checksum(record)
    except ValueError:
        raise ValueError("a write fails its checksum") from None
    version, form, sampled, timed, items, age = _ENTRY.unpack_from(body)
    if version != VERSION:
        raise ValueError("a write has a format version that this release does not read")
    lengths_at = _ENTRY.size + items * SERIES.itemsize
    times_at = lengths_at + items * LENGTH.itemsize
    numbers_at = times_at + timed * items * TIME.itemsize
    count = sum(struct.unpack_from(f"<{items}I", body, lengths_at))
    weights_at = numbers_at + count * NUMBER_BYTES
    if form > _BINNED or len(body) != weights_at + (form == _WEIGHTED) * count * WEIGHT.itemsize:
        raise ValueError("a write is malformed")
    columns = body[_ENTRY.size : lengths_at], body[lengths_at:times_at], body[numbers_at:weights_at]
    return Entry(slot, *columns, body[weights_at:], sampled, form == _BINNED), body[times_at:numbers_at], age


def _seal(text: bytes) -> bytes:
    return hashlib.sha1(text, usedforsecurity=False).hexdigest()[:8].encode()


def _unsealed(record: bytes) -> bytes:
    if _seal(record[:-8]) != record[-8:]:
        raise ValueError("a record of a page fails its checksum")
    return record[:-8]
