"""The server's answers as typed objects. Fields that a later server adds are passed over."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Self, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """With probability at least 1 − `delta`, the `error` of each number is at most `epsilon`."""

    error: str
    epsilon: float
    delta: float
    assumes: str
    worst_case_epsilon: float | None = None
    # For quantiles from kll: |answer − truth| ≤ this × |truth|, always. None where nothing bounds that.
    value_epsilon: float | None = field(default=None, compare=False)
    # Whether sampled StatsD lines may be among the data. The bounds then cover what was stored, not what happened.
    sampled: bool = field(default=False, compare=False)


@dataclass(frozen=True, kw_only=True)
class Window:
    start: datetime
    end: datetime


@dataclass(frozen=True, kw_only=True)
class Quantile:
    q: float
    value: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True, kw_only=True)
class _Answer:
    name: str
    # None for a lifetime.
    window: Window | None
    # With `by`, an answer for each group, which has that group's labels.
    groups: tuple[Self, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Median(_Answer):
    median: float | None
    lower: float | None
    upper: float | None
    count: int
    guarantee: Guarantee


@dataclass(frozen=True, kw_only=True)
class Quantiles(_Answer):
    quantiles: tuple[Quantile, ...]
    count: int
    guarantee: Guarantee


@dataclass(frozen=True, kw_only=True)
class Rank(_Answer):
    rank: float | None
    lower: float | None
    upper: float | None
    count: int
    guarantee: Guarantee


@dataclass(frozen=True, kw_only=True)
class Count(_Answer):
    count: float
    lower: float
    upper: float | None
    guarantee: Guarantee


@dataclass(frozen=True, kw_only=True)
class Point(Window):
    """One slot or step. A quantile sketch's has `quantiles`, and a counter's has `lower` and `upper`."""

    count: float
    guarantee: Guarantee
    quantiles: tuple[Quantile, ...] = ()
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, kw_only=True)
class History(_Answer):
    points: tuple[Point, ...]


@dataclass(frozen=True, kw_only=True)
class Bucket:
    """It includes the bound that is farther from zero, and not the nearer. Zero has its own, from 0 to 0."""

    lower: float
    upper: float
    count: int


@dataclass(frozen=True, kw_only=True)
class Histogram(_Answer):
    # Those that hold something, in rising order.
    buckets: tuple[Bucket, ...]
    # There are 2^schema buckets to each power of two.
    schema: int
    count: int
    guarantee: Guarantee


@dataclass(frozen=True, kw_only=True)
class Refusal:
    """Writes that were turned away for one reason. `detail` is that of the latest, and may quote its sender."""

    # None where no name could be read.
    sketch: str | None
    code: str
    source: str
    count: int
    last: datetime
    detail: str


class Accepted(int):
    """How many values or increments a write stored."""

    # How many of them were older than `window.keep`, and so count in the lifetime alone.
    late: int = 0


def accepted(reply: Mapping[str, Any]) -> Accepted:
    count = Accepted(reply["accepted"])
    count.late = reply.get("late", 0)
    return count


def refusals(reply: Mapping[str, Any]) -> tuple[Refusal, ...]:
    return tuple(build(Refusal, one) for one in reply["refusals"])


def build(cls: Any, document: Mapping[str, Any]) -> Any:
    def each(inner: Any) -> Callable[[Any], Any]:
        return lambda documents: tuple(build(inner, one) for one in documents)

    nested: dict[str, Callable[[Any], Any]] = {
        "guarantee": lambda one: build(Guarantee, one),
        "window": lambda one: one and build(Window, one),
        "quantiles": each(Quantile),
        "points": each(Point),
        "buckets": each(Bucket),
        "groups": each(cls),
        "last": datetime.fromisoformat,
    }
    found = {one.name: document[one.name] for one in fields(cls) if one.name in document}
    if "from" in document:
        found |= {"start": datetime.fromisoformat(document["from"]), "end": datetime.fromisoformat(document["to"])}
    return cls(**{name: nested[name](value) if name in nested else value for name, value in found.items()})
