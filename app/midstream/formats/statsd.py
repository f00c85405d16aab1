"""A body of StatsD lines to blocks."""

import math
import random
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, compress, pairwise
from operator import not_
from typing import NamedTuple

from midstream.formats.bodies import check_value_count
from midstream.formats.statsd_line import Line, Series, parse_line
from midstream.model.errors import Refusal, quote
from midstream.model.limits import MIB, Limits
from midstream.model.memo import Memo
from midstream.model.rules import NO_RULES, Rules
from midstream.model.writes import Block, Payload, make_blocks
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import MAX_WEIGHT

# A plain value, and the rest of its line. With so few digits it is finite, and no count is too large at any rate.
_VALUE_AND_REST = re.compile(rb":([0-9]{1,11}+(?:\.[0-9]{0,40}+)?+)(\|.*+)")
# What comes before the value of a line that has no other. Only a tag in the name may hold a colon.
_NAME = re.compile(rb"\n[^\n:|=]*+(?:=[^\n|]*+)?")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# The limits are checked after each portion of a body.
_PORTION_BYTES = 1 << 17


@dataclass(slots=True)
class Parsed:
    blocks: list[Block] = field(default_factory=list)
    # For each item, by its position: its series, and how many values or increments it stands for.
    items: list[Series] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    # For each line, its series, or None if it is empty or bad.
    lines: list[Series | None] = field(default_factory=list)
    # The first bad lines, by their index; and how many there are in all, by code and by those lines' sketches.
    bad: list[tuple[int, Refusal]] = field(default_factory=list)
    bad_counts: Counter[tuple[str, str | None]] = field(default_factory=Counter)


class _Gathered(NamedTuple):
    # Each series' values or increments; and for each number of a sampled series, one over its sample rate.
    numbers: dict[Series, list[float]]
    scales: dict[Series, list[float]]
    # The sketches that have a sample rate or a fractional count, by name and by whether it is a counter.
    sampled: set[tuple[str, bool]]


class StatsdParser:
    def __init__(self, limits: Limits, rules: Rules = NO_RULES) -> None:
        self._rules = rules
        self._limits = limits
        # A sender repeats the text before and after a value, so most lines cost one look-up here.
        self._known = Memo(self._without_value, lambda texts, _: 2 * sum(map(len, texts)) + 500, 48 * MIB)
        # The series of those among them that have no sample rate.
        self._unsampled: dict[tuple[bytes, bytes], Series] = {}

    def parse(self, body: bytes, coins: random.Random) -> Parsed:
        """Each line is judged alone. Only a body with too many values or series is refused whole."""
        check_value_count(body.count(b"\n") - 1, self._limits)
        parsed, gathered = Parsed(), _Gathered(defaultdict(list), defaultdict(list), set())
        start = len(_BYTE_ORDER_MARK) if body.startswith(_BYTE_ORDER_MARK) else 0
        while start <= len(body):
            end = len(body) if len(body) - start <= _PORTION_BYTES else body.rfind(b"\n", start, start + _PORTION_BYTES)
            if end >= 0:
                self._add_portion(b"\n" + body[start:end], parsed, gathered)
            else:  # One long line. A search through it for plain values would hold the interpreter.
                end = found if (found := body.find(b"\n", start)) >= 0 else len(body)
                check_value_count(body.count(b":", start, max(start, body.find(b"|", start, end))), self._limits)
                self._add_unusual(b"\n" + body[start:end], parsed, gathered)
            check_value_count(sum(map(len, gathered.numbers.values())), self._limits)
            # Datagrams that are stored together cannot be split by their senders, and are never this long.
            if len(body) > _PORTION_BYTES and len(gathered.numbers) > self._limits.max_items:
                raise Refusal("too_large", f"the lines are for more than {self._limits.max_items:,} series; split them")
            start = end + 1
        _make_items(parsed, gathered, coins)
        return parsed

    def _add_portion(self, portion: bytes, parsed: Parsed, gathered: _Gathered) -> None:
        """`portion` has a newline before each line."""
        # What is before a value starts at a newline, and takes in any earlier lines that have no plain value.
        *pieces, last = _VALUE_AND_REST.split(portion)
        befores, texts, rests = pieces[::3], pieces[1::3], pieces[2::3]
        found = list(map(self._unsampled.get, zip(befores, rests, strict=True)))
        start = 0
        for end in [*compress(range(len(found)), map(not_, found)), len(found)]:
            if start < end:  # Appends each value to its series' list, with no loop in Python.
                lists = map(gathered.numbers.__getitem__, found[start:end])  # type: ignore[arg-type]
                deque(map(list.append, lists, map(float, texts[start:end])), maxlen=0)
                parsed.lines += found[start:end]
            if end < len(found):
                self._add_other(befores[end], texts[end], rests[end], parsed, gathered)
            start = end + 1
        self._add_unusual(last, parsed, gathered)

    def _add_other(self, before: bytes, text: bytes, rest: bytes, parsed: Parsed, gathered: _Gathered) -> None:
        if start := before.rindex(b"\n"):
            self._add_unusual(before[:start], parsed, gathered)
        if _NAME.fullmatch(before, start) and (like := self._known[around := (before[start:], rest)]):
            if like.scale == 1:
                if len(self._unsampled) > len(self._known):  # That has emptied itself.
                    self._unsampled.clear()
                self._unsampled[around] = like.series
            _add(Line(like.series, [float(text)], like.scale), parsed, gathered)
        else:
            self._add_unusual(b"%s:%s%s" % (before[start:], text, rest), parsed, gathered)

    def _add_unusual(self, text: bytes, parsed: Parsed, gathered: _Gathered) -> None:
        """`text` has a newline before each line."""
        for raw in text.split(b"\n")[1:]:
            try:
                line = parse_line(raw, self._limits, self._rules) if (raw := raw.strip()) else None
            except Refusal as refusal:
                if refusal.code == "too_large":
                    raise
                line = None
                kind = refusal.code, refusal.sketch
                if len(parsed.bad) < self._limits.max_items:
                    parsed.bad.append((len(parsed.lines), refusal.about(refusal.sketch, quote_line(raw))))
                elif kind not in parsed.bad_counts:
                    kind = refusal.code, None
                parsed.bad_counts[kind] += 1
            if line:
                _add(line, parsed, gathered)
            else:
                parsed.lines.append(None)

    def _without_value(self, around: tuple[bytes, bytes]) -> Line | None:
        """What the texts before and after a plain value mean, or None if they make the line bad or hold more values."""
        try:
            line = parse_line((b"%s:1%s" % around).strip(), self._limits, self._rules)
        except Refusal:
            return None
        return line if len(line.numbers) == 1 else None


