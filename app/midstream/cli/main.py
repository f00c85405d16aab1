"""Choosing the command, and reporting its failure in one line."""

import argparse
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from midstream.cli import plan, serve
from midstream.model.errors import Refusal, StartError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # A misspelt flag would otherwise put its URL, password and all, in the log.
        self.exit(2, f"{self.prog}: {re.sub(r'://[^ ]*', '://...', message)} (see --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    # No abbreviations: one that works today would break when a flag is added.
    parser = _Parser(prog="midstream", description="Medians and counts with proven error bounds.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"midstream {version('midstream')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in {"serve": serve, "plan": plan}.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
    except (Refusal, StartError) as error:
        print(f"midstream: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
