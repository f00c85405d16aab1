"""StatsD and DogStatsD lines: `name:value[:value...]|type[|@rate][|#tag:value,...]`."""

import math
import random
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

from midstream.formats.bodies import check_value_count
from midstream.model.errors import Refusal, quote
from midstream.model.labels import RESERVED, Labels, check_name, make_labels
from midstream.model.limits import Limits
from midstream.model.writes import Item
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import MAX_WEIGHT, Batch

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(slots=True)
class Group:
    """The lines for one series that become one write."""

    name: str
    labels: Labels
    is_counter: bool
    lines: list[int] = field(default_factory=list)
    # The values, or each increment.
    numbers: list[float] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)
    events: int = 0

    def item(self) -> Item:
        return self.name, (self.labels, self.events if self.is_counter else Batch(self.numbers, self.weights or None))


@dataclass(slots=True)
class Parsed:
    groups: list[Group] = field(default_factory=list)
    # The first bad lines, by their index, and how many there are of each code in all.
    bad: list[tuple[int, Refusal]] = field(default_factory=list)
    bad_counts: Counter[str] = field(default_factory=Counter)


def parse_statsd(body: bytes, limits: Limits, coins: random.Random) -> Parsed:
    """Each line is judged alone. Only a body with too many values is refused whole."""
    check_value_count(body.count(b"\n") - 1, limits)
    parsed, values = Parsed(), 0
    open_groups: dict[tuple[str, Labels, bool, bool], Group] = {}
    for index, raw in enumerate(body.removeprefix(b"\xef\xbb\xbf").split(b"\n")):
        if not (raw := raw.strip()):
            continue
        try:
            name, labels, is_counter, numbers, scale = _line(raw, limits)
        except Refusal as refusal:
            parsed.bad_counts[refusal.code] += 1
            if len(parsed.bad) < limits.max_items:
                parsed.bad.append((index, refusal))
            continue
        check_value_count(values := values + len(numbers), limits)
        events = sum(_round_at_random(number * scale, coins) for number in numbers) if is_counter else 0
        key = name, labels, is_counter, scale != 1 and not is_counter
        group = open_groups.get(key)
        if group is None or group.events + events > MAX_INCREMENT:
            group = open_groups[key] = Group(name, labels, is_counter)
            parsed.groups.append(group)
        group.lines.append(index)
        group.numbers += numbers
        group.events += events
        if key[3]:
            group.weights += [_round_at_random(scale, coins) for _ in numbers]
    return parsed


def _round_at_random(number: float, coins: random.Random) -> int:
    """Up or down, so that the mean is `number`."""
    whole = math.floor(number)
    return whole + (number != whole and coins.random() < number - whole)


def _line(raw: bytes, limits: Limits) -> tuple[str, Labels, bool, list[float], float]:
    try:
        line = raw.decode()
    except UnicodeDecodeError:
        raise Refusal("bad_line", "it is not UTF-8") from None
    if line.startswith(("_e{", "_sc|")):
        raise Refusal("unsupported_type", "events and service checks are not kept")
    metric, _, rest = line.partition("|")
    name, _, texts = metric.partition(":")
    if not (name and texts and rest):
        raise Refusal("bad_line", f"{quote(line)} is not of the form name:value|type")
    kind, *extras = rest.split("|")
    if kind not in ("ms", "h", "d", "c"):
        raise Refusal("unsupported_type", f"the type {quote(kind)} is not kept; send ms, h, d or c")
    numbers = [_number(text) for text in texts.split(":")]
    scale, tags = 1, []  # type: float, list[str]
    for extra in extras:  # Any other field, such as a container's id or a timestamp, is passed over.
        if extra.startswith("@"):
            scale = _scale(extra[1:])
        elif extra.startswith("#"):
            tags.append(extra[1:])
    if kind == "c" and min(numbers) < 0:
        raise Refusal("negative_count", "a counter cannot go down; send 0 or more")
    if kind == "c" and sum(map(float, numbers)) * scale > MAX_INCREMENT / 2:
        raise Refusal("bad_line", "the count is too large")
    return _sketch_name(name), _labels(",".join(tags), limits), kind == "c", numbers, scale


def _number(text: str) -> float:
    if len(text) > 400 or not _NUMBER.fullmatch(text) or not math.isfinite(number := float(text)):
        raise Refusal("bad_line", f"{quote(text)} is not a finite number")
    # A whole number stays one, so that a large count loses no digits.
    return int(text) if text.isdigit() else number


def _scale(text: str) -> float:
    rate = _number(text)
    if not 1 / MAX_WEIGHT <= rate <= 1:
        raise Refusal("bad_line", f"the sample rate is {text}; it must be from {1 / MAX_WEIGHT:f} to 1")
    return round(1 / rate) if math.isclose(1 / rate, round(1 / rate), rel_tol=1e-12) else 1 / rate


def _spelled(text: str, forbidden: str) -> str:
    text = re.sub(forbidden, "_", text)
    return text if re.match("[A-Za-z_]", text) else f"_{text}"


def _sketch_name(name: str) -> str:
    return _cached_name(name) if len(name) <= 200 else check_name(name)


@lru_cache(maxsize=4096)
def _cached_name(name: str) -> str:
    return check_name(_spelled(name, "[^A-Za-z0-9_.-]"))


def _labels(tags: str, limits: Limits) -> Labels:
    return make_labels((_tag_values if len(tags) <= 1024 else _tag_values.__wrapped__)(tags), limits) if tags else ()


@lru_cache(maxsize=4096)
def _tag_values(tags: str) -> dict[str, str]:
    values = defaultdict(set)
    for tag in filter(None, tags.split(",")):
        name, colon, value = tag.partition(":")
        name = _spelled(name, "[^A-Za-z0-9_]")
        values[f"tag_{name}" if name in RESERVED or name.startswith("__") else name].add(value if colon else "true")
    return {name: ",".join(sorted(held - {""})) for name, held in values.items()}
