"""Show what a server has lately turned away."""

import argparse
import json
from dataclasses import replace
from typing import Any

from midstream.cli import output, remote


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the server's answer")
    remote.add_url(parser)
    parser.epilog = "Each replica has its own list. The token comes from MIDSTREAM_READ_TOKEN or MIDSTREAM_ADMIN_TOKEN."


def run(arguments: argparse.Namespace) -> None:
    from midstream.client import Client, calls

    call: calls.Call[Any] = calls.refusals()
    with remote.talking(lambda: Client(arguments.url, retry_for=1), "READ") as client:
        answer = client._run(replace(call, read=dict))
    if arguments.json:
        print(json.dumps(answer))
        return
    columns = ["last", "count", "sketch", "source", "code", "detail"]
    rows = [[_cell(refusal[column]) for column in columns] for refusal in answer["refusals"]]
    print(output.table([columns, *rows], right=[1]) if rows else "no refusals")


def _cell(value: str | int | None) -> str:
    return f"{value:,}" if isinstance(value, int) else output.printable(value or "-")
