"""Compare the algorithms for an accuracy."""

import argparse
import json
from typing import Any

from midstream.cli import arguments as types
from midstream.cli.output import table
from midstream.model.limits import Limits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kind", choices=["quantile", "counter"], default="quantile")
    parser.add_argument("--epsilon", type=types.fraction, default=0.01, metavar="E", help="the error allowed (0.01)")
    parser.add_argument(
        "--delta", type=types.fraction, default=0.01, metavar="D", help="the chance of a larger one (0.01)"
    )
    parser.add_argument("--count", type=types.count, default=10**6, metavar="N", help="values or events (1e6)")
    parser.add_argument("--json", action="store_true", help="print what GET /v1/plan answers")


def run(arguments: argparse.Namespace) -> None:
    from midstream.service.planning import plan

    answer = plan(arguments.kind, arguments.epsilon, arguments.delta, arguments.count, Limits())
    if arguments.json:
        print(json.dumps(answer))
        return
    print(
        table([("algorithm", "bytes", "error", "assumes", "answers", "parameters"), *map(_row, answer["plans"])], [1])
    )
    for one in answer["plans"]:
        if one["note"]:
            print(f"\n{one['algorithm']}: {one['note']}")
    print(f"\nPick {answer['recommended']}. {answer['advice']}")
    if answer["papers"]:
        rows = [
            (one["algorithm"], f"{one['ours']:,}", f"{one['size']:,}", one["note"], one["source"])
            for one in answer["papers"]
        ]
        print("\n" + table([("size of", "ours", "theirs", "as", "in"), *rows], [1, 2]))


def _row(plan: dict[str, Any]) -> tuple[str, ...]:
    guarantee = plan["guarantee"]
    error = f"{guarantee['epsilon']:.2g} {guarantee['error']}" if guarantee["epsilon"] else "none"
    own = {name: value for name, value in plan["config"].items() if name not in ("algorithm", "epsilon", "delta")}
    return (
        plan["algorithm"] + ("" if plan["meets"] else " (no promise)"),
        f"{plan['bytes']:,}",
        error,
        plan["assumes"].replace("_", " "),
        plan["answers"],
        ", ".join(f"{name.replace('_', ' ')} {value:,}" for name, value in (own | plan["parameters"]).items()),
    )
