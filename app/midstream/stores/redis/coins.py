"""Coins that every replica draws alike, from a seed that is stored."""

import hashlib
import threading
from typing import Any, cast

import numpy as np

from midstream.sketches.base import Rng

# Any odd number would do, but it is part of the format: another would change every stored counter.
_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F

_local = threading.local()


def seeded(seed: bytes) -> np.random.RandomState:
    """This thread's generator, restarted. numpy keeps RandomState's streams the same in every version."""
    if not hasattr(_local, "coins"):
        _local.bits = np.random.PCG64(0)
        _local.coins = np.random.RandomState(_local.bits)
    state = {"state": int.from_bytes(hashlib.sha256(seed).digest()[:16], "little"), "inc": _INCREMENT}
    _local.bits.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
    coins: np.random.RandomState = _local.coins
    return coins


class _Lazy:
    __slots__ = ("_generator", "_seed")

    def __init__(self, seed: tuple[str, int, int]) -> None:
        self._seed = seed
        self._generator: np.random.RandomState | None = None

    def __getattr__(self, name: str) -> Any:
        if self._generator is None:
            self._generator = seeded(("%s:%d:%d" % self._seed).encode())  # noqa: UP031
        return getattr(self._generator, name)


def coins_for(stamp: str, item: int, slot: int) -> Rng:
    """For one change of one sketch, and no later one. Most draw no coin, so the seeding waits for the first."""
    return cast(Rng, _Lazy((stamp, item, slot)))
