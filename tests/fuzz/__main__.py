"""Fuzz one group of parsers with atheris: `make fuzz ARGS="json 150"`."""

import argparse
import os
import sys
import traceback
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["midstream"]):
    from tests.fuzz.targets import TARGETS


def main():
    parser = argparse.ArgumentParser(prog="make fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("seconds", type=int, nargs="?", default=150)
    arguments = parser.parse_args()
    checks, folder = TARGETS[arguments.target], Path(".fuzz", arguments.target)
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, check in enumerate(checks):
        for index, seed in enumerate(check.seeds):
            (corpus / f"seed-{number}-{index}").write_bytes(bytes([number]) + seed)
    shortest = {}
    # libFuzzer ends its process itself, so it runs in a child, and the files of faults decide the status.
    for earlier in folder.glob("*.txt"):
        earlier.unlink()
    if child := os.fork():
        sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) or any(folder.glob("*.txt")))

    def run(data):
        """The first byte chooses the check. A fault is noted and the run goes on, so that it hides no other."""
        check, data = checks[sum(data[:1]) % len(checks)], data[1:]
        try:
            check.run(data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            name = f"{check.run.__name__}-{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            if name not in shortest:
                print(f"FAULT: {folder / name}.txt", file=sys.stderr)
            if len(data) < shortest.get(name, sys.maxsize):
                shortest[name] = len(data)
                (folder / f"{name}.txt").write_text(f"{data!r}\n{traceback.format_exc()}", errors="backslashreplace")

    warnings.simplefilter("error", RuntimeWarning)
    flags = [f"-max_total_time={arguments.seconds}", "-timeout=5", "-rss_limit_mb=1024", "-max_len=4096"]
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={folder}/", "-print_final_stats=1", *flags], run)
    atheris.Fuzz()


main()
