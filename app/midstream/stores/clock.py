"""What a store does when its clock has gone back a long way.

A sketch's time never runs backwards, so it stands still while the clock is behind it. If the clock is far behind and
stays so, the sketch goes on in a fresh slot, at a fixed *lead* on the clock that answers take off again. Nothing stored
has to move. Its windows start at that slot, since nobody knows when the earlier ones really were.

`lua/sweep.lua` does the same on Redis.
"""

import logging

from midstream.model.durations import format_duration

log = logging.getLogger(__name__)

# In milliseconds. A shorter step back, or one within a slot, is waited out.
FAR_BEHIND = 60_000
# A clock that is right again within this time has changed nothing.
PATIENCE = 20_000


def report_step_back(name: str, behind: int) -> None:
    log.warning(
        "The clock went back %s. The windows of %s start afresh; its lifetime keeps every value",
        format_duration(behind // 1000 * 1000),
        name,
    )
