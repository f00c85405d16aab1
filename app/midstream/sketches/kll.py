"""The default quantile sketch."""

import math
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import ClassVar, NamedTuple, Self

import numpy as np

from midstream.sketches import codec, log_buckets
from midstream.sketches.answers import Guarantee, check_fraction, log_two_over
from midstream.sketches.base import Plan, QuantileSketch, QuantileTable, Rng, Summary, Union
from midstream.sketches.batch import FLOAT, Batch
from midstream.sketches.bucket_counts import (
    MOST_COUNT,
    BucketCounts,
    Counts,
    PackedCounts,
    joined,
    most_packed_size,
    with_run,
)
from midstream.sketches.bucket_rows import Contents
from midstream.sketches.kll_union import MOST_SORTED, KllUnion
from midstream.sketches.rows import row_quantiles
from midstream.sketches.weighted import sorted_run

# Values kept, in units of sqrt(ln(2/δ)/2)/ε.
_CAPACITY = 10
# A compaction that covers a fraction f of the stream may use up such a share × f of the budget for V. The thrifty one
# is tried first, so that most of the budget is left for closing.
_THRIFTY_SHARE, _SHARE = 0.1, 0.25
# Of the room for values, this share is left for the bucket counts once there are any.
_COUNTS_SHARE = 0.1
_FINEST_SCALE = 7
# Room for so many powers of two at the finest scale. Scale 0 has fewer buckets in all.
_MOST_BUCKETS = 128 << _FINEST_SCALE
# A slot with no more values than this stays exact when it closes, and so does one whose levels hold half as many.
_SMALL_SLOT = 1000
_HEAD = "<ddddB"
_FIXED_BYTES = codec.ENVELOPE_BYTES + struct.calcsize(_HEAD) + 1
# Fewer unions than this are answered sooner one at a time.
_FEWEST_ROWS = 8


class _Sizing(NamedTuple):
    """What follows from ε and δ."""

    # The bytes that the levels may take.
    room: int
    # V may be this times n².
    allowance: float
    no_counts: BucketCounts


@lru_cache(maxsize=256)
def _sizing(epsilon: float, delta: float) -> _Sizing:
    unit = min(math.sqrt(log_two_over(delta) / 2) / epsilon, 1e18)
    scale = next((scale for scale in range(_FINEST_SCALE) if log_buckets.width(scale) <= 1.1 * epsilon), _FINEST_SCALE)
    # The last factor keeps rounding from taking a stated ε past the configured one.
    allowance = 2 * epsilon**2 / log_two_over(delta) * (1 - 1e-9)
    return _Sizing(8 * max(16, int(_CAPACITY * unit)), allowance, BucketCounts(scale))


