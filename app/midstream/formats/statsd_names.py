"""What stands before a StatsD line's value: a name, and in four dialects its tags too. And how both are spelled.

InfluxDB   name,tag=value,tag=value:1|ms
Librato    name#tag=value,tag=value:1|ms
Graphite   name;tag=value;tag=value:1|ms
SignalFx   name[tag=value,tag=value]:1|ms, with the brackets anywhere in the name
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from midstream.model.errors import Refusal, quote
from midstream.model.labels import RESERVED, check_name

# A name and a value, which is None for a tag that has none.
Tag = tuple[str, str | None]

# The mark before it tells the dialect. Any other, as in `cpu[0]` or `Users#show`, is part of the name.
_FIRST_TAG = re.compile(r"(?<!\\)[,#;\[][^,#;\[\]=]++=")
_SEPARATORS = {",": re.compile(r"(?<!\\),"), ";": re.compile(";")}
_BRACKETS = re.compile(r"\[((?:[^\[\]]++|\[[^\[\]]*+\])*+)\]")
_TWO_NUMBERS = re.compile(r":[-+0-9.]++:[-+0-9.]++$")
_INFLUX_ESCAPE = re.compile(r"\\([,= ])")


class Metric(NamedTuple):
    name: str
    tags: list[Tag]
    # One value, or several with colons between them.
    values: str


def split_metric(text: str) -> Metric:
    """`text` is a line up to its first bar."""
    name, _, values = text.partition(":")
    if "=" not in name or not (first := _FIRST_TAG.search(name)):
        return Metric(name, [], values)
    if (mark := first[0][0]) == "[":
        return _bracketed(text, first.start())
    # A tag's value may hold colons, so only what follows the last is a measurement.
    head, _, value = text.rpartition(":")
    own_name, *rest = (
        [head[: first.start()], *head[first.start() + 1 :].split(",")] if mark == "#" else _SEPARATORS[mark].split(head)
    )
    tags = split_tags(rest, "=")
    if mark == "#" and not any(own for _, own in tags):  # A Ruby setter, such as `User#name=`.
        return Metric(name, [], values)
    if _TWO_NUMBERS.search(head[-100:]):
        raise Refusal(
            "bad_line",
            "its last tag ends in numbers that may be values; after tags in the name, send value|type:value|type",
        )
    if mark == "," and "\\" in head:
        tags = [(tag, own and _INFLUX_ESCAPE.sub(r"\1", own)) for tag, own in tags]
    return Metric(own_name, tags, value)


def _bracketed(text: str, start: int) -> Metric:
    if not (brackets := _BRACKETS.match(text, start)):
        return Metric(text, [], "")
    more, _, values = text[brackets.end() :].partition(":")
    return Metric(text[:start] + more, split_tags(brackets[1].split(","), "="), values)


def split_tags(texts: Iterable[str], mark: str) -> list[Tag]:
    parts = (text.partition(mark) for text in texts if text)
    return [(name, value if marked else None) for name, marked, value in parts]


def sketch_name(name: str) -> str:
    return _short_sketch_name(name) if len(name) <= 200 else check_name(name)


@lru_cache(maxsize=4096)
def _short_sketch_name(name: str) -> str:
    for part in name.split("."):
        if any(map(str.isalpha, part)) and not re.search("[A-Za-z]", part):
            raise Refusal(
                "bad_line",
                f"{quote(part)} has no ASCII letter, so its sketch would be that of any name as long; "
                "rename it at the sender, or with a [[statsd]] rule in --rules",
            )
    return check_name(_spelled(name, "[^A-Za-z0-9_.-]"))


def label_name(tag: str) -> str:
    return (_label_name if len(tag) <= 200 else _label_name.__wrapped__)(tag)


@lru_cache(maxsize=4096)
def _label_name(tag: str) -> str:
    name = _spelled(tag, "[^A-Za-z0-9_]")
    return f"tag_{name}" if name in RESERVED or name.startswith("__") else name


def tag_labels(tags: Iterable[Tag]) -> dict[str, str]:
    values = defaultdict(set)
    for name, value in tags:
        values[label_name(name)].add("true" if value is None else value)
    return {name: ",".join(sorted(held - {""})) for name, held in values.items()}


def _spelled(text: str, forbidden: str) -> str:
    text = re.sub(forbidden, "_", text)
    return text if re.match("[A-Za-z_]", text) else f"_{text}"
