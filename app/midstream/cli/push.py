"""Send a column of numbers to a sketch."""

import argparse
from contextlib import closing

from midstream.cli import files, remote
from midstream.cli.output import values
from midstream.model.errors import CommandError, Refusal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the sketch")
    files.add_arguments(parser)
    remote.add_arguments(parser, "a label for the series; repeatable")


def run(arguments: argparse.Namespace) -> None:
    source, labels = files.Source(arguments), dict(arguments.label)
    if len(set(arguments.label)) > len(labels):
        raise CommandError("--label gives one name two values; a series has one")
    stored = line = in_doubt = 0
    try:
        with remote.connect(arguments, "WRITE", retry_for=5) as client, closing(source.batches()) as batches:
            for batch in batches:
                in_doubt = len(batch)
                stored += client.observe(arguments.name, batch.tolist(), labels)
                line, in_doubt = source.reader.line, 0
    except (CommandError, Refusal, KeyboardInterrupt) as error:
        so_far = f"Stored {values(stored)}, through line {line}" if stored else "Stored 0 values"
        if in_doubt and _may_have_arrived(error):
            so_far += f"; the next {in_doubt:,}, through line {source.reader.line}, may be stored too"
        raise CommandError(f"{str(error) or 'interrupted'}. {so_far}") from None
    if not stored:
        raise CommandError("there are no values to send")
    source.report_skipped()
    print(f"stored {values(stored)} in {arguments.name}")


def _may_have_arrived(error: BaseException) -> bool:
    """A refusal of the sender's fault stored nothing. After no answer, or the store's failure, nobody knows."""
    status = getattr(error.__cause__, "status", None)
    return status is None or 500 <= status < 507
