"""What the commands that talk to a server share."""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from midstream.cli.arguments import label
from midstream.model.errors import CommandError
from midstream.model.labels import check_name

if TYPE_CHECKING:
    from midstream.client import Client

T = TypeVar("T")


def add_arguments(parser: argparse.ArgumentParser, labels_meaning: str) -> None:
    parser.add_argument("--label", type=label, action="append", default=[], metavar="K=V", help=labels_meaning)
    add_url(parser)
    parser.epilog = "Tokens come from MIDSTREAM_READ_TOKEN, MIDSTREAM_WRITE_TOKEN or MIDSTREAM_ADMIN_TOKEN."


def add_backup_arguments(parser: argparse.ArgumentParser, file_meaning: str) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help=file_meaning)
    parser.add_argument("--prefix", default="", metavar="P", help="only sketches whose names start with this")
    add_url(parser)
    parser.epilog = "The token comes from MIDSTREAM_ADMIN_TOKEN."


def add_url(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--url", help="the server (MIDSTREAM_URL, or http://127.0.0.1:8750)")


def labels_of(arguments: argparse.Namespace) -> dict[str, list[str]]:
    labels = defaultdict(list)
    for name, value in arguments.label:
        labels[name].append(value)
    return labels


@contextmanager
def connect(arguments: argparse.Namespace, role: str, retry_for: float) -> Iterator["Client"]:
    from midstream.client import Client

    check_name(arguments.name)
    with talking(lambda: Client(arguments.url, timeout=30, retry_for=retry_for), role) as client:
        yield client


@contextmanager
def talking(make_client: Callable[[], AbstractContextManager[T]], role: str) -> Iterator[T]:
    """A client whose failures become the command's."""
    from midstream.client import MidstreamError

    try:
        made = make_client()
    except (ValueError, ImportError) as error:  # The second is httpx's word on a proxy that it cannot use.
        raise CommandError(str(error)) from None
    with made as client:
        try:
            yield client
        except UnicodeEncodeError:
            raise CommandError("an argument is not valid text in this terminal's encoding") from None
        except MidstreamError as error:
            advice = {
                None: ". Is `midstream serve` running there? --url names another",
                401: f". This command takes it from MIDSTREAM_{role}_TOKEN",
            }
            raise CommandError(error.detail + advice.get(error.status, "")) from error
