"""Reading Accept-Encoding and Accept."""

import re
from collections.abc import Iterable

_CHOICE = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q\s*=\s*([01](?:\.[0-9]*)?)\s*)?")
_ZERO = re.compile(r"0(\.0*)?")


def wants_gzip(headers: Iterable[str]) -> bool:
    """Whether gzip is acceptable, and no less welcome than plain text. A malformed choice counts for nothing."""
    choices = filter(None, map(_CHOICE.fullmatch, ",".join(headers).lower().split(",")))
    weights = {choice[1]: float(choice[2] or 1) for choice in choices}
    others = weights.get("*", 0.0)
    gzip = weights.get("gzip", weights.get("x-gzip", others))
    return gzip > 0 and gzip >= weights.get("identity", others)


def names_media(headers: Iterable[str], media: str) -> bool:
    """Whether Accept asks for `media` by name, and with no other value for any of its parameters."""
    kind, parameters = _parts(media)
    for named, asked in map(_parts, ",".join(headers).split(",")):
        if (
            named == kind
            and parameters.items() <= (parameters | asked).items()
            and not _ZERO.fullmatch(asked.get("q", ""))
        ):
            return True
    return False


def _parts(media: str) -> tuple[str, dict[str, str]]:
    kind, *parameters = media.lower().split(";")
    pairs = (parameter.partition("=") for parameter in parameters)
    return kind.strip(), {name.strip(): value.strip().strip('"') for name, _, value in pairs}
