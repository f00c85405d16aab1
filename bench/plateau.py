"""Whether a process's memory has levelled off under the fleet."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from bench.fleet import ROUTES, VALUES

# The start of a run is not judged: the window, the caches and the allocator's free lists are filling.
WARM_SHARE = 0.4
# The growth that is let pass, as a share of what it would take to keep every value that is sent, at 8 bytes each.
_SHARE_OF_VALUES = 0.2
# Idempotency keys are kept for ten minutes, so until then they must add up.
_KEY_BYTES, _KEY_SECONDS = 300, 600


class Growth(NamedTuple):
    found: float
    allowed: float


def growth(sizes: Sequence[int], hosts: int, holds_keys: bool) -> Growth:
    """Bytes, from the first third of the judged time to the last. `sizes` has one for each second.

    It compares medians, because a scrape's buffers come and go.
    """
    start = int(len(sizes) * WARM_SHARE)
    third = (len(sizes) - start) // 3
    early, late = start + third / 2, len(sizes) - third / 2
    values = (late - early) * hosts * ROUTES * VALUES
    keys = (min(late, _KEY_SECONDS) - min(early, _KEY_SECONDS)) * hosts if holds_keys else 0
    found = median(sizes[-third:]) - median(sizes[start : start + third])
    return Growth(found, _SHARE_OF_VALUES * 8 * values + _KEY_BYTES * keys)
