"""The raw JSON text of labels to their checked, encoded form, without parsing most of it."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from midstream.formats import bodies
from midstream.formats.json_text import parse_json
from midstream.model.errors import Refusal
from midstream.model.limits import MIB, Limits
from midstream.model.memo import Memo

# JSON cannot hold this unescaped.
BETWEEN_ITEMS = b"\0"

# What a value may hold and still be encoded just as it is written.
_PLAIN = bytes(range(ord(" "), ord("~") + 1)).replace(b"\\", b"")


class Listed(NamedTuple):
    labels: list[bytes]
    # How many of the items have labels of their own.
    labelled: int


class _Form(NamedTuple):
    """What labels that differ only in their values come to."""

    # With a %s for each value, and for each of those the value's place in the text.
    template: bytes
    order: list[int]


class JsonLabels:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        # Senders repeat their labels to the byte, and many send the same series in the same order each time.
        # The second of each key is the URL's labels.
        self._sets = Memo(self._read_set, lambda key, labels: _size(key) + len(labels), 32 * MIB)
        self._lists = Memo(
            self._read_list,
            lambda key, found: _size(key) + len(found.labels) * (len(key[1]) + 50) + len(key[0]),
            8 * MIB,
        )
        # Where series come and go, their labels' names still stay.
        self._forms = Memo(self._read_form, lambda key, _: 3 * _size(key), MIB)

    def of_one(self, text: bytes, url_labels: Mapping[str, str]) -> bytes:
        """`text` is empty if there is none."""
        return self._sets[text, _encoded(url_labels)]

    def of_many(self, texts: bytes, url_labels: Mapping[str, str]) -> Listed:
        """The same for texts with `BETWEEN_ITEMS` between them."""
        return self._lists[texts, _encoded(url_labels)]

    def _read_set(self, key: tuple[bytes, bytes]) -> bytes:
        text, of_url = key
        return bodies.check_labels(
            parse_json(text) if text else None, json.loads(of_url) if of_url else {}, self._limits
        )

    def _read_list(self, key: tuple[bytes, bytes]) -> Listed:
        texts, of_url = key
        if labels := self._of_one_form(texts, of_url):
            return Listed(labels, len(labels))
        own = texts.split(BETWEEN_ITEMS)
        return Listed([self._sets[text, of_url] for text in own], len(own) - own.count(b""))

    def _of_one_form(self, texts: bytes, of_url: bytes) -> list[bytes] | None:
        """None unless all have the same names, in the same spelling, with plain values that are not empty."""
        # Between the quotes come a name, a colon, a value and a comma, over and over.
        parts = texts.split(b'"')
        values = parts[3::4]
        if not values or b"" in values or b"".join(values).translate(None, _PLAIN):
            return None
        if len(texts) > (most := self._limits.max_label_bytes) and max(map(len, values)) > most:
            return None
        parts[3::4] = [b""] * len(values)
        blanks = b'"'.join(parts).split(BETWEEN_ITEMS)
        if blanks.count(blanks[0]) < len(blanks) or not (form := self._forms[blanks[0], of_url]):
            return None
        each, ordered = len(form.order), values.copy()
        for place, source in enumerate(form.order):
            ordered[place::each] = values[source::each]
        return (BETWEEN_ITEMS.join([form.template] * len(blanks)) % tuple(ordered)).split(BETWEEN_ITEMS)

    def _read_form(self, key: tuple[bytes, bytes]) -> _Form | None:
        """Has the careful reading check the text with a mark for each value, and sees where the marks go."""
        parts = key[0].split(b'"')
        marks = parts[3::4] = [b"<%d>" % place for place in range(len(parts) // 4)]
        try:
            encoded = self._read_set((b'"'.join(parts), key[1])).replace(b"%", b"%%")
        except Refusal:
            return None
        # A label in the URL could be taken for a mark.
        if not marks or len(parts) % 4 != 1 or b"<" in key[1] or any(encoded.count(mark) != 1 for mark in marks):
            return None
        order = sorted(range(len(marks)), key=lambda place: encoded.index(marks[place]))
        for mark in marks:
            encoded = encoded.replace(mark, b"%s")
        return _Form(encoded, order)


def _encoded(url_labels: Mapping[str, str]) -> bytes:
    return msgspec.json.encode(url_labels) if url_labels else b""


def _size(key: tuple[bytes, bytes]) -> int:
    return len(key[0]) + len(key[1]) + 250
