"""A scrape's body, plain or gzipped, made once for all who share it."""

import zlib
from collections.abc import Iterator, Sequence

# The text repeats itself so much that the quickest level gains nearly all that there is to gain.
_LEVEL = 1
_GZIP_FORMAT = 31


class Page:
    """Bytes to which each reader may add an ending of its own."""

    def __init__(self, pieces: Sequence[bytes] = ()) -> None:
        self._pieces = pieces
        self._gzipped: list[bytes] = []
        self._compressor = zlib.compressobj(_LEVEL, wbits=_GZIP_FORMAT)

    def compress(self) -> Iterator[None]:
        """Does the work as it is iterated, a short step at a time."""
        for piece in self._pieces[len(self._gzipped) :]:
            self._gzipped.append(self._compressor.compress(piece))
            yield

    def body(self, ending: bytes, gzip: bool) -> bytes:
        """It changes nothing, so any threads may call it at once."""
        if not gzip:
            return b"".join([*self._pieces, ending])
        # One stream is carried on, because many clients read only the first of several.
        compressor = self._compressor.copy()
        rest = map(compressor.compress, [*self._pieces[len(self._gzipped) :], ending])
        return b"".join([*self._gzipped, *rest, compressor.flush()])
