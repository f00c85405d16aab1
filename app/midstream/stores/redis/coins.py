"""Coins that every replica draws alike, from a seed that is stored."""

import hashlib
import math
import threading
from typing import Any, cast

import numpy as np

from midstream.sketches.base import Rng

# Any odd number would do, but it is part of the format: another would change every stored counter.
_INCREMENT = 0x5851F42D4C957F2D14057B7EF767814F

_DIGEST_BITS = 512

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
    __slots__ = ("_fresh", "_generator", "_seed")

    def __init__(self, seed: tuple[str, int, int]) -> None:
        self._seed = seed
        self._fresh = True
        self._generator: np.random.RandomState | None = None

    def binomial(self, trials: Any, chance: Any) -> Any:
        """A Morris register's first draw is most often of a few events, for which a generator is slow to start."""
        if self._fresh and type(trials) is int:
            mantissa, exponent = math.frexp(chance)
            if mantissa == 0.5 and 0 < trials * (1 - exponent) <= _DIGEST_BITS:
                self._fresh = False
                # A trial passes a test of 2^−k if all k of its bits are set.
                bits, passing = int.from_bytes(hashlib.blake2b(self._text()).digest(), "little"), (1 << trials) - 1
                for _ in range(1 - exponent):
                    passing, bits = passing & bits, bits >> trials
                return passing.bit_count()
        return self._started().binomial(trials, chance)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._started(), name)

    def _started(self) -> np.random.RandomState:
        if self._generator is None:
            self._generator = seeded(self._text())
        return self._generator

    def _text(self) -> bytes:
        stamp, item, slot = self._seed
        return f"{stamp}:{item}:{slot}".encode()


def coins_for(stamp: str, item: int, slot: int) -> Rng:
    """For one change of one sketch, and no later one. Most draw no coin, so the seeding waits for the first."""
    return cast(Rng, _Lazy((stamp, item, slot)))
