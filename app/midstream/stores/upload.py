"""Reading an upload a step at a time, and trusting none of it.

    upload  "MIDSTREAM" | version u8 | one table, as in `snapshot_format` | CRC-32 of all before it, u32

It may be cut anywhere after the table's head. A fault in it is a ValueError, and a limit that it passes a Refusal.
"""

import math
import zlib
from collections.abc import Callable

import msgspec
from msgspec import Struct

from midstream.model.config import Config
from midstream.model.errors import Refusal, invalid, quote
from midstream.model.label_policy import OVERFLOW
from midstream.model.labels import decode_labels, make_labels
from midstream.model.limits import Limits
from midstream.sketches.base import QuantileSketch
from midstream.sketches.codec import Reader, sized
from midstream.sketches.invariants import check_sketch
from midstream.sketches.registry import AnySketch, from_bytes
from midstream.stores.base import KEY_LIFETIME, Series
from midstream.stores.keys import decode_record
from midstream.stores.snapshot_format import Head, read_head, read_series, read_slot, read_version
from midstream.stores.transfers import Part, Progress, Step

# A step takes about so many bytes, and so many sketches or keys; a series counts as some more of those.
_STEP_BYTES = 1 << 18
_STEP_WORK = 1000
_SERIES_WORK = 4
# What bucket counts can add to a sketch that `--max-state-bytes` allows, and more.
_STATE_MARGIN = 1 << 18
# In milliseconds, some thousands of years from now. Lua's numbers are exact far beyond it.
_LAST_TIME = 2**47
# Redis holds a series' count as a float.
_EXACT_COUNT = 2**53


class _OpenSeries(Struct):
    labels: bytes
    written: int
    # In hexadecimal, since JSON has no infinity.
    total: str
    values: int
    slots_left: int
    last_slot: int = -1
    values_seen: int = 0


class _State(Struct):
    """What one step leaves for the next, beside the bytes that it could not use yet."""

    # The upload up to the end of the table's head.
    start: bytes
    series_left: int
    keys_left: int
    checksum: int
    # Of the series so far: those that have any sketch, and those that count under `--max-series`.
    numbered: int = 0
    capped: int = 0
    series: _OpenSeries | None = None
    ended: bool = False


class _Cut(Exception):
    """The rest of a field is still to come."""


class _Fields(Reader):
    def __init__(self, data: bytes, limits: Limits) -> None:
        super().__init__(data)
        self._most = limits.max_state_bytes

    def take(self, length: int) -> bytes:
        if length > self._most + _STATE_MARGIN:
            raise _state_limit(length, self._most)
        if length > self.remaining:
            raise _Cut
        return super().take(length)


def has_ended(progress: Progress) -> bool:
    return bool(progress.reader_state) and _load(progress)[0].ended


def read_step(name: str, before: Progress, data: memoryview, limits: Limits, check: Callable[[Config], None]) -> Step:
    """As much of `data`, which starts at `before`, as is quick to store. `check` has a say on the configuration."""
    state, unused = _load(before) if before.offset else (_begin(name, bytes(data), limits, check), b"")
    skipped = 0 if before.offset else len(state.start)
    # A long field is taken in ever larger steps, since each stores all of it so far.
    new = data[skipped : skipped + max(_STEP_BYTES, len(unused))]
    reader = _StepReader(_head(Reader(state.start)), state, limits)
    rest, is_cut = reader.read(unused + new)
    offset = before.offset + skipped + len(new) - (0 if is_cut else len(rest))
    if state.ended and offset < before.offset + len(data):
        raise ValueError("it has bytes left over")
    saved = sized(msgspec.json.encode(state)) + (rest if is_cut else b"")
    return Step(reader.head, reader.parts, reader.keys, offset, saved)


def _load(progress: Progress) -> tuple[_State, bytes]:
    reader = Reader(progress.reader_state)
    return msgspec.json.decode(reader.sized(), type=_State), reader.take(reader.remaining)


def _head(reader: Reader) -> Head:
    return read_head(reader, read_version(reader))


def _begin(name: str, data: bytes, limits: Limits, check: Callable[[Config], None]) -> _State:
    head = _head(reader := Reader(data))
    if head.name != name:
        raise ValueError(f"it is of the sketch {quote(head.name)}")
    check(head.config)
    _check_times(head)
    _check_limits(head, limits)
    start = data[: len(data) - reader.remaining]
    return _State(start, head.series, head.keys, zlib.crc32(start))


def _check_times(head: Head) -> None:
    window = head.config.window
    newest = head.now // window.slot if window else 0
    if not head.lead <= head.now < _LAST_TIME or max(head.horizon, head.closed) > newest:
        raise ValueError("its times are out of range")
    if window and head.lead % window.slot:
        raise ValueError("its lead on the clock is not a whole number of slots")


def _check_limits(head: Head, limits: Limits) -> None:
    config = head.config
    if head.series > limits.max_series + 1:  # One of them may turn out to be the overflow series.
        raise _series_limit(head, limits)
    if head.keys > limits.max_keys:
        raise invalid(f"it has {head.keys:,} idempotency keys, and the limit is {limits.max_keys:,}; raise --max-keys")
    if config.window and config.window.keep > config.window.slot * limits.max_slots:
        raise _slot_limit(limits)
    if config.largest_size > limits.max_state_bytes:
        raise _state_limit(config.largest_size, limits.max_state_bytes)


