"""Refusing a JSON body that holds more than any write may, before a parser has built it all."""

from collections import Counter

from midstream.formats.bodies import too_many_values
from midstream.model.errors import Refusal
from midstream.model.limits import MIB, Limits

_FIELDS = 5
# The arrays and objects of an item.
_CONTAINERS = 4
# Room for a body that is wrong in some way, which a parser can then name.
_SLACK = 250_000
_STEP_BYTES = 1 << 18
_MARKS = b',[{"'


def check_size(body: bytes, limits: Limits) -> None:
    if len(body) <= MIB:
        return
    # Labels may hold these marks too, but seldom so many that it is worth telling them apart.
    if _excess(Counter({mark: body.count(mark) for mark in _MARKS}), limits) and (
        refusal := _excess(_outside_texts(body), limits)
    ):
        raise refusal


def _excess(marks: Counter[int], limits: Limits) -> Refusal | None:
    commas, arrays, objects, quotes = (marks[mark] for mark in _MARKS)
    # An item may have as many empty labels as others.
    fields = limits.max_items * (2 * limits.max_labels + _FIELDS)
    if commas > 2 * limits.max_values + fields:
        return too_many_values(limits)
    if arrays + objects > _CONTAINERS * limits.max_items + _SLACK or quotes > 4 * fields + _SLACK:
        return Refusal(
            "too_large",
            f"the body has more arrays, objects or texts than {limits.max_items:,} items can; "
            "send flat arrays of numbers, and split the items over requests",
        )
    return None


def _outside_texts(body: bytes) -> Counter[int]:
    """How often each mark stands outside the quotes of a text, and how many such quotes there are."""
    marks, inside, carried = Counter[int](), 0, b""
    for start in range(0, len(body), _STEP_BYTES):
        step = (carried + body[start : start + _STEP_BYTES]).replace(b"\\\\", b"").replace(b'\\"', b"")
        carried = b"\\" if step.endswith(b"\\") else b""
        parts = step.split(b'"')
        outside = b"".join(parts[inside::2])
        marks.update({mark: outside.count(mark) for mark in _MARKS} | {ord('"'): len(parts) - 1})
        inside = (inside + len(parts) - 1) % 2
    return marks
