"""What `--rules` says: new names for StatsD lines, and the configurations of the sketches that writes create."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from midstream.model.errors import invalid, quote
from midstream.model.labels import check_label_name
from midstream.sketches.base import Kind

_PIECE = re.compile(r"(\*+|\{[^{}]*\})")


class StatsdRule(NamedTuple):
    pattern: re.Pattern[str]
    # None fits any.
    type: str | None
    name: str


class SketchRule(NamedTuple):
    pattern: re.Pattern[str]
    # The fields of a PUT, for each kind of sketch that it can make.
    fields: Mapping[Kind, Mapping[str, Any]]


class Rules(NamedTuple):
    """In each list, the first that fits wins."""

    statsd: Sequence[StatsdRule] = ()
    sketch: Sequence[SketchRule] = ()

    def renamed(self, name: str, line_type: str) -> tuple[str, dict[str, str]] | None:
        """The sketch for a StatsD line, and the labels that its name holds."""
        for rule in self.statsd:
            if rule.type in (None, line_type) and (match := rule.pattern.fullmatch(name)):
                return rule.name, match.groupdict()
        return None

    def fields_for(self, name: str, kind: Kind) -> Mapping[str, Any]:
        """Those of a PUT that would make the sketch which a write of this kind is to create."""
        fitting = (rule.fields[kind] for rule in self.sketch if kind in rule.fields and rule.pattern.fullmatch(name))
        return next(fitting, {"kind": kind})


NO_RULES = Rules()


def compile_match(text: str) -> re.Pattern[str]:
    """`*` takes any text, and `{x}` takes some that has no dot as the group x."""
    parts, labels = [], list[str]()
    for index, piece in enumerate(_PIECE.split(text)):
        if index % 2 == 0:
            if set(piece) & set("{}"):
                raise invalid(f"match is {quote(text)}, which has a brace without its partner")
            parts.append(re.escape(piece))
        elif piece.startswith("*"):
            parts.append(".*")
        elif (label := check_label_name(piece[1:-1], "match")) in labels:
            raise invalid(f"match has {piece} twice; a series has one value for a label")
        else:
            labels.append(label)
            parts.append(f"(?P<{label}>[^.]+)")
    return re.compile("".join(parts), re.DOTALL)
