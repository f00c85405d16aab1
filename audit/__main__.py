import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from audit.cases import all_cases, read_traces, short_cases
from audit.trials import run_case
from audit.verdicts import broken, report


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="audit", epilog="Set MIDSTREAM_TEST_DATA to add a folder of real traces.")
    parser.add_argument("--trials", type=int, default=100, help="seeds for each case")
    parser.add_argument("--size", type=int, default=50_000, help="values in a large stream")
    parser.add_argument("--short", action="store_true", help="what the tests run, with its own trials and size")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these algorithms and methods")
    parser.add_argument("--by-order", action="store_true", help="a row for each input order and trace")
    parser.add_argument("--jobs", type=int, help="processes; 1 runs in this one")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw error against bytes instead")
    parser.add_argument("--peers", action="store_true", help="compare kll with DataSketches and DDSketch instead")
    arguments = parser.parse_args(argv)
    if arguments.plot:
        from audit.plot import draw

        draw(arguments.plot)
        return 0
    if arguments.peers:
        from audit.peers import compare

        print(compare(read_traces(), arguments.trials))
        return 0

    cases = short_cases() if arguments.short else all_cases(read_traces(), arguments.size, arguments.trials)
    cases = [case for case in cases if case.name in (arguments.only or [case.name])]
    if not cases:
        parser.error("--only names no algorithm or method")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        results = list((map if arguments.jobs == 1 else pool.map)(run_case, cases))
    print(report(results, arguments.by_order))
    faults = broken(results)
    for result, how in faults:
        print(f"BROKEN: {result.case}: {how}")
    print(f"\n{len(cases):,} cases in {sum(case.trials for case in cases):,} runs; {len(faults)} broke a promise.")
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
