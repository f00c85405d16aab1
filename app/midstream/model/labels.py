"""Names, label sets, and the selectors that pick among them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from json.encoder import encode_basestring_ascii
from typing import Protocol, TypeGuard, TypeVar

import msgspec

from midstream.model.errors import invalid, quote
from midstream.model.limits import Limits

# Sorted by name and without empty values, so that equal label sets are equal tuples.
Labels = tuple[tuple[str, str], ...]
# For each label name, the values that it may have. The empty value stands for the label's absence.
Selector = Mapping[str, frozenset[str]]

NAME_PATTERN = r"[A-Za-z_][A-Za-z0-9_.:-]{0,199}"
LABEL_NAME_PATTERN = r"[A-Za-z_][A-Za-z0-9_]*"
RESERVED = ("sketch", "quantile", "q", "le")

_decode_texts = msgspec.json.Decoder(dict[str, str]).decode
_NAME = re.compile(NAME_PATTERN)
_LABEL_NAME = re.compile(LABEL_NAME_PATTERN)


class _HasLabels(Protocol):
    labels: Labels


Labelled = TypeVar("Labelled", bound=_HasLabels)


def is_name(name: object) -> TypeGuard[str]:
    return isinstance(name, str) and bool(_NAME.fullmatch(name))


def check_name(name: object) -> str:
    if not is_name(name):
        raise invalid(
            f"name is {quote(name)}; a sketch's name starts with a letter or _ and goes on with at most "
            "199 letters, digits or any of _ . : -"
        )
    return name


def check_label_name(name: str, place: str) -> str:
    if not _LABEL_NAME.fullmatch(name):
        raise invalid(f"{place}: {quote(name)} is no label name; use letters, digits and _, and no digit at the start")
    if name in RESERVED or name.startswith("__"):
        raise invalid(f"{place}: the label name {quote(name)} is reserved; choose another")
    return name


def make_labels(given: Mapping[str, object], limits: Limits) -> bytes:
    """Checked, and encoded."""
    for name, value in given.items():
        if type(value) is not str:
            raise invalid(f"labels: the value of {quote(name)} is not text; put it in quotes")
    return _canonical(tuple(given.items()), limits.max_labels, limits.max_label_bytes)


# Senders repeat their label sets, so most writes skip the checks.
@lru_cache(maxsize=4096)
def _canonical(pairs: Labels, max_labels: int, max_bytes: int) -> bytes:
    for name, value in pairs:
        check_label_name(name, "labels")
        try:
            size = max(len(name), len(value.encode()))
        except UnicodeEncodeError:
            raise invalid(f"labels: the value of {quote(name)} is not valid Unicode text") from None
        if size > max_bytes:
            raise invalid(f"labels: {quote(name)} takes {size:,} bytes; shorten it to {max_bytes:,}")
    # Empty ones count too, or they would let one entry of this cache grow without bound.
    if len(pairs) > max_labels + min(max_labels, sum(not value for _, value in pairs)):
        raise invalid(f"labels: there are {len(pairs)}; a series may have {max_labels}")
    return encode_labels(tuple(sorted(pair for pair in pairs if pair[1])))


def split_label(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise invalid(f"label is {quote(text)}; write it as name=value")
    return check_label_name(name, "label"), value


def parse_selector(texts: Iterable[str]) -> Selector:
    selector: dict[str, frozenset[str]] = {}
    for name, value in map(split_label, texts):
        selector[name] = selector.get(name, frozenset()) | {value}
    return selector


def matches(selector: Selector, labels: Labels) -> bool:
    held = dict(labels)
    return all(held.get(name, "") in values for name, values in selector.items())


def group_by(names: Collection[str], series: Iterable[Labelled]) -> dict[Labels, list[Labelled]]:
    """In order of their labels among `names`. A series that lacks one of them is in a group that lacks it too."""
    groups = defaultdict(list)
    for one in series:
        groups[tuple([pair for pair in one.labels if pair[0] in names])].append(one)
    return {labels: groups[labels] for labels in sorted(groups)}


def encode_labels(labels: Labels) -> bytes:
    """The stored form: one spelling for each label set."""
    pairs = [f"{encode_basestring_ascii(name)}:{encode_basestring_ascii(value)}" for name, value in labels]
    return f"{{{','.join(pairs)}}}".encode()


def decode_labels(data: bytes) -> Labels:
    """Anything but an object of texts is a ValueError."""
    try:
        return tuple(_decode_texts(data).items())
    except msgspec.DecodeError:
        raise ValueError("a series' labels are malformed") from None
