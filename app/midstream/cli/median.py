"""The median of a column of numbers, with no server."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

from midstream.cli import files, output
from midstream.cli.arguments import count, fraction
from midstream.model.errors import CommandError

if TYPE_CHECKING:
    from midstream.sketches.batch import Floats

_MEMORY = 1_000_000
_OPTIONS = ("epsilon", "delta", "size", "base", "threshold", "memory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_arguments(parser)
    parser.add_argument(
        "--method",
        metavar="M",
        help="sentinel, quickselect, median-of-medians or munro-paterson, which are exact; or monte-carlo, sample or "
        "remedian (default: sentinel, and munro-paterson for more than --memory values)",
    )
    parser.add_argument("--memory", type=count, metavar="N", help="for munro-paterson: values to hold (1e6)")
    parser.add_argument("--epsilon", type=fraction, metavar="E", help="for sample: the error allowed (0.01)")
    parser.add_argument("--size", type=count, metavar="N", help="for sample: values to draw, in place of --epsilon")
    parser.add_argument(
        "--delta", type=fraction, metavar="D", help="for sample and remedian: the chance of more (0.01)"
    )
    parser.add_argument("--base", type=count, metavar="B", help="for remedian: an odd number (11)")
    parser.add_argument("--threshold", type=count, metavar="N", help="for remedian: finish exactly on so many (1000)")
    parser.add_argument("--json", action="store_true", help="print what POST /v1/median answers")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from midstream.service.medians import median_of

    options = {name: getattr(arguments, name) for name in _OPTIONS}
    method = arguments.method or ("munro-paterson" if arguments.memory else "sentinel")
    median_of(np.zeros(1), method, options)  # So that a wrong option is refused before a long read.
    source = files.Source(arguments)
    # The text is parsed once, into a file of float64 that can be read again even if it came through a pipe.
    try:
        with tempfile.TemporaryFile() as spool:
            for batch in source.batches():
                spool.write(batch.data)
            spool.flush()
            total = spool.tell() // 8
            if not total:
                raise CommandError("there are no values")
            if method == "munro-paterson" or (total > _MEMORY and not arguments.method):
                answer = _in_passes(spool, total, arguments.memory or _MEMORY)
            else:
                answer = median_of(np.memmap(spool, np.float64), method, options | {"overwrite": True})
    except OSError as error:
        raise CommandError(f"cannot use a temporary file: {error.strerror}; TMPDIR names another folder") from None
    source.report_skipped()
    print(json.dumps(answer) if arguments.json else output.sentences(answer))


def _in_passes(spool: IO[bytes], total: int, memory: int) -> dict[str, Any]:
    import numpy as np

    from midstream.selection import median_in_passes
    from midstream.service.medians import median_fields

    def read() -> Iterator["Floats"]:
        spool.seek(0)
        return map(np.frombuffer, iter(lambda: spool.read(1 << 21), b""))

    return median_fields("munro-paterson", total, median_in_passes(read, memory=memory))
