"""Write a running service's sketches to a snapshot file."""

import argparse

from midstream.cli import remote


def add_arguments(parser: argparse.ArgumentParser) -> None:
    remote.add_backup_arguments(parser, "replaced once the dump is whole")


def run(arguments: argparse.Namespace) -> None:
    from midstream.cli.backups.dumping import dump

    dump(arguments.file, arguments.prefix, arguments.url)
