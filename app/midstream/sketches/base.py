"""What every algorithm provides.

Names with a leading underscore are how the rest of Midstream drives a sketch. They are not public API.

A sketch replaces the objects that hold its state and never changes them in place. `copy` is therefore
shallow and cheap, which lets a store hand its sketches to readers on other threads without a lock.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from midstream.sketches import codec
from midstream.sketches.answers import Estimate, Guarantee, check_fraction
from midstream.sketches.batch import Batch, Floats, check_batch
from midstream.sketches.bucket_counts import BucketCounts
from midstream.sketches.bucket_rows import Contents
from midstream.sketches.coins import OWN_COINS
from midstream.sketches.coins import Rng as Rng

Kind = Literal["quantile", "counter"]

MAX_INCREMENT = 2**63 - 1

# The stream length at which a sketch's size is judged.
_MANY = 10**12


class Plan(NamedTuple):
    parameters: Mapping[str, int]
    # The most that the serialised form should take.
    bytes: int
    guarantee: Guarantee
    note: str = ""


class Sketch(ABC):
    algorithm: ClassVar[str]
    kind: ClassVar[Kind]
    # Names the algorithm in stored bytes, so it is never changed or used again.
    _tag: ClassVar[int]
    # The accuracy fields, which are also keyword arguments of the constructor.
    _defaults: ClassVar[Mapping[str, float]]
    # Whether sketches of different streams can answer together, as windows and unions need.
    _mergeable: ClassVar[bool] = True
    # About what Python spends on one beside its `_size`. `make bench` checks it.
    _overhead = 350

    def __init__(self, rng: Rng | None) -> None:
        self._rng = OWN_COINS if rng is None else rng
        self._sampled = False

    def copy(self) -> Self:
        """A sketch that holds the same data and changes on its own."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def merge(self, other: Self) -> None:
        """Take in the stream of `other`, which must have the same algorithm and accuracy.

        The guarantee needs the two to have drawn different coins: never merge a sketch with its own copy,
        or with one whose generator had the same seed.
        """
        if other is self:
            raise ValueError("a sketch cannot be merged with itself")
        if type(other) is not type(self) or other._accuracy() != self._accuracy():
            raise ValueError(f"cannot merge {other!r} into {self!r}")
        self._take_in(other)

    def to_bytes(self) -> bytes:
        """A versioned, checksummed form that `midstream.sketches.from_bytes` reads in any later release."""
        return codec.seal(self._tag, self._flags(), self._encode())

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in self._accuracy().items())
        return f"{type(self).__name__}({fields})"

    def _accuracy(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self._defaults}

    @classmethod
    def _aimed_at(cls, epsilon: float, delta: float, count: int) -> Self:
        """The sketch that comes nearest to this accuracy at this count."""
        wanted: dict[str, Any] = {"epsilon": epsilon, "delta": delta}
        return cls(**{name: wanted[name] for name in cls._defaults})

    def _take_in(self, other: Self) -> None:
        """`merge`, for a caller that knows the two to fit."""
        self._merge(other)
        self._sampled = self._sampled or other._sampled

    def _rest(self) -> None:  # noqa: B027
        """No more comes for a while, so take no more memory than the serialised form. It changes no answer."""

    def _wants_closing(self) -> bool:
        """Whether `_close` would do anything."""
        return False

    def _close(self) -> None:  # noqa: B027
        """Its slot has ended, so shrink as far as the guarantee allows. It may change answers."""

    def _flags(self) -> int:
        return codec.SAMPLED * self._sampled

    def _size(self) -> int:
        """`len(self.to_bytes())`. Large sketches work it out without encoding."""
        return codec.ENVELOPE_BYTES + self._sampled + len(self._encode())

    def _marked(self, estimate: Estimate) -> Estimate:
        return replace(estimate, guarantee=replace(estimate.guarantee, sampled=True)) if self._sampled else estimate

    def _largest_size(self) -> int:
        """What a limit on state is held against."""
        return self._plan(_MANY).bytes

    @abstractmethod
    def _plan(self, count: int) -> Plan:
        """What this sketch, while empty, can say of itself after `count` values or events."""

    @abstractmethod
    def _merge(self, other: Self) -> None: ...

    @abstractmethod
    def _encode(self) -> bytes: ...

    @classmethod
    @abstractmethod
    def _decode(cls, reader: codec.Reader, rng: Rng | None) -> Self: ...


class Summary(Protocol):
    """The union of some quantile sketches, ready for questions. A `delta` of None means the sketches' own."""

    @property
    def count(self) -> int: ...

    def guarantee(self, delta: float | None) -> Guarantee: ...

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]: ...

    def rank(self, value: float, delta: float | None) -> Estimate: ...


class Union(Protocol):
    """Quantile sketches of one accuracy, gathered a few at a time for one summary."""

    def add(self, parts: Sequence[Any]) -> None: ...

    def summary(self) -> Summary:
        """What `_summarise` gives for all that were added, which may be none."""


