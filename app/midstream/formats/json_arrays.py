"""A long JSON array of numbers straight to float64, in half the time that a Python float for each would take."""

import threading
from typing import NamedTuple

from midstream.model.limits import MIB

try:
    import simdjson
except ImportError:  # It has no wheels for the newest Pythons.
    simdjson = None  # type: ignore[assignment]

# A shorter body gains nothing, and a parser keeps buffers of several times its longest.
_SHORTEST, _LONGEST = 400, MIB

_local = threading.local()


class Cut(NamedTuple):
    numbers: bytes
    # The body, with the array emptied.
    rest: bytes


def cut_array(body: bytes) -> Cut | None:
    """None unless the body has just one opening bracket, and that starts numbers. It may be within a text."""
    if simdjson is None or not _SHORTEST <= len(body) <= _LONGEST:
        return None
    start = body.find(b"[")
    if start < 0 or body.find(b"[", start + 1) >= 0 or (end := body.find(b"]", start)) < 0:
        return None
    if not hasattr(_local, "parser"):
        _local.parser = simdjson.Parser()
    try:
        return Cut(
            bytes(_local.parser.parse(body[start : end + 1]).as_buffer(of_type="d")), body[: start + 1] + body[end:]
        )
    except (ValueError, TypeError, RuntimeError):
        return None
