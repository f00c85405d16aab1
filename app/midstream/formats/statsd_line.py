"""One StatsD or DogStatsD line: `name:value[:value...]|type[|@rate][|#tag:value,...]`."""

import math
import re
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

from midstream.formats.bodies import check_value_count
from midstream.model.errors import Refusal, quote
from midstream.model.labels import RESERVED, check_name, make_labels
from midstream.model.limits import Limits
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import MAX_WEIGHT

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


def parse_line(raw: bytes, limits: Limits) -> Line:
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
    check_value_count(texts.count(":") + 1, limits)
    if len(rest) > _LONGEST_REST + 2 * limits.max_labels * limits.max_label_bytes:
        raise Refusal("bad_line", f"its type, rate and tags take {len(rest):,} characters; send fewer or shorter tags")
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
    series = Series(_sketch_name(name), _labels(",".join(tags), limits), kind == "c", kind != "c" and scale != 1)
    return Line(series, numbers, scale)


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


def _labels(tags: str, limits: Limits) -> bytes:
    return make_labels((_tag_values if len(tags) <= 1024 else _tag_values.__wrapped__)(tags), limits)


@lru_cache(maxsize=4096)
def _tag_values(tags: str) -> dict[str, str]:
    values = defaultdict(set)
    for tag in filter(None, tags.split(",")):
        name, colon, value = tag.partition(":")
        name = _spelled(name, "[^A-Za-z0-9_]")
        values[f"tag_{name}" if name in RESERVED or name.startswith("__") else name].add(value if colon else "true")
    return {name: ",".join(sorted(held - {""})) for name, held in values.items()}
