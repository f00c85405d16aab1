"""Ask a server for a median, quantiles or a count."""

import argparse
import json
from typing import Any

from midstream.cli import output, remote
from midstream.cli.arguments import fraction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the sketch")
    parser.add_argument("-q", action="append", default=[], metavar="Q", help="a quantile, such as 0.99; repeatable")
    parser.add_argument("--window", metavar="DURATION", help="the last so long, such as 5m; otherwise the lifetime")
    parser.add_argument("--by", action="append", default=[], metavar="K", help="a row for each value of this label")
    parser.add_argument("--delta", type=fraction, metavar="D", help="the chance that an interval misses")
    parser.add_argument("--json", action="store_true", help="print the server's answer")
    remote.add_arguments(parser, "only series with this label; repeatable")


def run(arguments: argparse.Namespace) -> None:
    from midstream.client.calls import Selection, question

    selection = Selection(
        window=arguments.window, labels=remote.labels_of(arguments), by=arguments.by, delta=arguments.delta
    )
    with remote.connect(arguments, "READ", retry_for=1) as client:
        asked = (
            "quantiles"
            if arguments.q
            else "median"
            if client.describe(arguments.name)["kind"] == "quantile"
            else "count"
        )
        answer: dict[str, Any] = client._run(
            question(arguments.name, asked, dict, [("q", q) for q in arguments.q], selection)
        )
    if arguments.json:
        print(json.dumps(answer))
    elif answer["groups"]:
        print(_table(answer, list(dict.fromkeys(arguments.by))))
    else:
        print(output.sentences(answer))


def _table(answer: dict[str, Any], by: list[str]) -> str:
    names = [name for name, *_ in output.estimates(answer)]
    counted = names != ["count"]
    rows = [[*by, *(title for name in names for title in (name, "interval")), *["values"] * counted]]
    for group in [*answer["groups"], answer]:
        labels = group.get("labels")
        row = ["(all)" if labels is None else output.printable(labels.get(name, "(none)")) for name in by]
        for _, value, interval in output.estimates(group):
            row += [value, interval]
        rows.append([*row, *[f"{group['count']:,}"] * counted])
    right = [*range(len(by), len(rows[0]), 2)]
    confidence = output.confidence(answer["guarantee"])
    note = f"\n\nEach interval, taken alone, holds with {confidence}." if answer["guarantee"]["epsilon"] else ""
    return output.table(rows, right) + note + output.caveat(answer)
