"""The counter that does not estimate."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

from midstream.sketches import codec
from midstream.sketches.answers import Estimate, Guarantee, relative_estimate
from midstream.sketches.base import Counter, CountTable, Plan, Rng


class ExactCounter(Counter):
    """An integer of any size. Guarantee: ε = δ = 0."""

    algorithm = "exact"
    _tag = 3
    _defaults: ClassVar[Mapping[str, float]] = {}

    def __init__(self, *, rng: Rng | None = None) -> None:
        super().__init__(rng)
        self._count = 0

    def _absorb(self, events: int) -> None:
        self._count += events

    def _merge(self, other: Self) -> None:
        self._count += other._count

    @classmethod
    def _total(cls, parts: Sequence[Self], delta: float | None) -> Estimate:
        return relative_estimate(sum(part._count for part in parts), 0.0, 0.0)

    @classmethod
    def _tabulate(cls, unions: Sequence[Sequence[Self]]) -> CountTable:
        counts: list[float] = [sum([part._count for part in parts]) for parts in unions]
        return CountTable(counts, [Guarantee("relative", 0.0, 0.0)] * len(unions))

    def _plan(self, count: int) -> Plan:
        size = codec.ENVELOPE_BYTES + len(codec.whole(count))
        return Plan({"register_bits": count.bit_length()}, size, Guarantee("relative", 0.0, 0.0))

    # count whole
    def _encode(self) -> bytes:
        return codec.whole(self._count)

    @classmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self:
        counter = cls(rng=rng)
        counter._count = reader.whole()
        return counter
