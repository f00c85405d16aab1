"""What `--rules` says: new names for StatsD lines, and the configurations of the sketches that writes create."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from midstream.model.errors import invalid, quote
from midstream.model.labels import check_label_name
from midstream.sketches.base import Kind

_LABEL = re.compile(r"\{([^{}]*)\}")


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
    """`*` takes any text, and `{x}` takes some that has no dot as the group x.

    Senders choose the names, so no name may make a pattern slow. What stands between two wildcards is therefore taken
    at the first place where it fits, and never tried at another: that leaves the most for the rest.
    """
    labels = [check_label_name(label, "match") for label in _LABEL.findall(text)]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise invalid(f"match has {{{repeated[0]}}} twice; a series has one value for a label")
    if set(_LABEL.sub("", text)) & set("{}"):
        raise invalid(f"match is {quote(text)}, which has a brace without its partner")
    if re.search(r"\}[*{]", text):
        raise invalid(f"match is {quote(text)}, which does not say where the label ends; put a dot or other text there")
    first, *others = map(_between_stars, re.split(r"\*+", text))
    return re.compile(_settled([first, *(f".*?{other}" for other in others)]), re.DOTALL)


def _between_stars(text: str) -> str:
    start, *pieces = _LABEL.split(text)
    labelled = [
        f"(?P<{label}>[^.]+{'?' * bool(after)}){re.escape(after)}"
        for label, after in zip(pieces[::2], pieces[1::2], strict=True)
    ]
    return re.escape(start) + _settled(labelled)


def _settled(patterns: list[str]) -> str:
    """One after the other. Only the last may be tried again."""
    return "".join([*(f"(?>{pattern})" for pattern in patterns[:-1]), *patterns[-1:]])
