"""Numbers as people write them, with a point or a comma as the decimal mark."""

import math
import re
import unicodedata

MARKS = ".,"

_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<gap>[{other} '])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", f"{other} '") for mark, other in _OTHER.items()}
_LOOKALIKES = str.maketrans("−’", "-'")


def tidy(cell: str) -> str:
    cell = cell.strip()
    if cell.isascii():
        return cell
    # Full-width digits and no-break spaces become plain ones. A raised 2 is no digit, and stays as it is.
    plain = (char if unicodedata.category(char) == "No" else unicodedata.normalize("NFKC", char) for char in cell)
    return "".join(plain).translate(_LOOKALIKES).replace("\u200b", "").strip()


def possible_marks(cell: str) -> str:
    """The decimal marks under which a tidy cell is a number: none, one or both."""
    return ("." if _SPELLINGS["."].fullmatch(cell) else "") + ("," if _SPELLINGS[","].fullmatch(cell) else "")


def is_number(cell: str) -> bool:
    return bool(possible_marks(tidy(cell)))


def to_float(cell: str, mark: str) -> float | None:
    """None unless the tidy cell is a finite number under that mark."""
    if not _SPELLINGS[mark].fullmatch(cell):
        return None
    number = float(cell.translate(_TO_PYTHON[mark]))
    return number if math.isfinite(number) else None
