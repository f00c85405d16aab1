import argparse
import os
import shutil
import sys
import time
from importlib.util import find_spec

from bench import (
    fleet,
    fleet_reads,
    fleet_writes,
    histograms,
    library,
    memory,
    one_series,
    otlp,
    overload,
    scripts,
    stalls,
)
from bench.options import Options
from bench.rig import CORES, Rig
from bench.rows import HEADER
from tests.support import release

BESIDE_RELEASE = {
    "ingest": fleet_writes.ingest,
    "statsd-http": fleet_writes.statsd_http,
    "statsd-udp": fleet_writes.statsd_udp,
    "scrape": fleet_reads.scrape,
    "redis-ingest": fleet_writes.redis_ingest,
    "redis-reads": fleet_reads.redis_reads,
    "redis-scripts": scripts.measure,
    "counters": fleet_writes.counters,
    "redis-counters": fleet_writes.redis_counters,
    "one-series": one_series.batches,
    "one-value": one_series.single_values,
}
PARTS = BESIDE_RELEASE | {
    "pods": fleet_writes.pods,
    "redis-pods": fleet_writes.redis_pods,
    "histograms": histograms.measure,
    "otlp": otlp.measure,
    "library": library.measure,
    "stalls": stalls.measure,
    "memory": memory.measure,
    "memory-cap": memory.cap,
    "overload": overload.measure,
}

parser = argparse.ArgumentParser(
    prog="bench", description="Prints a Markdown table. It needs Linux and two idle cores."
)
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help=", ".join(PARTS))
parser.add_argument("--rounds", type=int, default=5, help="a figure is the median of so many, but a slot is sent once")
parser.add_argument("--seconds", type=int, default=1, help="of load in a round")
parser.add_argument("--hosts", type=int, default=fleet.HOSTS, help="fewer make a quick trial")
parser.add_argument(
    "--release-hosts", type=int, default=fleet.HOSTS, help="fewer shorten the wait for the last release's writes"
)
arguments = parser.parse_args()
options = Options(arguments.rounds, arguments.seconds, arguments.hosts, min(arguments.hosts, arguments.release_hosts))
if min(options) < 1 or options.hosts > fleet.HOSTS:
    parser.error(f"every number must be at least 1, and --hosts at most {fleet.HOSTS}")
missing = [name for name in ("wrk", "redis-server", "victoria-metrics", "taskset") if not shutil.which(name)]
if missing or len(CORES) < 2:
    parser.exit(1, "bench needs two cores, and Debian's wrk, redis-server and victoria-metrics packages\n")
if BESIDE_RELEASE.keys() & set(arguments.only):
    release.program()  # Stops now, and not minutes later, if git cannot give it.
    if not find_spec("simdjson"):
        parser.exit(1, "the last release is slower without pysimdjson, which needs Python 3.13 or earlier\n")

os.sched_setaffinity(0, {CORES[1]})
print(HEADER, flush=True)
with Rig() as rig:
    rig.keep_cores_awake()
    for part in arguments.only:
        started = time.monotonic()
        for row in PARTS[part](options):
            print(row.markdown(), flush=True)
        print(f"{part} took {time.monotonic() - started:.0f} s", file=sys.stderr)
