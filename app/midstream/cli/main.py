"""Choosing the command, and reporting its failure in one line."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from midstream.cli import dump, median, plan, push, query, refusals, restore, serve
from midstream.model.errors import CommandError, Refusal


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # A misspelt flag would otherwise put its URL, password and all, in the log.
        self.exit(2, f"{self.prog}: {re.sub(r'://[^ ]*', '://...', message)} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    # No abbreviations: one that works today would break when a flag is added.
    parser = _Parser(prog="midstream", description="Medians and counts with proven error bounds.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"midstream {version('midstream')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (serve, push, query, refusals, median, plan, dump, restore):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    words = sys.argv[1:] if argv is None else list(argv)
    # Intermixed, or Python 3.11 would not find FILE in `push NAME --column C FILE`.
    chosen = commands.choices.get(words[0]) if words else None
    arguments = chosen.parse_intermixed_args(words[1:]) if chosen else parser.parse_args(words)
    try:
        arguments.run(arguments)
    except (Refusal, CommandError) as error:
        print(f"midstream: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
