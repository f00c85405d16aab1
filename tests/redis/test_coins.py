"""No two compactions on Redis share a coin. If those of like data did, their errors would add up, and not cancel.

Each test sends the same values many times over, so that only one source of coins decides its answers.
"""

import numpy as np
import pytest

from tests.support.redis_servers import replica
from tests.support.servers import ok
from tests.support.truth import assert_within_bounds, in_one_bucket

COPIES = 50
DELTA = 1e-6
BINARY = "application/octet-stream"


@pytest.fixture
def api(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        yield api


def send_to_every_series(api, values):
    ok(api.ingest(*[{"name": "t", "labels": {"host": str(n)}, "values": values.tolist()} for n in range(COPIES)]))


def next_slot(api, clock):
    # A fold that is under way would keep the next sweep from its page.
    api.maintain()
    clock.advance(60)
    api.maintain()


def assert_no_interval_misses(api, values, copies=COPIES):
    """At ranks that fall on many places in a stride, since a compaction errs little at some whatever its coin."""
    ordered = np.sort(values)
    for at in range(len(ordered) // 2, len(ordered) // 2 + 144, 9):
        answer = api.ask("t", "rank", value=ordered[at], delta=DELTA)
        assert answer["guarantee"]["epsilon"] > 0
        assert answer["lower"] <= (at + 1) / len(ordered) <= answer["upper"]
    qs = (np.arange(1, 20) / 20 + 0.0003).round(4).tolist()
    assert_within_bounds(api.ask("t", "quantiles", q=qs, delta=DELTA), ordered.repeat(copies))


@pytest.mark.parametrize("windowed", [True, False], ids=["in a slot", "in the lifetime"])
def test_series_that_are_compacted_as_their_log_is_replayed_and_folded(api, rng, windowed):
    """3,200 values are folded whole. 100 more wait in the log, where a read compacts them. The rest bring a fold."""
    api.create("t", **{} if windowed else {"window": None})
    values = in_one_bucket(rng.random(6500))
    for sent, end in [(0, 3200), (3200, 3300), (3300, 6500)]:
        send_to_every_series(api, values[sent:end])
        api.maintain()
        if sent:
            assert_no_interval_misses(api, values[:end])


def test_series_that_are_closed_together(api, clock, rng):
    send_to_every_series(api, values := in_one_bucket(rng.random(1200)))
    next_slot(api, clock)
    assert_no_interval_misses(api, values)


def test_series_that_are_compacted_as_they_age(api, clock, rng):
    """No slot has enough values to be closed, but the lifetime has too many to hold."""
    api.create("t", window={"keep": "1m"})
    values = in_one_bucket(rng.random(4000))
    for some in np.split(values, 4):
        send_to_every_series(api, some)
        next_slot(api, clock)
    for _ in range(2):
        next_slot(api, clock)
    assert_no_interval_misses(api, values)


def test_slots_that_are_closed_one_after_another(api, clock, rng):
    values = in_one_bucket(rng.random(1200))
    for _ in range(COPIES):
        ok(api.push("t", values))
        next_slot(api, clock)
    assert_no_interval_misses(api, values)


def test_one_cell_that_is_folded_again_and_again(api, rng):
    """Each write is large enough to be folded, and the sketch has room to keep what many compactions leave."""
    api.create("t", epsilon=0.002, window=None)
    values = in_one_bucket(rng.random(2**16))
    for _ in range(2 * COPIES):
        ok(api.post("/v1/sketches/t/values", content=values.tobytes(), headers={"content-type": BINARY}))
        api.maintain()
    assert_no_interval_misses(api, values, 2 * COPIES)
