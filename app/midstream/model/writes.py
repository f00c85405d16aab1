"""What a request asks to have stored."""

from midstream.model.labels import Labels
from midstream.sketches.base import Kind
from midstream.sketches.batch import Batch

# Values for a quantile sketch, or a number of events for a counter.
Payload = Batch | int
Write = tuple[Labels, Payload]
# A write, with the name of its sketch.
Item = tuple[str, Write]


def kind_of(payload: Payload) -> Kind:
    return "quantile" if isinstance(payload, Batch) else "counter"


def accepted_count(payload: Payload) -> int:
    """What a reply counts: each value once, whatever its weight, and one for an increment of any size."""
    return len(payload.values) if isinstance(payload, Batch) else 1


def is_empty(payload: Payload) -> bool:
    """No values make no series. An increment of 0 does, so that a counter can be scraped from its start."""
    return isinstance(payload, Batch) and not payload.count
