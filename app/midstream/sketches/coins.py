"""The generator of a sketch that was given none."""

import os
from typing import Any, cast

import numpy as np

Rng = np.random.Generator | np.random.RandomState


class _OwnCoins:
    """Each process's own, so that a sketch which is forked or pickled does not repeat its original's coins."""

    _process = 0
    _generator: np.random.Generator

    def __getattr__(self, name: str) -> Any:
        # Some servers fork without running Python's hooks, so this asks each time.
        if (process := os.getpid()) != self._process:
            self._generator, self._process = np.random.default_rng(), process
        return getattr(self._generator, name)

    def __reduce__(self) -> str:
        return "OWN_COINS"


OWN_COINS = cast(Rng, _OwnCoins())