def quote_line(raw: bytes) -> str:
    return quote(raw[:1000].decode(errors="backslashreplace"), 200)


def _add(line: Line, parsed: Parsed, gathered: _Gathered) -> None:
    series, numbers, scale = line
    parsed.lines.append(series)
    if scale != 1:
        gathered.sampled.add((series.name, series.is_counter))
    if series.is_counter:
        numbers = [(int(number) if number % 1 == 0 else number) * scale for number in numbers]
    elif series.weighted:
        gathered.scales[series] += [scale] * len(numbers)
    gathered.numbers[series] += numbers


def _make_items(parsed: Parsed, gathered: _Gathered, coins: random.Random) -> None:
    payloads: list[Payload] = list(gathered.numbers.values())
    parsed.items, parsed.counts = list(gathered.numbers), list(map(len, gathered.numbers.values()))
    for position in [at for at, series in enumerate(parsed.items) if series.is_counter]:
        series = parsed.items[position]
        if any(own % 1 for own in gathered.numbers[series]):
            gathered.sampled.add((series.name, True))
        (payloads[position], parsed.counts[position]), *more = _increments(gathered.numbers[series], coins)
        for events, count in more:
            parsed.items.append(series)
            parsed.counts.append(count)
            payloads.append(events)
    weights = {series: _weights(gathered.numbers[series], own, coins) for series, own in gathered.scales.items()}
    names, labels = [series.name for series in parsed.items], [series.labels for series in parsed.items]
    parsed.blocks = make_blocks(names, labels, payloads, list(map(weights.get, parsed.items)) if weights else ())
    for block in parsed.blocks if gathered.sampled else ():
        block.sampled = (block.name, block.kind == "counter") in gathered.sampled


def _increments(counts: list[float], coins: random.Random) -> Iterator[tuple[int, int]]:
    """Their sum and how many they are, in as few parts as keep each sum within what one increment may be.

    Their fractions are rounded once, together: up or down at random, so that the mean is right.
    """
    total, count = 0, 0
    if fractions := sum([own % 1 for own in counts]):
        total = math.floor(fractions + coins.random())
    for whole in map(int, counts):
        if total + whole > MAX_INCREMENT:
            yield total, count
            total = count = 0
        total, count = total + whole, count + 1
    yield total, count


def _weights(values: list[float], scales: list[float], coins: random.Random) -> list[int]:
    """Whole weights with the means `scales`. One coin rounds their running sum in the order of the values, so that
    the weight at or below any value is off by less than 1."""
    if not any(scale % 1 for scale in scales):
        return list(map(int, scales))
    order = sorted(range(len(values)), key=values.__getitem__)
    carried = map(math.floor, accumulate([scales[at] % 1 for at in order], initial=coins.random()))
    weights = [0] * len(values)
    for at, (before, after) in zip(order, pairwise(carried), strict=True):
        weights[at] = min(int(scales[at]) + after - before, MAX_WEIGHT)
    return weights