def _series_limit(head: Head, limits: Limits) -> Refusal:
    return Refusal(
        "series_limit", f"it has {head.series:,} series, and the limit is {limits.max_series:,}; raise --max-series"
    )


def _slot_limit(limits: Limits) -> Refusal:
    return invalid(f"it keeps more than {limits.max_slots:,} slots; raise --max-slots")


def _state_limit(size: int, most: int) -> Refusal:
    return invalid(f"a series takes {size:,} bytes in one slot, and the limit is {most:,}; raise --max-state-bytes")


class _StepReader:
    """Reads *records*: a series up to its slots, a slot, a key, or the checksum. Each is taken whole or not at all."""

    def __init__(self, head: Head, state: _State, limits: Limits) -> None:
        self.head = head
        self.parts: list[Part] = []
        self.keys: list[bytes] = []
        self._state = state
        self._limits = limits
        self._blank = head.config.blank()
        self._work = 0

    def read(self, data: bytes) -> tuple[bytes, bool]:
        """What is left of `data`, and whether that is because a record is cut off."""
        state, fields, used = self._state, _Fields(data, self._limits), 0
        while not state.ended and self._work < _STEP_WORK:
            try:
                self._read_record(fields)
            except _Cut:
                return data[used:], True
            end = len(data) - fields.remaining
            state.checksum, used = zlib.crc32(data[used:end], state.checksum), end
            self._work += 1
        return data[used:], False

    def _read_record(self, fields: Reader) -> None:
        state = self._state
        if state.series:
            self._read_slot(fields, state.series)
        elif state.series_left:
            self._read_series(fields)
        elif state.keys_left:
            record = fields.sized()
            if decode_record(record).expiry > self.head.now + KEY_LIFETIME:
                raise ValueError("an idempotency key expires too late")
            self.keys.append(record)
            state.keys_left -= 1
            self._work += len(record) // 100
        elif fields.unpack("<I")[0] == state.checksum:
            state.ended = True
        else:
            raise ValueError("its checksum does not match")
        if state.series and not state.series.slots_left:
            _check_count(state.series)
            state.series = None

    def _read_series(self, fields: Reader) -> None:
        state, config = self._state, self.head.config
        own, lifetime = read_series(fields)
        state.series_left -= 1
        state.capped += own.labels != OVERFLOW
        if state.capped > self._limits.max_series:
            raise _series_limit(self.head, self._limits)
        self._check_labels(own.labels)
        if own.written > self.head.now:
            raise ValueError("a series was last written after the sketch's own time")
        if own.slots and not config.window:
            raise ValueError("a series has slots, and the sketch has no window")
        if own.slots and config.writes_lifetime and not lifetime:
            raise ValueError("a counter has slots and no total")
        # Some may not have aged yet.
        if own.slots > 2 * self._limits.max_slots + 2:
            raise _slot_limit(self._limits)
        values, total = (own.values, own.total) if config.kind == "quantile" else (0, 0.0)
        state.series = _OpenSeries(own.labels, own.written, total.hex(), values, own.slots)
        if values >> 128:
            raise ValueError("the count of a series is out of range")
        if lifetime or own.slots:
            state.numbered += 1
            self._work += _SERIES_WORK
            self._add_part(state.series, True, self._open(lifetime, state.series) if lifetime else None)

    def _read_slot(self, fields: Reader, series: _OpenSeries) -> None:
        slot, data = read_slot(fields)
        window = self.head.config.window
        if not window or not series.last_slot < slot <= self.head.now // window.slot:
            raise ValueError("the slots of a series are out of order, or after the sketch's own time")
        series.last_slot, series.slots_left = slot, series.slots_left - 1
        if not self.parts:
            self._add_part(series, False, None)
        self.parts[-1].series.slots += ((slot, self._open(data, series)),)

    def _add_part(self, own: _OpenSeries, is_first: bool, lifetime: AnySketch | None) -> None:
        series = Series(decode_labels(own.labels), own.values, float.fromhex(own.total), lifetime, ())
        self.parts.append(Part(self._state.numbered - 1, is_first, own.labels, own.written, series))

    def _open(self, data: bytes, series: _OpenSeries) -> AnySketch:
        sketch = from_bytes(data)
        check_sketch(sketch, self._blank)
        if isinstance(sketch, QuantileSketch):
            series.values_seen += sketch.count
        return sketch

    def _check_labels(self, labels: bytes) -> None:
        given, limits = dict(decode_labels(labels)), self._limits
        if len(given) > limits.max_labels:
            raise invalid(f"a series has {len(given):,} labels; raise --max-labels")
        sizes = [len(text.encode(errors="replace")) for pair in given.items() for text in pair]
        if (size := max(sizes, default=0)) > limits.max_label_bytes:
            raise invalid(f"a label takes {size:,} bytes; raise --max-label-bytes")
        if make_labels(given, limits) != labels:
            raise ValueError("the labels of a series are not in their stored form")


def _check_count(series: _OpenSeries) -> None:
    stated, seen = series.values, series.values_seen
    if stated != seen and (seen < _EXACT_COUNT or not math.isclose(stated, seen, rel_tol=1e-6)):
        raise ValueError(f"a series has a count of {stated:,}, and its sketches hold {seen:,} values")