class _ListedUnion:
    def __init__(self, empty: "QuantileSketch") -> None:
        self._empty = empty
        self._parts: list[QuantileSketch] = []

    def add(self, parts: Sequence["QuantileSketch"]) -> None:
        self._parts += parts

    def summary(self) -> Summary:
        return self._empty._summarise(self._parts or [self._empty])


class QuantileTable(NamedTuple):
    """The answers of many unions: a row for each union, and a column for each quantile. NaN stands for None."""

    values: Floats
    lowers: Floats
    uppers: Floats
    guarantees: list[Guarantee]

    @classmethod
    def of(cls, summaries: Iterable[Summary], qs: Sequence[float]) -> Self:
        cells: list[float | None] = []
        guarantees = []
        for summary in summaries:
            for estimate in summary.quantiles(qs, None):
                cells += (estimate.value, estimate.lower, estimate.upper)
            guarantees.append(summary.guarantee(None))
        values, lowers, uppers = np.array(cells, float).reshape(len(guarantees), len(qs), 3).transpose(2, 0, 1)
        return cls(values, lowers, uppers, guarantees)


class CountTable(NamedTuple):
    """The estimate of each of many sums of counters, and its guarantee."""

    values: list[float]
    guarantees: list[Guarantee]


class QuantileSketch(Sketch):
    kind = "quantile"
    _weighted: ClassVar[bool] = True
    # Whether it keeps exact bucket counts, and whether its answers for quantiles have a `value_epsilon`.
    _bucketed: ClassVar[bool] = False
    _bounds_values: ClassVar[bool] = False

    count: int
    """How many values were added, exactly."""

    def update(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Add finite `values`, each as many times as its weight. On a ValueError none was added."""
        if weights is not None and not self._weighted:
            raise ValueError(f"{self.algorithm} cannot take weights; kll can")
        self._absorb(check_batch(values, weights))

    def quantile(self, q: float, *, delta: float | None = None) -> Estimate:
        """The value at quantile `q`, by nearest rank. `delta` restates the bound at another confidence."""
        return self._marked(self._summarise([self]).quantiles([q], _checked_delta(delta))[0])

    def median(self, *, delta: float | None = None) -> Estimate:
        return self.quantile(0.5, delta=delta)

    def rank(self, value: float, *, delta: float | None = None) -> Estimate:
        """The share of values at or below `value`."""
        if np.isnan(value):
            raise ValueError("NaN has no rank")
        return self._marked(self._summarise([self]).rank(value, _checked_delta(delta)))

    @abstractmethod
    def _absorb(self, batch: Batch) -> None:
        """Add a batch, keeping no reference to its arrays."""

    @classmethod
    @abstractmethod
    def _summarise(cls, parts: Sequence[Self]) -> Summary:
        """The union of one or more sketches of one accuracy. It draws no coins and changes none of them."""

    @classmethod
    def _distribution(cls, parts: Sequence[Self]) -> BucketCounts | None:
        """The exact counts of all the values of one or more sketches, at the coarsest of their scales, if known."""
        return None

    def _contents(self) -> Contents | None:
        """What `BucketRows` needs to give `_distribution` for many unions at once."""
        return None

    def _most_buckets(self) -> int:
        """With more, its counts are coarsened."""
        return 0

    def _start_union(self) -> Union:
        """Called on an empty sketch, for others of its accuracy."""
        return _ListedUnion(self)

    @classmethod
    def _tabulate(cls, unions: Sequence[Sequence[Self]], qs: Sequence[float]) -> QuantileTable:
        """What `_summarise` answers for each of one or more unions. An algorithm may have a quicker way."""
        return QuantileTable.of(map(cls._summarise, unions), qs)


class Counter(Sketch):
    kind = "counter"
    _overhead = 245

    def add(self, events: int = 1) -> None:
        """Count `events` more. The estimate never falls."""
        events = operator.index(events)
        if not 0 <= events <= MAX_INCREMENT:
            raise ValueError(f"events must be from 0 to {MAX_INCREMENT}, not {events}")
        self._absorb(events)

    def estimate(self, *, delta: float | None = None) -> Estimate:
        """How many events were counted. `delta` restates the bound at another confidence."""
        return self._marked(self._total([self], _checked_delta(delta)))

    @abstractmethod
    def _absorb(self, events: int) -> None: ...

    @classmethod
    @abstractmethod
    def _total(cls, parts: Sequence[Self], delta: float | None) -> Estimate:
        """The sum of one or more counters of one accuracy. It draws no coins and changes none of them."""

    @classmethod
    def _tabulate(cls, unions: Sequence[Sequence[Self]]) -> CountTable:
        """What `_total` answers for each of one or more unions. An algorithm may have a quicker way."""
        totals = [cls._total(parts, None) for parts in unions]
        return CountTable([total.value or 0 for total in totals], [total.guarantee for total in totals])


def _checked_delta(delta: float | None) -> float | None:
    return None if delta is None else check_fraction("delta", delta)
