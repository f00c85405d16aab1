"""Which of a write's labels a sketch keeps, and where a write goes when there is no room for its series."""

import re
from dataclasses import dataclass
from functools import cached_property

from midstream.model.labels import encode_labels
from midstream.model.limits import MIB
from midstream.model.memo import Memo

# The series that takes the writes for which there is no room. It is let in past the caps on series.
OVERFLOW = encode_labels((("overflow", "true"),))


@dataclass(frozen=True)
class LabelPolicy:
    """The field `labels` of a configuration. At most one of `keep` and `drop` is set."""

    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] | None = None
    overflow: bool = False

    @cached_property
    def removes(self) -> bool:
        return self.keep is not None or self.drop is not None

    def apply(self, labels: list[bytes]) -> list[bytes]:
        """Each of the encoded label sets, without the labels that go."""
        return _lists[self._unwanted.sub(b"", b"\n".join(labels))] if labels else labels

    @cached_property
    def _unwanted(self) -> re.Pattern[bytes]:
        """Finds them in the encoded text, so that a label set that is never seen again costs no decoding.

        In a value, every quote and newline is escaped. So only a label's name can stand before `":"`.
        """
        names = "|".join(self.keep or self.drop or ())
        name = f"(?:{names})" if self.keep is None else rf'(?!(?:{names})")\w+'
        return re.compile(rf'"{name}":"[^"\\]*+(?:\\.[^"\\]*+)*+",?'.encode())


def _split(lines: bytes) -> list[bytes]:
    """A set that has lost its last label still has the comma before it."""
    return (lines + b"\n").replace(b",}\n", b"}\n").split(b"\n")[:-1]


# The memory store is quickest when a sender's series come as the very same list each time.
_lists = Memo(_split, lambda lines, found: 2 * len(lines) + 50 * len(found) + 300, 4 * MIB)
