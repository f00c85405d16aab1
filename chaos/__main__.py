import argparse

from chaos.run import run

parser = argparse.ArgumentParser(prog="chaos", description="Fails if a write is lost or counted twice.")
parser.add_argument("--faults", type=int, default=300, help="each takes about a second")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--no-append-only", action="store_true", help="a control, which must fail")
arguments = parser.parse_args()
if arguments.faults < 1:
    parser.error("--faults must be at least 1")

report = run(arguments.faults, arguments.seed, append_only=not arguments.no_append_only)
for fault, times in sorted(report.faults.items()):
    print(f"{times:5} × {fault.replace('_', ' ')}")
print(f"{report.acknowledged:,} writes were acknowledged, after {report.retries:,} retries.")
print(f"{report.duplicates:,} had been stored by an earlier try.")
print(*report.errors[:20] or ["Nothing was lost or doubled."], sep="\n")
if len(report.errors) > 20:
    print(f"and {len(report.errors) - 20:,} more")
raise SystemExit(bool(report.errors))
