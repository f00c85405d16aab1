"""Making a fleet's lifetime sketches look weeks old.

A default `kll` sketch with a past gains about 2,900 values, compacts them, and grows again: a cycle of ten minutes at
the fleet's rate. Series that start together go through it together, so that for minutes on end memory only rises and
nothing is compacted. Old series are spread evenly over the cycle, and then both memory and work are steady.
"""

from collections.abc import Callable

from bench import fleet
from bench.connection import Connection

_CYCLE = 2914
# A large count lets a compaction keep very few values, so that each cycle starts where the last one did.
_HEAVY_VALUES, _WEIGHT = 16, 2**19
# The raw values go in over several slots, because a slot with more than 1,000 may be compacted when it closes.
_RAW_SLOTS = 4
SLOTS = 1 + _RAW_SLOTS


def fill(port: int, hosts: int, next_slot: Callable[[], None]) -> int:
    """Fill `SLOTS` slots, which become the lifetimes when they age. Gives what they add to the sketch's count."""
    weights = b",".join([b"%d" % _WEIGHT] * _HEAVY_VALUES)
    with Connection(port) as connection:
        for host in range(hosts):
            heavy = (b",".join(fleet.numbers(_HEAVY_VALUES)) for _ in range(fleet.ROUTES))
            items = fleet.items(host, (b'"values":[%s],"weights":[%s]' % (values, weights) for values in heavy))
            connection.ingest(fleet.ingest_body(items), fleet.ROUTES * _HEAVY_VALUES)
    next_slot()
    counts = [1 + route * _CYCLE // (fleet.ROUTES * _RAW_SLOTS) for route in range(fleet.ROUTES)]
    for _ in range(_RAW_SLOTS):
        with Connection(port) as connection:
            for host in range(hosts):
                connection.ingest(fleet.ingest_body(fleet.value_items(host, counts)), sum(counts))
        next_slot()
    return hosts * (fleet.ROUTES * _HEAVY_VALUES * _WEIGHT + _RAW_SLOTS * sum(counts))
