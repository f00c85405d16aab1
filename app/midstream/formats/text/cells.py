"""What a cell looks like, for telling a header from data and one column from another."""

import re

from midstream.formats.text.durations import parts_of
from midstream.formats.text.numbers import possible_marks, tidy

_NO_VALUE = re.compile(
    r"(?i)[-+]?(inf(inity)?|nan)|#?n/?a|null|none|-+|#[a-z/0]+[!?]|"
    r"[-+<>]?[0-9.,][0-9., ]*([mnuµμ]?s|sec|min|[kmg]?b|%)?"
)
# Wide enough for ~12, $3, 1.5GiB, 12 req/s, 1:02 and (12), and not for 5xx, 200 OK, a date or an address.
_AMOUNT = re.compile(
    r"[~≈<>≤≥=$€£¥(\['+-]+ ?[0-9][0-9.,]*(?: ?[^\W\d]+)?[)\]]?|"
    r"[0-9]+(?:[.,][0-9]+)*(?: [a-zμ°$€£][^\s\d]*| ?(?i:[kmgt]i?(?:b|bps|b/s)?|[*+$€£]|°[cf]))|"
    r"[0-9]+[.,][0-9]+ ?[^\s\d.,:/-]+|(?:[0-9]+\.)?[0-9]+(?::[0-9]{2,3}){1,3}(?:[.,][0-9]+)?|P[0-9T][0-9.DTHMS]+"
)
# A length of time that cannot be read: 12ms (cached), 1h30, 12 ± 1, 250мс, 250 Millisekunden, Slurm's 1-02:03:04.
_ROUGH_DURATION = re.compile(
    r"[0-9][0-9.,]* ?(?:(?:[mnuμ]?s|min|h)(?:[0-9]{2}|[ .(/].*)|(?:±|\+/?-).*|(?:мк?с|с|сек|мин)\.?|\D{0,4}[秒초]|"
    r"(?i:milli|mi[ck]ro|nano|se[ck]|minut)[^\W\d]*)|[0-9]{1,3}-[0-9]{2}:[0-9]{2}:[0-9]{2}"
)
_LONGEST_AMOUNT = 40


def is_quantity(cell: str) -> bool:
    """A number or a duration."""
    cell = tidy(cell)
    return bool(possible_marks(cell) or parts_of(cell))


def stands_for_a_value(cell: str) -> bool:
    """A quantity, or what takes the place of one, such as N/A or 12kb. It is never a title or a column's name."""
    return bool(_NO_VALUE.fullmatch(tidy(cell))) or is_quantity(cell)


def looks_measured(cell: str) -> bool:
    """Whether a person might take it for a measurement, though it may not be readable as one."""
    if is_quantity(cell):
        return True
    return len(cell) <= _LONGEST_AMOUNT and any(form.fullmatch(tidy(cell)) for form in (_AMOUNT, _ROUGH_DURATION))
