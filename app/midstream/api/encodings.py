"""Reading Accept-Encoding."""

import re
from collections.abc import Iterable

_CHOICE = re.compile(r"\s*([\w*-]+)\s*(?:;\s*q\s*=\s*([01](?:\.[0-9]*)?)\s*)?")


def wants_gzip(headers: Iterable[str]) -> bool:
    """Whether gzip is acceptable, and no less welcome than plain text. A malformed choice counts for nothing."""
    choices = filter(None, map(_CHOICE.fullmatch, ",".join(headers).lower().split(",")))
    weights = {choice[1]: float(choice[2] or 1) for choice in choices}
    others = weights.get("*", 0.0)
    gzip = weights.get("gzip", weights.get("x-gzip", others))
    return gzip > 0 and gzip >= weights.get("identity", others)
