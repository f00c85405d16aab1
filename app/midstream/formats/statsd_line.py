"""One StatsD or DogStatsD line: `name:value[:value...]|type[|@rate][|#tag:value,...]`.

`statsd_names` has the dialects that put tags in the name.
"""

import math
import re
from typing import NamedTuple

from midstream.formats.bodies import check_value_count
from midstream.formats.statsd_names import Tag, sketch_name, split_metric, split_tags, tag_labels
from midstream.model.errors import Refusal, quote
from midstream.model.labels import make_labels
from midstream.model.limits import Limits
from midstream.model.rules import NO_RULES, Rules
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import MAX_WEIGHT

TYPES = ("ms", "h", "d", "c")

# A rule can take time in proportion to the square of a name's length.
_LONGEST_MATCHED = 400
_TYPE_AND_RATE = re.compile(r"[a-z]++(?:\|@[^|:]*+)?+")
# Beside what the labels may take.
_LONGEST_REST = 1 << 16
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class Series(NamedTuple):
    """Lines that agree in all of this become one item."""

    name: str
    labels: bytes
    is_counter: bool
    weighted: bool


class Line(NamedTuple):
    series: Series
    # The values, or the increments.
    numbers: list[float]
    # One over the sample rate.
    scale: float


def parse_line(raw: bytes, limits: Limits, rules: Rules = NO_RULES) -> Line:
    """A refusal says which sketch the line was for, if that can be told."""
    try:
        line = raw.decode()
    except UnicodeDecodeError:
        raise Refusal("bad_line", "it is not UTF-8") from None
    if line.startswith(("_e{", "_sc|")):
        raise Refusal("unsupported_type", "events and service checks are not kept")
    head, _, rest = line.partition("|")
    longest = _LONGEST_REST + 2 * limits.max_labels * limits.max_label_bytes
    if "=" in head and len(head) > longest:
        raise Refusal("bad_line", f"its name and tags take {len(head):,} characters; send fewer or shorter tags")
    metric = split_metric(head)
    if not (metric.name and metric.values and rest):
        raise Refusal("bad_line", f"{quote(line)} is not of the form name:value|type")
    line_type = rest.partition("|")[0].partition(":")[0]
    renamed = rules.renamed(metric.name, line_type) if len(metric.name) <= _LONGEST_MATCHED else None
    name, of_rule = renamed or (sketch_name(metric.name), {})
    try:
        check_value_count(metric.values.count(":") + 1, limits)
        if len(rest) > longest:
            raise Refusal(
                "bad_line", f"its type, rate and tags take {len(rest):,} characters; send fewer or shorter tags"
            )
        if line_type not in TYPES:
            raise Refusal("unsupported_type", f"the type {quote(line_type)} is not kept; send ms, h, d or c")
        texts, rest = _repeated_values(metric.values, rest)
        numbers = [_number(text) for text in texts.split(":")]
        scale, tags = _extras(rest.split("|")[1:])
        labels = make_labels(tag_labels(metric.tags + tags) | of_rule, limits)
        if is_counter := line_type == "c":
            _check_counts(numbers, scale)
    except Refusal as refusal:
        raise refusal.about(name) from None
    return Line(Series(name, labels, is_counter, not is_counter and scale != 1), numbers, scale)


def _repeated_values(texts: str, rest: str) -> tuple[str, str]:
    """`10|ms:20|ms` as `10:20` and `ms`."""
    if not (first := _TYPE_AND_RATE.match(rest)) or not rest.startswith(":", first.end()):
        return texts, rest
    values, at = [texts], first.end()
    while rest.startswith(":", at):
        value, bar, _ = rest[at + 1 : at + 500].partition("|")
        own = _TYPE_AND_RATE.match(rest, at + 2 + len(value))
        if not bar or not own or own[0] != first[0]:
            raise Refusal("bad_line", "its values do not all have one type and rate; send them on lines of their own")
        values.append(value)
        at = own.end()
    return ":".join(values), first[0] + rest[at:]


def _extras(fields: list[str]) -> tuple[float, list[Tag]]:
    """One over the sample rate, and the tags. Any other field, such as a container's id, is passed over."""
    scale, tags = 1, []  # type: float, list[Tag]
    for field in fields:
        if field.startswith("@"):
            scale = _scale(field[1:])
        elif field.startswith("#"):
            tags += split_tags(field[1:].split(","), ":")
        elif tags and field in TYPES:  # Its value has been taken for part of a tag.
            raise Refusal("bad_line", f"it has a second type, {field}, after its tags; send a line for each value")
    return scale, tags


def _check_counts(numbers: list[float], scale: float) -> None:
    if min(numbers) < 0:
        raise Refusal("negative_count", "a counter cannot go down; send 0 or more")
    if sum(map(float, numbers)) * scale > MAX_INCREMENT / 2:
        raise Refusal("bad_line", "the count is too large")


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
