"""The default quantile sketch."""

import math
import struct
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import ClassVar, Self

import numpy as np

from midstream.sketches import codec
from midstream.sketches.answers import Guarantee, check_fraction, log_two_over
from midstream.sketches.base import Plan, QuantileSketch, QuantileTable, Rng, Union
from midstream.sketches.batch import Batch
from midstream.sketches.piles import Pile, WeightedPiles
from midstream.sketches.rows import row_quantiles
from midstream.sketches.weighted import Weighted, WeightedRuns, sorted_run

# Values kept, in units of sqrt(ln(2/δ)/2)/ε.
_CAPACITY = 10
# A compaction that covers a fraction f of the stream may use up this × f of the budget for V.
_SHARE = 0.25
_HEAD = "<ddddB"
_FIXED_BYTES = codec.ENVELOPE_BYTES + struct.calcsize(_HEAD) + 1
# A union that holds more values than this is not sorted.
_MOST_SORTED = 1 << 18
# Fewer unions than this are answered sooner one at a time.
_FEWEST_ROWS = 8


class KLL(QuantileSketch):
    """Any quantile of any stream, after Karnin, Lang and Liberty, "Optimal Quantile Approximation in Streams".

    Guarantee: with probability at least 1 − δ, the answer v for quantile q of n values has
    #(x < v) ≤ (q + ε)n and #(x ≤ v) ≥ (q − ε)n. It holds for any order of values, under ties and after
    merges, for one question chosen without seeing the coins. It bounds the rank of v, not its size.

    Level h holds values of weight 2^h. A compaction sorts a level and keeps every s-th value from a uniform
    offset, at s times the weight, which adds the square of the new weight to V. It happens only if
    V ≤ 2ε²n²/ln(2/δ) afterwards, and which one happens depends on counts alone, never on coins or values.
    """

    algorithm = "kll"
    _tag = 1
    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.005, "delta": 0.01}

    # A fleet has hundreds of thousands of these, and reaching one in memory costs more than most of what it does.
    __slots__ = (
        "_allowance",
        "_levels",
        "_maximum",
        "_minimum",
        "_rng",
        "_room",
        "_variance",
        "count",
        "delta",
        "epsilon",
    )

    def __init__(self, *, epsilon: float = 0.005, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.delta = check_fraction("delta", delta)
        self.count = 0
        scale = min(math.sqrt(log_two_over(delta) / 2) / epsilon, 1e18)
        self._room = 8 * max(16, int(_CAPACITY * scale))
        # V may be this times n². The last factor keeps rounding from taking a stated ε past the configured one.
        self._allowance = 2 * epsilon**2 / log_two_over(delta) * (1 - 1e-9)
        self._variance = 0
        self._levels: tuple[bytes, ...] = (b"",)
        # The extremes of what was ever compacted. Those of the rest are found when the levels are sorted.
        self._minimum = math.inf
        self._maximum = -math.inf

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.epsilon, twin.delta, twin._room, twin._allowance = self.epsilon, self.delta, self._room, self._allowance
        twin.count, twin._levels, twin._variance = self.count, self._levels, self._variance
        twin._minimum, twin._maximum, twin._rng = self._minimum, self._maximum, self._rng
        if type(self) is not KLL:
            twin.__dict__.update(self.__dict__)
        return twin

    def _absorb(self, batch: Batch) -> None:
        self.count += batch.count
        # As most of a fleet's are.
        if batch.weights is None and len(self._levels) == 1 and 8 * self.count <= self._room:
            self._levels = (self._levels[0] + batch.values.tobytes(),)
            return
        levels = list(self._levels)
        if batch.weights is None:
            sizes = list(map(len, levels))
            sizes[0] += 8 * batch.count
            # The usual case under load. Joining the batch to its level only to sort it would copy it twice more.
            if sum(sizes) > self._room and (choice := self._choose(sizes)) and choice[0] == 0:
                self._compact(levels, *choice, np.ascontiguousarray(batch.values).data)
            else:
                levels[0] += batch.values.tobytes()
        elif batch.count:
            digits = int(batch.weights.max()).bit_length()
            levels += [b""] * (digits - len(levels))
            for level in range(digits):
                levels[level] += batch.values[batch.weights & (1 << level) != 0].tobytes()
        self._settle(levels)

    def _merge(self, other: Self) -> None:
        self.count += other.count
        self._variance += other._variance
        self._minimum = min(self._minimum, other._minimum)
        self._maximum = max(self._maximum, other._maximum)
        self._settle([a + b for a, b in zip_longest(self._levels, other._levels, fillvalue=b"")])

    def _settle(self, levels: list[bytes]) -> None:
        while sum(sizes := list(map(len, levels))) > self._room and (choice := self._choose(sizes)):
            self._compact(levels, *choice)
        self._levels = tuple(levels)

    def _choose(self, sizes: list[int]) -> tuple[int, int] | None:
        """The fullest level that the budget lets us compact, and how many levels up its values go."""
        budget = self._allowance * self.count**2
        while (size := max(sizes)) >= 16:
            level = sizes.index(size)
            length = size // 8
            allowed = min(_SHARE * budget * (length << level) / self.count, budget - self._variance)
            stride = min(math.isqrt(max(0, int(allowed))) >> level, length)
            if stride >= 2:
                return level, stride.bit_length() - 1
            sizes[level] = 0
        return None

    def _compact(self, levels: list[bytes], level: int, rise: int, more: bytes | memoryview = b"") -> None:
        run = sorted_run((levels[level], more))
        if (least := run.item(0)) < self._minimum:
            self._minimum = least
        if (greatest := run.item(-1)) > self._maximum:
            self._maximum = greatest
        stride = 1 << rise
        end = len(run) - len(run) % stride
        # Exactly uniform, because the stride is a power of two.
        offset = int(self._rng.random() * stride)
        while len(levels) <= level + rise:
            levels.append(b"")
        levels[level + rise] += run[offset:end:stride].tobytes()
        levels[level] = run[end:].tobytes()
        self._variance += 1 << 2 * (level + rise)

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> Weighted:
        union = _Union(parts[0])
        union.add(parts)
        return union.summary()

    def _start_union(self) -> Union:
        return _Union(self)

    @classmethod
    def _tabulate(cls, unions: Sequence[Sequence[Self]], qs: Sequence[float]) -> QuantileTable:
        if len(unions) < _FEWEST_ROWS:
            return super()._tabulate(unions, qs)
        # A short union whose sketches have only level 0 is a row of all its values, and its answers are exact.
        rows = [[part._levels[0] for part in parts if len(part._levels) == 1] for parts in unions]
        sizes = [sum(map(len, row)) // 8 for row in rows]
        others = [at for at, parts in enumerate(unions) if len(rows[at]) < len(parts) or sizes[at] > _MOST_SORTED]
        for at in others:
            sizes[at] = 0
        values = row_quantiles(rows, sizes, qs)
        exact = Guarantee("rank", 0.0, unions[0][0].delta)
        table = QuantileTable(values, values.copy(), values.copy(), [exact] * len(unions))
        if others:
            rest = super()._tabulate([unions[at] for at in others], qs)
            table.values[others], table.lowers[others], table.uppers[others] = rest.values, rest.lowers, rest.uppers
            for at, guarantee in zip(others, rest.guarantees, strict=True):
                table.guarantees[at] = guarantee
        return table

    def _size(self) -> int:
        levels = self._levels
        if len(levels) == 1:
            return _FIXED_BYTES + 4 + 8 * self.count
        return _FIXED_BYTES + (self._variance.bit_length() + 7) // 8 + 4 * len(levels) + sum(map(len, levels))

    def _plan(self, count: int) -> Plan:
        guarantee = Guarantee("rank", self.epsilon if 8 * count > self._room else 0.0, self.delta)
        return Plan(
            {"max_values": self._room // 8}, 64 + 4 * count.bit_length() + min(8 * count, self._room), guarantee
        )

    # ε f64 | δ f64 | minimum f64 | maximum f64 | levels u8 | V whole | for each level: bytes u32, f64 values
    def _encode(self) -> bytes:
        head = struct.pack(_HEAD, self.epsilon, self.delta, self._minimum, self._maximum, len(self._levels))
        return b"".join([head, codec.whole(self._variance), *map(codec.sized, self._levels)])

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, delta, minimum, maximum, height = reader.unpack(_HEAD)
        sketch = cls(epsilon=epsilon, delta=delta, rng=rng)
        sketch._minimum, sketch._maximum = minimum, maximum
        sketch._variance = reader.whole()
        sketch._levels = tuple([reader.sized() for _ in range(height)])
        if not height or any(len(data) % 8 for data in sketch._levels):
            raise ValueError("its levels are malformed")
        sketch.count = sum(len(data) // 8 << level for level, data in enumerate(sketch._levels))
        return sketch


class _Union:
    """Takes what it needs of each sketch at once. Reaching one in memory costs more than what is done with it."""

    def __init__(self, model: KLL) -> None:
        self._delta = model.delta
        self._count = 0
        self._lowest: list[bytes] = []
        # Those with more than level 0. A compaction adds a level, so only they can have variance, or extremes
        # that they no longer hold.
        self._tall: list[KLL] = []

    def add(self, parts: Sequence[KLL]) -> None:
        for part in parts:
            self._count += part.count
            self._lowest.append(part._levels[0])
            if len(part._levels) > 1:
                self._tall.append(part)

    def summary(self) -> Weighted:
        variance = sum(part._variance for part in self._tall)
        minimum = min([math.inf] + [part._minimum for part in self._tall])
        maximum = max([-math.inf] + [part._maximum for part in self._tall])
        upper = zip_longest(*[part._levels[1:] for part in self._tall], fillvalue=b"")
        by_level: list[Sequence[bytes]] = [self._lowest, *upper]
        levels = [(1 << level, pieces) for level, pieces in enumerate(by_level) if any(pieces)]
        if _MOST_SORTED < self._count < 2**63:
            piles = [Pile(weight, pieces) for weight, pieces in levels]
            if sum(pile.size for pile in piles) > _MOST_SORTED:
                return WeightedPiles(piles, self._count, variance, minimum, maximum, self._delta)
        runs = [(weight, sorted_run(pieces)) for weight, pieces in levels]
        minimum = min([minimum] + [run.item(0) for _, run in runs])
        maximum = max([maximum] + [run.item(-1) for _, run in runs])
        return WeightedRuns(runs, self._count, variance, minimum, maximum, self._delta)
