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
    parser.add_argument(
        "--from",
        dest="start",
        metavar="TIME",
        help="in place of --window: RFC 3339, as 2026-12-20T10:00:00Z, or Unix seconds",
    )
    parser.add_argument("--to", dest="end", metavar="TIME", help="up to but not including this time; otherwise now")
    parser.add_argument("--step", metavar="DURATION", help="a row for each step of this length, such as 5m")
    parser.add_argument("--by", action="append", default=[], metavar="K", help="a row for each value of this label")
    parser.add_argument("--delta", type=fraction, metavar="D", help="the chance that an interval misses")
    parser.add_argument("--json", action="store_true", help="print the server's answer")
    remote.add_arguments(parser, "only series with this label; repeatable")


def run(arguments: argparse.Namespace) -> None:
    from midstream.client.calls import Selection, question

    selection = Selection(
        window=arguments.window,
        start=arguments.start,
        end=arguments.end,
        labels=remote.labels_of(arguments),
        by=arguments.by,
        delta=arguments.delta,
    )
    own = [("q", q) for q in arguments.q]
    with remote.connect(arguments, "READ", retry_for=1) as client:
        if arguments.step is not None:
            asked, own = "history", [*own, ("step", arguments.step)]
        elif arguments.q:
            asked = "quantiles"
        else:
            asked = "median" if client.describe(arguments.name)["kind"] == "quantile" else "count"
        answer: dict[str, Any] = client._run(question(arguments.name, asked, dict, own, selection))
    if arguments.json:
        print(json.dumps(answer))
        return
    by = list(dict.fromkeys(arguments.by))
    if "points" in answer:
        print(_history(answer, by))
    elif answer["groups"]:
        print(_table(by, [(_group_cells(group, by), group) for group in [*answer["groups"], answer]]))
    else:
        print(output.sentences(answer))
    # The server widens a span to whole slots, and cuts it to those that it keeps.
    if arguments.start is not None or arguments.end is not None:
        print(f"This covers {answer['window']['from']} to {answer['window']['to']}.")


def _group_cells(group: dict[str, Any], by: list[str]) -> list[str]:
    labels = group.get("labels")
    return ["(all)" if labels is None else output.printable(labels.get(name, "(none)")) for name in by]


def _history(answer: dict[str, Any], by: list[str]) -> str:
    rows = [
        ([*_group_cells(group, by), point["from"], point["to"]], point)
        for group in [*answer["groups"], answer]
        for point in group["points"]
    ]
    return _table([*by, "from", "to"], rows) if rows else "no values"


def _table(titles: list[str], rows: list[tuple[list[str], dict[str, Any]]]) -> str:
    """Each row is an answer, after the cells that say which."""
    answers = [answer for _, answer in rows]
    names = [name for name, *_ in output.estimates(answers[0])]
    counted = names != ["count"]
    lines = [[*titles, *(title for name in names for title in (name, "interval")), *["values"] * counted]]
    for cells, answer in rows:
        numbers = [cell for _, value, interval in output.estimates(answer) for cell in (value, interval)]
        lines.append([*cells, *numbers, *[f"{answer['count']:,}"] * counted])
    right = [*range(len(titles), len(lines[0]), 2)]
    inexact = [answer["guarantee"] for answer in answers if answer["guarantee"]["epsilon"]]
    weakest = max(inexact, key=lambda guarantee: guarantee["delta"], default=None)
    note = f"\n\nEach interval, taken alone, holds with {output.confidence(weakest)}." if weakest else ""
    return output.table(lines, right) + note + max(map(output.caveat, answers))
