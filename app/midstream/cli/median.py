"""The median or other quantiles of a column of numbers, with no server."""

import argparse
import json
import sys
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from midstream.cli import files, output
from midstream.cli.arguments import count, fraction, quantile
from midstream.model.errors import CommandError

if TYPE_CHECKING:
    from midstream.cli.spool import Spool, Stretch

_MEMORY = 1_000_000
_OPTIONS = ("epsilon", "delta", "size", "base", "threshold", "memory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_arguments(parser)
    parser.add_argument(
        "-q", type=quantile, action="append", default=[], metavar="Q", help="a quantile, such as 0.99; repeatable"
    )
    parser.add_argument("--by", action="append", default=[], metavar="C", help="a row for each text in this column")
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
    parser.add_argument("--json", action="store_true", help="print it as the server would answer")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from midstream.cli.spool import Spool
    from midstream.formats.text.reader import BATCH
    from midstream.selection import median_in_passes
    from midstream.service.medians import median_fields, median_of

    options = {name: getattr(arguments, name) for name in _OPTIONS}
    method = arguments.method or ("munro-paterson" if arguments.memory else "sentinel")
    median_of(np.zeros(1), method, options)  # So that a wrong option is refused before a long read.
    if arguments.method and (arguments.q or arguments.by):
        raise CommandError("-q and --by are always exact; leave out --method")
    source, memory = files.Source(arguments, arguments.by), arguments.memory or _MEMORY
    try:
        with ExitStack() as stack:
            spool = Spool(stack)
            for rows in source.batches(BATCH):
                spool.add(rows)
            source.report()
            if not (whole := spool.whole()).length:
                raise CommandError("there are no values")
            if arguments.q or arguments.by:
                answer = _by_group(spool, source.reader.label_columns, arguments.q, memory)
            elif method == "munro-paterson" or (whole.length > _MEMORY and not arguments.method):
                answer = median_fields("munro-paterson", whole.length, median_in_passes(whole.blocks, memory=memory))
            else:
                answer = median_of(np.memmap(whole.file, np.float64), method, options | {"overwrite": True})
    except OSError as error:
        raise CommandError(f"cannot use a temporary file: {error.strerror}; TMPDIR names another folder") from None
    if arguments.json:
        print(json.dumps(answer))
    else:
        text = _table(answer) if arguments.by else output.sentences(answer)
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))


def _by_group(spool: "Spool", by: list[str], qs: list[float], memory: int) -> dict[str, Any]:
    groups = [
        {"labels": dict(zip(by, cells, strict=True)), **_exactly(stretch, qs, memory)}
        for cells, stretch in sorted(spool.groups().items())
    ]
    return {"name": None, "window": None, **_exactly(spool.whole(), qs, memory), "groups": groups}


def _exactly(stretch: "Stretch", qs: list[float], memory: int) -> dict[str, Any]:
    """In the shape of a sketch's quantiles or, without `qs`, its median."""
    from midstream.selection.arrays import exactly
    from midstream.service.questions import estimate_fields

    found = stretch.quantiles(qs or [0.5], memory)
    median = estimate_fields("median", exactly(found[0]))
    if not qs:
        return {"count": stretch.length, **median}
    quantiles = [{"q": q, "value": value, "lower": value, "upper": value} for q, value in zip(qs, found, strict=True)]
    return {"count": stretch.length, "quantiles": quantiles, "guarantee": median["guarantee"]}


def _table(answer: dict[str, Any]) -> str:
    by = list(answer["groups"][0]["labels"])
    rows = [[*map(output.printable, by), *(name for name, *_ in output.estimates(answer)), "values"]]
    for group in [*answer["groups"], answer]:
        cells = group["labels"].values() if group is not answer else ["(all)"] * len(by)
        numbers = [value for _, value, _ in output.estimates(group)]
        rows.append([*(output.printable(cell or "(none)") for cell in cells), *numbers, f"{group['count']:,}"])
    return output.table(rows, range(len(by), len(rows[0])))
