"""What the fleet sends: each host, once a second, five values for each of its routes."""

import functools
import random
from collections.abc import Iterable, Sequence

import numpy as np

from bench.rig import latencies

HOSTS = 100
ROUTES = 100
VALUES = 5
SLOT_SECONDS = 60
SKETCH = "t"
_POD_SECONDS = 6
# What a DogStatsD client packs into one datagram, to fit an Ethernet frame.
_DATAGRAM_BYTES = 1432

_random = random.Random(0)


@functools.cache
def _numbers() -> list[bytes]:
    return [repr(value).encode() for value in latencies(np.random.default_rng(0), 200_000).tolist()]


def numbers(count: int) -> list[bytes]:
    """Latencies as text. They are cut from a stock, because printing them afresh takes longer than storing them."""
    start = _random.randrange(len(_numbers()) - count)
    return _numbers()[start : start + count]


@functools.cache
def labels(host: int) -> list[tuple[bytes, bytes]]:
    """The host's and the route's name, for each of this host's series."""
    return [(b"web-%03d" % host, b"/api/route-%02d" % route) for route in range(ROUTES)]


def items(host: int, payloads: Iterable[bytes]) -> list[bytes]:
    """An item of `/v1/ingest` for each route. A payload is the JSON of its fields beside `name` and `labels`."""
    return [
        b'{"name":"%s","labels":{"host":"%s","route":"%s"},%s}' % (SKETCH.encode(), *names, payload)
        for names, payload in zip(labels(host), payloads, strict=True)
    ]


def value_items(host: int, counts: Sequence[int] = (VALUES,) * ROUTES) -> list[bytes]:
    return items(host, (b'"values":[%s]' % b",".join(numbers(count)) for count in counts))


def pod_items(host: int, second: int) -> list[bytes]:
    """As many as a host has, but each from a pod that soon gives way to another: 100,000 of them in a slot."""
    return [
        b'{"name":"%s","labels":{"pod":"web-%03d-%02d-%d","route":"%s"},"values":[%s]}'
        % (SKETCH.encode(), host, place, (second + place) // _POD_SECONDS, route, b",".join(numbers(VALUES)))
        for place, (_, route) in enumerate(labels(host))
    ]


def ingest_body(some_items: Iterable[bytes]) -> bytes:
    return b'{"items":[%s]}' % b",".join(some_items)


def statsd_lines(host: int) -> list[bytes]:
    """One value to a line, with the routes mixed as the requests that they time would be."""
    return [
        b"%s:%s|ms|#host:%s,route:%s" % (SKETCH.encode(), number, *names)
        for names, number in zip(labels(host) * VALUES, numbers(ROUTES * VALUES), strict=True)
    ]


def datagrams(lines: Sequence[bytes]) -> list[bytes]:
    each = _DATAGRAM_BYTES // (max(map(len, lines)) + 1)
    return [b"\n".join(lines[start : start + each]) for start in range(0, len(lines), each)]
