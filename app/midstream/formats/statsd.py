"""A body of StatsD lines to blocks."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from midstream.formats.bodies import check_value_count
from midstream.formats.statsd_line import Line, Series, parse_line
from midstream.model.errors import Refusal
from midstream.model.limits import MIB, Limits
from midstream.model.memo import Memo
from midstream.model.writes import Block, Payload, make_blocks
from midstream.sketches.base import MAX_INCREMENT

# A number no longer than this is finite, and as a count it is not too large at any sample rate.
_SHORT_VALUE = 300
_SHORT_COUNT = 12


@dataclass(slots=True)
class Parsed:
    blocks: list[Block] = field(default_factory=list)
    # For each item, by its position: its series, and how many values or increments it stands for.
    items: list[Series] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    # For each line, its series, or None if it is empty or bad.
    lines: list[Series | None] = field(default_factory=list)
    # The first bad lines, by their index, and how many there are of each code in all.
    bad: list[tuple[int, Refusal]] = field(default_factory=list)
    bad_counts: Counter[str] = field(default_factory=Counter)


class StatsdParser:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        # A line without its value is one that a sender repeats, so most lines cost one look-up here.
        self._known = Memo(self._without_value, lambda texts, _: 2 * sum(map(len, texts)) + 450, 48 * MIB)

    def parse(self, body: bytes, coins: random.Random) -> Parsed:
        """Each line is judged alone. Only a body with too many values is refused whole."""
        check_value_count(body.count(b"\n") - 1, self._limits)
        parsed, known = Parsed(), self._known
        numbers: dict[Series, list[Any]] = defaultdict(list)
        weights: dict[Series, list[int]] = defaultdict(list)
        note_line, unusual_values = parsed.lines.append, 0
        for raw in body.removeprefix(b"\xef\xbb\xbf").split(b"\n"):
            metric, _, rest = raw.partition(b"|")
            name, _, text = metric.partition(b":")
            like = known[name, rest]
            if like and text.replace(b".", b"", 1).isdigit():
                series, _, scale = like
                if scale == 1 and not series.is_counter and len(text) < _SHORT_VALUE:
                    numbers[series].append(float(text))
                    note_line(series)
                    continue
                if len(text) < _SHORT_COUNT:
                    _add(series, int(text) if text.isdigit() else float(text), scale, numbers, weights, coins)
                    note_line(series)
                    continue
            line = self._unusual(raw.strip(), parsed)
            note_line(line and line.series)
            if line:
                check_value_count(unusual_values := unusual_values + len(line.numbers), self._limits)
                for number in line.numbers:
                    _add(line.series, number, line.scale, numbers, weights, coins)
        check_value_count(sum(map(len, numbers.values())), self._limits)
        _make_items(parsed, numbers, weights)
        return parsed

    def _unusual(self, raw: bytes, parsed: Parsed) -> Line | None:
        try:
            return parse_line(raw, self._limits) if raw else None
        except Refusal as refusal:
            parsed.bad_counts[refusal.code] += 1
            if len(parsed.bad) < self._limits.max_items:
                parsed.bad.append((len(parsed.lines), refusal))
            return None

    def _without_value(self, texts: tuple[bytes, bytes]) -> Line | None:
        """What the texts before and after a good value mean, or None if they make the line bad."""
        try:
            return parse_line((b"%s:1|%s" % texts).strip(), self._limits)
        except Refusal:
            return None


def _add(
    series: Series,
    number: float,
    scale: float,
    numbers: dict[Series, list[Any]],
    weights: dict[Series, list[int]],
    coins: random.Random,
) -> None:
    numbers[series].append(_round_at_random(number * scale, coins) if series.is_counter else number)
    if series.weighted:
        weights[series].append(_round_at_random(scale, coins))


def _round_at_random(number: float, coins: random.Random) -> int:
    """Up or down, so that the mean is `number`."""
    whole = math.floor(number)
    return whole + (number != whole and coins.random() < number - whole)


def _make_items(parsed: Parsed, numbers: dict[Series, list[Any]], weights: dict[Series, list[int]]) -> None:
    payloads: list[Payload] = []
    for series, own in numbers.items():
        if series.is_counter:
            for events, count in _increments(own):
                parsed.items.append(series)
                parsed.counts.append(count)
                payloads.append(events)
        else:
            parsed.items.append(series)
            parsed.counts.append(len(own))
            payloads.append(own)
    names, labels = [series.name for series in parsed.items], [series.labels for series in parsed.items]
    parsed.blocks = make_blocks(names, labels, payloads, list(map(weights.get, parsed.items)) if weights else ())


def _increments(events: list[int]) -> Iterator[tuple[int, int]]:
    """Their sum and how many they are, in as few parts as keep each sum within what one increment may be."""
    total = count = 0
    for more in events:
        if total + more > MAX_INCREMENT:
            yield total, count
            total = count = 0
        total, count = total + more, count + 1
    yield total, count
