"""Counters of one Morris register."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

from midstream.sketches import codec
from midstream.sketches.answers import Estimate, Guarantee, check_fraction, log_two_over, relative_estimate
from midstream.sketches.base import Counter, CountTable, Plan, Rng

_MAX_BITS = 52


class _Register(Counter):
    """One register, whose low `_bits` are the mantissa and the rest the exponent."""

    delta: float
    _bits = 0
    _register = 0

    def _absorb(self, events: int) -> None:
        self._register = advance(self._register, self._bits, events, 0, self._rng)

    def _merge(self, other: Self) -> None:
        # Each step that the smaller register took at exponent e stands for an event whose coin passed a
        # test of 2^−e. The larger one is at e or beyond, so it would have ignored all the other events.
        small, self._register = sorted((self._register, other._register))
        for exponent in range((small >> self._bits) + 1):
            steps = min(small - (exponent << self._bits), 1 << self._bits)
            self._register = advance(self._register, self._bits, steps, exponent, self._rng)

    @classmethod
    def _total(cls, parts: Sequence[Self], delta: float | None) -> Estimate:
        bits, delta = parts[0]._bits, delta or parts[0].delta
        exact = all(part._register < 1 << bits for part in parts)
        count = sum(register_estimate(part._register, bits) for part in parts)
        return relative_estimate(count, 0.0 if exact else register_epsilon(bits, delta), delta)

    @classmethod
    def _tabulate(cls, unions: Sequence[Sequence[Self]]) -> CountTable:
        bits, delta = unions[0][0]._bits, unions[0][0].delta
        exact, estimated = (Guarantee("relative", epsilon, delta) for epsilon in (0.0, register_epsilon(bits, delta)))
        table = CountTable([], [])
        for parts in unions:
            registers = [part._register for part in parts]
            if max(registers) < 1 << bits:
                table.values.append(sum(registers))
                table.guarantees.append(exact)
            else:
                table.values.append(sum([register_estimate(register, bits) for register in registers]))
                table.guarantees.append(estimated)
        return table

    def _plan(self, count: int) -> Plan:
        # Room for an estimate of several times the count.
        register = min(count, ((count >> self._bits).bit_length() + 3) << self._bits)
        epsilon = register_epsilon(self._bits, self.delta) if count >> self._bits else 0.0
        parameters = {"mantissa_bits": self._bits, "register_bits": register.bit_length()}
        return Plan(parameters, self._size() + len(codec.whole(register)), Guarantee("relative", epsilon, self.delta))


class Morris(_Register):
    """Morris's counter ("Counting Large Numbers of Events in Small Registers") in floating-point form.

    Guarantee: with probability at least 1 − δ, |estimate − n| ≤ ε·n, for one counter or the sum of any
    number of them. Below M events it is exact.

    The register is e·M + m, with M a power of two and m < M. Each event adds one to it with probability
    2^−e, and the estimate is (M + m)·2^e − M. M is the least that has M ≥ 2(1+ε)(1+ε/3)·ln(2/δ)/ε².
    """

    algorithm = "morris"
    _tag = 2
    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.01, "delta": 0.01}

    def __init__(self, *, epsilon: float = 0.01, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.delta = check_fraction("delta", delta)
        needed = 2 * (1 + epsilon) * (1 + epsilon / 3) * log_two_over(delta)
        self._bits = math.ceil(math.log2(needed) - 2 * math.log2(epsilon) + 1e-9)
        if self._bits > _MAX_BITS:
            raise ValueError(f"epsilon {epsilon} needs a register wider than an exact count; use exact")

    # ε f64 | δ f64 | bits u8 | register whole
    def _encode(self) -> bytes:
        return struct.pack("<ddB", self.epsilon, self.delta, self._bits) + codec.whole(self._register)

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, delta, bits = reader.unpack("<ddB")
        counter = cls(epsilon=epsilon, delta=delta, rng=rng)
        counter._bits, counter._register = bits, reader.whole()
        return counter


class MorrisClassic(_Register):
    """Morris's counter as first published: a register x that an event raises with probability 2^−x.

    Guarantee: the estimate 2^x − 1 has mean n and variance n(n − 1)/2. So with probability at least 1 − δ,
    |estimate − n| ≤ n/sqrt(2δ). That is seven times n at δ = 0.01: a lower bound on the count, and no upper.
    """

    algorithm = "morris-classic"
    _tag = 8
    _defaults: ClassVar[Mapping[str, float]] = {"delta": 0.01}

    def __init__(self, *, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.delta = check_fraction("delta", delta)

    # δ f64 | register whole
    def _encode(self) -> bytes:
        return struct.pack("<d", self.delta) + codec.whole(self._register)

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        counter = cls(delta=reader.unpack("<d")[0], rng=rng)
        counter._register = reader.whole()
        return counter


def register_estimate(register: int, bits: int) -> int:
    exponent, mantissa = divmod(register, 1 << bits)
    return (((1 << bits) + mantissa) << exponent) - (1 << bits)


def register_epsilon(bits: int, delta: float) -> float:
    """The better of what Freedman's and Chebyshev's inequalities allow."""
    chebyshev = 1 / math.sqrt(2**bits * 2 * delta)
    log = log_two_over(delta)
    a, b, c = 2**bits - 2 * log / 3, 8 * log / 3, 2 * log
    return min(chebyshev, (b + math.sqrt(b * b + 4 * a * c)) / (2 * a)) if a > 0 else chebyshev


def advance(register: int, bits: int, events: int, passed: int, rng: Rng) -> int:
    """The register after `events` whose coins have already passed a test of 2^−`passed`.

    It has the distribution of one event at a time, for one binomial draw an exponent: the events that
    pass at e and are not needed to reach e + 1 each pass there with probability one half.
    """
    while events:
        exponent = register >> bits
        while passed < exponent:
            # In stages, because numpy's sampler loses a probability that is too small beside 1.
            halvings = min(exponent - passed, 20)
            events = int(rng.binomial(events, 0.5**halvings))
            passed += halvings
        steps = min(events, ((exponent + 1) << bits) - register)
        register += steps
        events -= steps
    return register