class KLL(QuantileSketch):
    """Any quantile of any stream, after Karnin, Lang and Liberty, "Optimal Quantile Approximation in Streams".

    Guarantee: with probability at least 1 − δ, the answer v for quantile q of n values has
    #(x < v) ≤ (q + ε)n and #(x ≤ v) ≥ (q − ε)n. It holds for any order of values, under ties and after
    merges, for one question chosen without seeing the coins. And always, v is within `guarantee.value_epsilon`
    of the true quantile, relatively: 0.55% by default. v need not be a value that was added. A sketch that
    takes in one which was compacted and stored in format version 1 has the rank bound alone.

    Level h holds values of weight 2^h. A compaction sorts a level and keeps every s-th value from a uniform
    offset, at s times the weight, which adds the square of the new weight to V. It happens only if
    V ≤ 2ε²n²/ln(2/δ) afterwards, and which one happens depends on counts alone, never on coins or values.
    Whatever leaves level 0, or never enters it, is also counted exactly in buckets. Those and level 0 tell
    which bucket holds the true quantile, and the answer is moved into it.
    """

    algorithm = "kll"
    _tag = 1
    _defaults: ClassVar[Mapping[str, float]] = {"epsilon": 0.005, "delta": 0.01}
    _bucketed = _bounds_values = True

    # A fleet has hundreds of thousands of these, and reaching one in memory costs more than most of what it does.
    __slots__ = (
        *("_closed_at", "_counts", "_levels", "_maximum", "_minimum", "_rng", "_sampled", "_sizing", "_variance"),
        *("count", "delta", "epsilon"),
    )

    def __init__(self, *, epsilon: float = 0.005, delta: float = 0.01, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self.epsilon = check_fraction("epsilon", epsilon)
        self.delta = check_fraction("delta", delta)
        self.count = 0
        self._sizing = _sizing(self.epsilon, self.delta)
        self._variance = 0
        self._levels: tuple[bytes, ...] = (b"",)
        # Of all that the levels from 1 up stand for. None if that is not known.
        self._counts: Counts | None = self._sizing.no_counts
        # The extremes of what was ever compacted. Those of the rest are found when the levels are sorted.
        self._minimum = math.inf
        self._maximum = -math.inf
        # Its count when it was last closed.
        self._closed_at = 0

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.epsilon, twin.delta, twin._sizing = self.epsilon, self.delta, self._sizing
        twin.count, twin._levels, twin._variance = self.count, self._levels, self._variance
        twin._minimum, twin._maximum, twin._counts = self._minimum, self._maximum, self._counts
        twin._rng, twin._sampled, twin._closed_at = self._rng, self._sampled, self._closed_at
        if type(self) is not KLL:
            twin.__dict__.update(self.__dict__)
        return twin

    def _absorb(self, batch: Batch) -> None:
        self.count += batch.count
        # As most of a fleet's are.
        if batch.weights is None and len(self._levels) == 1 and 8 * self.count <= self._sizing.room:
            self._levels = (self._levels[0] + batch.values.tobytes(),)
            return
        levels = list(self._levels)
        if batch.weights is None:
            sizes = list(map(len, levels))
            sizes[0] += 8 * batch.count
            # The usual case under load. Joining the batch to its level only to sort it would copy it twice more.
            if sum(sizes) > self._sizing.room and (choice := self._choose(sizes)) and choice[0] == 0:
                self._compact(levels, *choice, np.ascontiguousarray(batch.values).data)
            else:
                levels[0] += batch.values.tobytes()
        elif batch.count:
            digits = int(batch.weights.max()).bit_length()
            levels += [b""] * (digits - len(levels))
            for level in range(digits):
                levels[level] += batch.values[batch.weights & (1 << level) != 0].tobytes()
            if self._counts is not None and digits > 1:
                heavy = batch.weights > 1
                self._count_in(
                    BucketCounts.of_values(batch.values[heavy], batch.weights[heavy] & ~1, self._sizing.no_counts.scale)
                )
        self._settle(levels)

    def _merge(self, other: Self) -> None:
        self.count += other.count
        self._variance += other._variance
        self._minimum = min(self._minimum, other._minimum)
        self._maximum = max(self._maximum, other._maximum)
        if len(other._levels) > 1:
            self._count_in(other._counts)
        self._settle([a + b for a, b in zip_longest(self._levels, other._levels, fillvalue=b"")])

    def _count_in(self, more: Counts | None) -> None:
        if self._counts is None or more is None or self.count >= MOST_COUNT:
            self._counts = None
        else:
            self._counts = joined([self._counts, more], self._sizing.no_counts.scale).within(_MOST_BUCKETS)

    def _settle(self, levels: list[bytes]) -> None:
        room = self._sizing.room * (1 - _COUNTS_SHARE if len(levels) > 1 and self._counts is not None else 1)
        while sum(sizes := list(map(len, levels))) > room and (choice := self._choose(sizes)):
            self._compact(levels, *choice)
        self._levels = tuple(levels)

    def _choose(self, sizes: list[int]) -> tuple[int, int] | None:
        """A level to compact, and how many levels up its values go."""
        return (self._counts is not None and self._fullest(sizes.copy(), _THRIFTY_SHARE)) or self._fullest(
            sizes, _SHARE
        )

    def _fullest(self, sizes: list[int], share: float) -> tuple[int, int] | None:
        """Of the levels that the budget lets us compact."""
        budget = self._sizing.allowance * self.count**2
        while (size := max(sizes)) >= 16:
            level = sizes.index(size)
            length = size // 8
            allowed = min(share * budget * (length << level) / self.count, budget - self._variance)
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
        if not level and self._counts is not None:
            self._counts = with_run(self._counts, run[:end], _MOST_BUCKETS) if self.count < MOST_COUNT else None
        # Exactly uniform, because the stride is a power of two.
        offset = int(self._rng.random() * stride)
        while len(levels) <= level + rise:
            levels.append(b"")
        levels[level + rise] += run[offset:end:stride].tobytes()
        levels[level] = run[end:].tobytes()
        self._variance += 1 << 2 * (level + rise)

    def _rest(self) -> None:
        if len(self._levels) > 1 and self._counts is not None:
            self._counts = self._counts.packed()

    def _wants_closing(self) -> bool:
        # Without counts, a wider rank error would be all that bounds its tails. And each closing spends what is left
        # of the budget, so closing after every late write would leave none for the compactions that keep it small.
        if self.count <= _SMALL_SLOT or self._counts is None or self.count < 2 * self._closed_at:
            return False
        return sum(map(len, self._levels)) > 8 * _SMALL_SLOT // 2

    def _close(self) -> None:
        if not self._wants_closing():
            return
        levels, level, budget = list(self._levels), 0, self._sizing.allowance * self.count**2
        while level < len(levels) and self._variance + (4 << 2 * level) <= budget:
            if len(levels[level]) >= 16:
                self._compact(levels, level, 1)
            level += 1
        self._levels, self._closed_at = tuple(levels), self.count if len(levels) > 1 else 0
        self._rest()

    def _act_as_version_1(self) -> None:
        """Keep no counts, and compact as that format's release did, so that its stored coins give its answers."""
        self._counts = None

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> Summary:
        union = KllUnion(parts[0])
        union.add(parts)
        return union.summary()

    @classmethod
    def _distribution(cls, parts: Sequence[Self]) -> BucketCounts | None:
        union = KllUnion(parts[0])
        union.add(parts)
        return union.distribution()

    def _contents(self) -> Contents | None:
        counts = self._counts if len(self._levels) > 1 else self._sizing.no_counts
        return None if counts is None else (self._levels[0], counts.unpacked())

    def _most_buckets(self) -> int:
        return _MOST_BUCKETS

    def _start_union(self) -> Union:
        return KllUnion(self)

    @classmethod
    def _tabulate(cls, unions: Sequence[Sequence[Self]], qs: Sequence[float]) -> QuantileTable:
        if len(unions) < _FEWEST_ROWS:
            return super()._tabulate(unions, qs)
        # A short union whose sketches have only level 0 is a row of all its values, and its answers are exact.
        rows = [[part._levels[0] for part in parts if len(part._levels) == 1] for parts in unions]
        sizes = [sum(map(len, row)) // 8 for row in rows]
        others = [at for at, parts in enumerate(unions) if len(rows[at]) < len(parts) or sizes[at] > MOST_SORTED]
        for at in others:
            sizes[at] = 0
        values = row_quantiles(rows, sizes, qs)
        exact = Guarantee("rank", 0.0, unions[0][0].delta, value_epsilon=0.0)
        table = QuantileTable(values, values.copy(), values.copy(), [exact] * len(unions))
        if others:
            rest = super()._tabulate([unions[at] for at in others], qs)
            table.values[others], table.lowers[others], table.uppers[others] = rest.values, rest.lowers, rest.uppers
            for at, guarantee in zip(others, rest.guarantees, strict=True):
                table.guarantees[at] = guarantee
        return table

    def _largest_size(self) -> int:
        """Without the counts, so that a limit which a configuration met in an earlier release is still met."""
        return self._levels_size(10**12)

    def _levels_size(self, count: int) -> int:
        return 64 + 4 * count.bit_length() + min(8 * count, self._sizing.room)

    def _plan(self, count: int) -> Plan:
        exact = count <= min(self._sizing.room // 8, _SMALL_SLOT)
        scale = self._sizing.no_counts.scale
        counts = 0 if exact else 16 + most_packed_size(min(count, _MOST_BUCKETS), count, scale)
        note = "Its bytes allow for values of every size. Latencies need 1 to 3 KB of bucket counts beside the values."
        guarantee = Guarantee("rank", 0.0 if exact else self.epsilon, self.delta)
        return Plan({"max_values": self._sizing.room // 8}, self._levels_size(count) + counts, guarantee, note)

    def _flags(self) -> int:
        counted = len(self._levels) > 1 and self._counts is not None
        return super()._flags() | codec.COUNTED * counted

    def _size(self) -> int:
        levels = self._levels
        if len(levels) == 1:
            return _FIXED_BYTES + self._sampled + 4 + 8 * self.count
        size = _FIXED_BYTES + (self._variance.bit_length() + 7) // 8 + 4 * len(levels) + sum(map(len, levels))
        if self._counts is None:
            return size + self._sampled
        return size + 2 + (self._closed_at.bit_length() + 7) // 8 + self._counts.size

    # ε f64 | δ f64 | minimum f64 | maximum f64 | levels u8 | V whole | for each level: bytes u32, f64 values |
    # with the flag COUNTED: the count when it was last closed, whole | the counts, as in `PackedCounts`
    def _encode(self) -> bytes:
        head = struct.pack(_HEAD, self.epsilon, self.delta, self._minimum, self._maximum, len(self._levels))
        parts = [head, codec.whole(self._variance), *map(codec.sized, self._levels)]
        if len(self._levels) > 1 and self._counts is not None:
            parts += codec.whole(self._closed_at), self._counts.packed().data
        return b"".join(parts)

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        epsilon, delta, minimum, maximum, height = reader.unpack(_HEAD)
        sketch = cls(epsilon=epsilon, delta=delta, rng=rng)
        sketch._minimum, sketch._maximum = minimum, maximum
        sketch._variance = reader.whole()
        sketch._levels = tuple([reader.sized() for _ in range(height)])
        for level, data in enumerate(sketch._levels):
            sketch.count += len(data) // 8 << level
        if not height or any(len(data) % 8 for data in sketch._levels):
            raise ValueError("its levels are malformed")
        if height == 1 and (sketch._variance or reader.flags & codec.COUNTED):
            raise ValueError("its levels are malformed: it has been compacted, and has only one")
        if reader.flags & codec.COUNTED:
            sketch._closed_at, sketch._counts = reader.whole(), PackedCounts.read(reader)
        elif sketch._variance or sketch.count >= MOST_COUNT:
            sketch._counts = None
        elif height > 1:  # Version 1 put weighted values there, and none has been compacted: they can be counted.
            values = np.frombuffer(b"".join(sketch._levels[1:]), FLOAT)
            weights = np.repeat(2 << np.arange(height - 1), [len(data) // 8 for data in sketch._levels[1:]])
            sketch._count_in(BucketCounts.of_values(values, weights, sketch._sizing.no_counts.scale))
            sketch._rest()
        return sketch
