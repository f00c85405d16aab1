import argparse
import os
import shutil
from pathlib import Path

from bench import chart, growth, ingestion, library, reading, stalls
from bench.rig import CORES, Rig
from bench.rows import HEADER

PARTS = {"ingestion": ingestion, "library": library, "reading": reading, "stalls": stalls, "growth": growth}

parser = argparse.ArgumentParser(
    prog="bench", description="Prints a Markdown table. It needs Linux and two idle cores."
)
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
parser.add_argument("--rounds", type=int, default=9, help="each figure is the median of so many")
parser.add_argument("--seconds", type=int, default=1, help="of load in a round")
parser.add_argument("--chart", type=Path, metavar="PNG", help="also draw the ingestion rates")
arguments = parser.parse_args()
missing = [name for name in ("wrk", "redis-server", "victoria-metrics", "taskset") if not shutil.which(name)]
if missing or len(CORES) < 2:
    parser.exit(1, "bench needs two cores, and Debian's wrk, redis-server and victoria-metrics packages\n")

os.sched_setaffinity(0, {CORES[1]})
rows = []
print(HEADER)
with Rig() as rig:
    rig.keep_cores_awake()
    for part in arguments.only:
        for row in PARTS[part].measure(arguments.rounds, arguments.seconds):
            rows.append(row)
            print(row.markdown(), flush=True)
if arguments.chart:
    chart.draw(rows, arguments.chart)
