"""Counters that average many classic Morris registers."""

import math
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec
from midstream.sketches.answers import Estimate, Guarantee, check_fraction, relative_estimate
from midstream.sketches.base import Counter, Plan, Rng
from midstream.sketches.batch import Integers
from midstream.sketches.binomial import last_that_holds, majority_chance
from midstream.sketches.registers import EXPONENTS, advance_all

_MAX_REGISTERS = 2**52
_HEAD = "<ddQH"


@lru_cache(maxsize=4096)
def _group_failure(groups: int, delta: float) -> float:
    """How often one mean may miss, if most of `groups` may miss only with probability `delta`."""
    if groups == 1:
        return delta
    return math.exp(last_that_holds(lambda log: majority_chance(groups, math.exp(log)) <= delta, -744.0, 0.0, 44))


class _Averaged(Counter):
    """The median, over groups, of the mean of each group's registers."""

    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.01, "delta": 0.01}

    def __init__(self, *, epsilon: float = 0.01, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.delta = check_fraction("delta", delta)
        groups = self._groups_for(self.delta)
        inverse = 2 * epsilon**2 * _group_failure(groups, self.delta)
        if inverse * _MAX_REGISTERS < 1:
            raise ValueError(f"epsilon {epsilon} and delta {delta} need too many registers; use morris or exact")
        self._registers = math.ceil(1 / inverse)
        while self._epsilon_at(groups, self.delta) > epsilon:  # Rounding can leave it one short.
            self._registers += 1
        self._counts: Integers = np.zeros((groups, EXPONENTS), np.int64)
        self._counts[:, 0] = self._registers
        # For each group, the sum of the registers' estimates in counters that were merged into this one.
        self._merged = (0,) * groups

    @property
    def _overhead(self) -> int:  # type: ignore[override]
        return 500 + self._counts.nbytes

    @staticmethod
    def _groups_for(delta: float) -> int:
        return 1

    def _epsilon_at(self, groups: int, delta: float) -> float:
        return 1 / math.sqrt(2 * self._registers * _group_failure(groups, delta))

    def _absorb(self, events: int) -> None:
        if events:
            self._counts = advance_all(self._counts, events, self._rng)

    def _merge(self, other: Self) -> None:
        self._merged = tuple(ours + theirs for ours, theirs in zip(self._merged, other._sums(), strict=True))

    def _sums(self) -> list[int]:
        sums = [merged - self._registers for merged in self._merged]
        groups, exponents = np.nonzero(self._counts)
        counts = self._counts[groups, exponents].tolist()
        for group, exponent, count in zip(groups.tolist(), exponents.tolist(), counts, strict=True):
            sums[group] += count << exponent
        return sums

    @classmethod
    def _total(cls, parts: Sequence[Self], delta: float | None) -> Estimate:
        first, delta = parts[0], delta or parts[0].delta
        sums = sorted(map(sum, zip(*[part._sums() for part in parts], strict=True)))
        count = sums[len(sums) // 2] / first._registers
        return relative_estimate(count, first._epsilon_at(len(sums), delta) if count else 0.0, delta)

    def _plan(self, count: int) -> Plan:
        groups = len(self._counts)
        # The registers of a group spread over about as many exponents as their number has bits, at most.
        spread = min(count.bit_length(), 8) + self._registers.bit_length()
        size = 34 + groups * (3 + spread * len(codec.whole(self._registers)))
        guarantee = Guarantee("relative", self._epsilon_at(groups, self.delta), self.delta)
        return Plan({"registers_per_group": self._registers, "groups": groups}, size, guarantee)

    # ε f64 | δ f64 | registers in a group u64 | groups u16 |
    # for each group: merged whole | lowest exponent u8 | exponents u8 | the count at each, whole
    def _encode(self) -> bytes:
        parts = [struct.pack(_HEAD, self.epsilon, self.delta, self._registers, len(self._counts))]
        for merged, row in zip(self._merged, self._counts, strict=True):
            low, high = np.flatnonzero(row)[[0, -1]].tolist()
            parts += [
                codec.whole(merged),
                bytes((low, high + 1 - low)),
                *map(codec.whole, row[low : high + 1].tolist()),
            ]
        return b"".join(parts)

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, delta, registers, groups = reader.unpack(_HEAD)
        counter = cls(epsilon=epsilon, delta=delta, rng=rng)
        if not registers or not 0 < groups <= reader.remaining:
            raise ValueError("its registers are malformed")
        counter._registers, counter._counts, counter._merged = registers, np.zeros((groups, EXPONENTS), np.int64), ()
        for row in counter._counts:
            counter._merged += (reader.whole(),)
            low, length = reader.take(2)
            counts = [reader.whole() for _ in range(length)]
            if low + length > EXPONENTS or not 0 < sum(counts) < 2**63:
                raise ValueError("its registers are malformed")
            row[low : low + length] = counts
        return counter


class MorrisPlus(_Averaged):
    """The mean of t = ⌈1/(2ε²δ)⌉ classic Morris registers.

    Guarantee: with probability at least 1 − δ, |estimate − n| ≤ ε·n, by Chebyshev's inequality, for one
    counter or the sum of any number. `Morris` promises the same from one register.
    """

    algorithm = "morris-plus"
    _tag = 9


class MorrisPlusPlus(_Averaged):
    """The median of r means, each of t classic Morris registers.

    Guarantee: with probability at least 1 − δ, |estimate − n| ≤ ε·n, for one counter or the sum of any number.
    Chebyshev's inequality bounds how often a mean misses, and the exact binomial tail how often most do.
    """

    algorithm = "morris-plus-plus"
    _tag = 10

    @staticmethod
    def _groups_for(delta: float) -> int:
        """The odd number that needs the fewest registers in all, among candidates about a tenth apart."""
        groups = 3
        while True:
            more = groups + 2 + groups // 20 * 2
            if _group_failure(more, delta) / more <= _group_failure(groups, delta) / groups:
                return groups
            groups = more
