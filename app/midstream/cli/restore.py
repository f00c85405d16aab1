"""Create the sketches of a snapshot file in a running service."""

import argparse

from midstream.cli import remote


def add_arguments(parser: argparse.ArgumentParser) -> None:
    remote.add_backup_arguments(parser, "from `midstream dump` or `serve --snapshot`")


def run(arguments: argparse.Namespace) -> None:
    from midstream.cli.backups.restoring import restore

    restore(arguments.file, arguments.prefix, arguments.url)
