"""Send a column of numbers to a sketch."""

import argparse
import json
import re
import sys
import uuid
from collections import defaultdict
from contextlib import closing
from typing import TYPE_CHECKING, Any

from midstream.cli import files, remote
from midstream.cli.output import printable, values
from midstream.cli.pacing import interrupts_put_off
from midstream.model.errors import STATUS, CommandError, Refusal, quote
from midstream.model.limits import Limits

if TYPE_CHECKING:
    from midstream.client import Client
    from midstream.formats.text.reader import Rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the sketch")
    files.add_arguments(parser)
    parser.add_argument(
        "--label-column", action="append", default=[], metavar="C", help="a label from each row's cell; repeatable"
    )
    parser.add_argument("--time-column", metavar="C", help="when each row was measured: RFC 3339, or a Unix time")
    remote.add_arguments(parser, "a label for the series; repeatable")


def run(arguments: argparse.Namespace) -> None:
    from midstream.formats.text.reader import BATCH

    source, labels = files.Source(arguments, arguments.label_column, arguments.time_column), dict(arguments.label)
    if len(set(arguments.label)) > len(labels):
        raise CommandError("--label gives one name two values; a series has one")
    # Each row may need an item of its own.
    most = Limits().max_items if arguments.label_column or arguments.time_column is not None else BATCH
    push = _Push(arguments.name, labels)
    try:
        with (
            remote.connect(arguments, "WRITE", retry_for=5) as client,
            interrupts_put_off() as interrupted,
            closing(source.batches(most, interrupted)) as batches,
        ):
            for rows in batches:
                push.send(client, rows, source.reader.label_columns)
    except (CommandError, Refusal, KeyboardInterrupt) as error:
        if push.stored:
            source.report()
        held = source.reader.held_back if isinstance(error, KeyboardInterrupt) else None
        account = push.so_far(error) + (f"; {held}" if held else "")
        raise CommandError(f"{str(error) or 'interrupted'}. {account}") from None
    finally:
        if push.late:
            print(
                f"{values(push.late)} came too late for the sketch's window.keep, and went to its lifetime alone",
                file=sys.stderr,
            )
    source.report()
    if not push.stored:
        raise CommandError("there are no values to send")
    print(f"stored {values(push.stored)} in {arguments.name}")


class _Push:
    """Sends batches, and keeps account of what is stored."""

    def __init__(self, name: str, labels: dict[str, str]) -> None:
        self.stored = 0
        self.late = 0
        self._name = name
        self._labels = labels
        self._label_names: list[str] = []
        self._line = 0
        self._in_doubt: Rows | None = None

    def send(self, client: "Client", rows: "Rows", label_columns: list[str]) -> None:
        self._label_names = self._label_names or _label_names(label_columns, self._labels)
        self._in_doubt = rows
        if rows.labels or rows.times:
            self._ingest(client, rows)
        else:
            self.stored += client.observe(self._name, rows.values.tolist(), self._labels)
        self._line, self._in_doubt = rows.lines[-1], None

    def _ingest(self, client: "Client", rows: "Rows") -> None:
        from midstream.client.calls import Call, MidstreamError

        items, lines = self._items(rows)
        body, headers = json.dumps({"items": items}).encode(), {"Idempotency-Key": uuid.uuid4().hex}
        try:
            reply: dict[str, Any] = client._run(Call("POST", "/v1/ingest", "write", dict, body=body, headers=headers))
        except MidstreamError as error:
            # The server's word on a time ahead asks about milliseconds, which were already converted here.
            detail = error.detail.partition(". Is it in milliseconds?")[0]
            error.detail = re.sub(r"^items\[(\d+)\]", lambda item: f"line {lines[int(item[1])]}", detail)
            raise
        self.stored += reply["accepted"]
        self.late += reply.get("late", 0)
        if rejected := reply.get("rejected"):
            if not reply["accepted"]:
                raise MidstreamError(rejected[0]["code"], rejected[0]["detail"], STATUS.get(rejected[0]["code"]))
            self._line, self._in_doubt = rows.lines[-1], None
            raise CommandError(
                f"{values(len(rows.lines) - reply['accepted'])} from line {lines[rejected[0]['index']]} on "
                f"could not be stored: {rejected[0]['detail']}"
            )

    def _items(self, rows: "Rows") -> tuple[list[dict[str, Any]], list[int]]:
        """One for each label set and time, with its first line. No time is rounded: a slot may be any length."""
        places = defaultdict(list)
        for at in range(len(rows.lines)):
            places[rows.labels[at] if rows.labels else (), rows.times[at] if rows.times else None].append(at)
        numbers = rows.values.tolist()
        items = [
            {
                "name": self._name,
                "labels": self._labels | dict(zip(self._label_names, cells, strict=True)),
                "values": [numbers[at] for at in own],
                **({} if time is None else {"time": time / 1000}),
            }
            for (cells, time), own in places.items()
        ]
        return items, [rows.lines[own[0]] for own in places.values()]

    def so_far(self, error: BaseException) -> str:
        text = f"Stored {values(self.stored)}, through line {self._line}" if self.stored else "Stored 0 values"
        if (rows := self._in_doubt) and _may_have_arrived(error):
            text += f"; the next {len(rows.lines):,}, through line {rows.lines[-1]}, may be stored too"
        return text


def _label_names(columns: list[str], fixed: dict[str, str]) -> list[str]:
    """Spelled as StatsD's tags are."""
    from midstream.formats.statsd_names import label_name

    names: list[str] = []
    for column in columns:
        name = f"column_{column}" if column.isascii() and column.isdigit() else label_name(column)
        if name in names or name in fixed:
            raise CommandError(f"column {quote(column)} would be the label {name}, which another flag gives too")
        if name != column:
            print(f"column {printable(column)} is the label {name}", file=sys.stderr)
        names.append(name)
    return names


def _may_have_arrived(error: BaseException) -> bool:
    """A refusal of the sender's fault stored nothing. After no answer, or the store's failure, nobody knows."""
    status = getattr(error.__cause__, "status", None)
    return status is None or 500 <= status < 507
