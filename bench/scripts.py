"""Redis's longest script, in which it serves nobody else, when one request holds the whole fleet."""

from collections.abc import Iterator

from bench.fleet import ROUTES, SLOT_SECONDS
from bench.options import Options
from bench.processor import wait_until_idle
from bench.rig import Rig
from bench.rows import Row
from bench.subject import Subject
from tests.support.release import COMMIT

_REQUESTS = 10
_LOG_ENTRIES = 100_000


def _longest_ms(hosts: int, old: bool) -> float:
    """While the series are made and written to, and their slot closes and then ages."""
    with Rig() as rig:
        subject = Subject(rig, hosts, old=old, on_redis=True)
        client = subject.redis.client
        client.config_set("slowlog-log-slower-than", 100)
        client.config_set("slowlog-max-len", _LOG_ENTRIES)
        for _ in range(_REQUESTS):
            subject.send_as_one_request()
            subject.pass_seconds(1)
        for slots in (1, 60):
            subject.pass_seconds(slots * SLOT_SECONDS)
            wait_until_idle(subject.processes)
        entries = client.slowlog_get(_LOG_ENTRIES)
        subject.check_count(subject.acknowledged)
    if not 0 < len(entries) < _LOG_ENTRIES:
        raise SystemExit(f"SLOWLOG has {len(entries):,} entries, so it may lack the longest")
    return max(entry["duration"] for entry in entries) / 1000


def measure(options: Options) -> Iterator[Row]:
    new, old = (_longest_ms(options.hosts, old) for old in (False, True))
    yield Row(f"Redis's longest script, under requests of {options.hosts * ROUTES:,} items", "ms", new, COMMIT, old)
