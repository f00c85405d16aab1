"""A cache that is bounded in bytes, and as quick as a dict when it has the answer."""

from collections.abc import Callable
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Memo(dict[K, V]):
    """`memo[key]` is `compute(key)`, which must depend on the key alone. An error is not remembered.

    It empties itself when it is full: keeping an order of use would cost more than a look-up does.
    """

    def __init__(self, compute: Callable[[K], V], size_of: Callable[[K, V], int], most_bytes: int) -> None:
        self._compute = compute
        self._size_of = size_of
        self._room = self._most_bytes = most_bytes

    def __missing__(self, key: K) -> V:
        value = self._compute(key)
        size = self._size_of(key, value)
        if size > self._room:
            self.clear()
            self._room = self._most_bytes
        if size <= self._room:
            self._room -= size
            self[key] = value
        return value
