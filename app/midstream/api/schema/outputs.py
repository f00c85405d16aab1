"""What replies hold. These models serve the schema, and the tests check real replies against it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from midstream.model.errors import STATUS


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    code: str = Field(description=f"Stable, for programs: {', '.join(STATUS)}.")
    detail: str = Field(description="The cause, its place and what to do.")


class Status(BaseModel):
    status: Literal["ok"]


class Uploaded(BaseModel):
    restored: bool = Field(description="Whether the sketch now exists, whole.")
    offset: int = Field(description="Where the next piece must start. It goes back if the service has lost some.")


class Rejected(BaseModel):
    index: int
    code: str
    detail: str


class Accepted(BaseModel):
    accepted: int = Field(description="Values stored, and one for each increment.")
    duplicate: bool = Field(description="Whether this repeats an earlier request, and so stored nothing.")
    late: int = Field(0, description="Of `accepted`, those older than `keep`, in the lifetime alone. Absent if none.")


class Skipping(BaseModel):
    skipped: int = Field(0, description="Empty cells in a text body. Absent if there were none.")


class AcceptedValues(Skipping, Accepted):
    pass


class Ingested(Accepted):
    rejected: list[Rejected] = Field([], description="What was turned away. Absent if nothing was.")


class SlotSettings(BaseModel):
    slot: str
    keep: str


class ExportSettings(BaseModel):
    quantiles: list[float] = Field([], description="Absent for a counter.")
    window: str | None
    by: list[str]
    series: bool


class LabelSettings(BaseModel):
    keep: list[str] | None
    drop: list[str] | None
    overflow: bool


class Sketch(BaseModel):
    name: str
    kind: Literal["quantile", "counter"]
    algorithm: str
    epsilon: float | None = None
    delta: float | None = None
    base: int | None = None
    expected_count: int | None = None
    window: SlotSettings | None
    expire_after: str | None
    labels: LabelSettings
    export: ExportSettings
    series: int
    bytes: int = Field(description="The size of the serialised state.")


class DamagedSketch(BaseModel):
    name: str
    damaged: Literal[True]


class SketchPage(BaseModel):
    sketches: list[Sketch | DamagedSketch]
    next: str | None = Field(description="The `cursor` for the next page.")


class LabelName(BaseModel):
    name: str
    values: int = Field(description="How many different ones it has.")


class LabelNames(BaseModel):
    name: str
    labels: list[LabelName]


class RecentRefusal(BaseModel):
    sketch: str | None = Field(description="Null where no name could be read.")
    code: str
    source: Literal["http", "statsd", "otlp"]
    count: int = Field(description="Requests, items or lines, since this entry was made.")
    last: datetime
    detail: str = Field(description="Of the latest, with some of what was sent.")


class Refusals(BaseModel):
    refusals: list[RecentRefusal] = Field(description="Newest first.")


class Guarantee(BaseModel):
    """With probability at least 1 − delta, each number's error is at most epsilon."""

    error: Literal["rank", "relative"]
    epsilon: float = Field(ge=0, description="What this answer achieved: 0 while it is exact.")
    delta: float = Field(ge=0, lt=1)
    assumes: Literal["nothing", "random_order", "sender_buckets"] = Field(
        description="`sender_buckets`: that an OpenTelemetry sender put each value in the right bucket, and that any "
        "extremes which it stated are true."
    )
    worst_case_epsilon: float | None = Field(None, description="For `remedian`: the bound that holds in any order.")
    value_epsilon: float | None = Field(
        None,
        description="For quantiles from `kll`: always, |answer − truth| ≤ this × |truth|. Null if the answer takes in "
        "data that was compacted in format version 1.",
    )
    sampled: bool = Field(
        False,
        description="True if the answer may take in a StatsD line with a sample rate or a fractional count. The bound "
        "then covers the whole weights that were stored, and not what the sender left out. Absent otherwise.",
    )


class Span(BaseModel):
    start: datetime = Field(alias="from")
    to: datetime


class Answer(BaseModel):
    name: str
    window: Span | None = Field(description="The time covered. Null: the lifetime.")


class Group(BaseModel):
    labels: dict[str, str]


class Bounds(BaseModel):
    lower: float | None
    upper: float | None


class Counted(BaseModel):
    count: int | float = Field(description="Whole, except from `morris-plus` and `morris-plus-plus`.")
    guarantee: Guarantee


class QuantileEstimate(Bounds):
    q: float
    value: float | None


class _Median(Bounds, Counted, Answer):
    median: float | None


class _Quantiles(Counted, Answer):
    quantiles: list[QuantileEstimate]


class _Rank(Bounds, Counted, Answer):
    value: float
    rank: float | None = Field(description="The share of values at or below `value`.")


class _Count(Bounds, Counted, Answer):
    pass


class QuantilePoint(Counted, Span):
    quantiles: list[QuantileEstimate]


class CounterPoint(Bounds, Counted, Span):
    pass


class _History(Answer):
    points: list[QuantilePoint | CounterPoint] = Field(description="One for each slot or step, oldest first.")


class Bucket(BaseModel):
    """It includes the bound that is farther from zero, and not the nearer. Zero has its own, from 0 to 0."""

    lower: float
    upper: float
    count: int = Field(ge=1, description="Of this bucket alone.")


class _Histogram(Answer):
    count: int
    scale: int = Field(alias="schema", ge=0, le=8, description="The one asked for, or the data's own if that is lower.")
    buckets: list[Bucket] = Field(description="Those that hold something, in rising order.")
    guarantee: Guarantee = Field(description="That of the counts.")


class MedianGroup(_Median, Group):
    pass


class Median(_Median):
    groups: list[MedianGroup]


class QuantilesGroup(_Quantiles, Group):
    pass


class Quantiles(_Quantiles):
    groups: list[QuantilesGroup]


class RankGroup(_Rank, Group):
    pass


class Rank(_Rank):
    groups: list[RankGroup]


class CountGroup(_Count, Group):
    pass


class Count(_Count):
    groups: list[CountGroup]


class HistoryGroup(_History, Group):
    pass


class History(_History):
    groups: list[HistoryGroup]


class HistogramGroup(_Histogram, Group):
    pass


class Histogram(_Histogram):
    groups: list[HistogramGroup]


class PostedMedian(Skipping, Bounds, Counted):
    name: None
    window: None
    method: str
    median: float | None
    groups: list[MedianGroup] = Field(max_length=0)


class Plan(BaseModel):
    algorithm: str
    config: dict[str, str | float] = Field(description="The body of a PUT that creates it.")
    parameters: dict[str, int]
    bytes: int = Field(description="For one series in one slot, at most.")
    guarantee: Guarantee
    assumes: Literal["nothing", "random_order"]
    answers: str
    note: str
    windows: bool = Field(description="Whether it answers for windows and for several series together.")
    meets: bool = Field(description="Whether it reaches the accuracy, within the limit on state.")
    recommended: bool


class PaperSize(BaseModel):
    algorithm: str
    source: str
    size: int = Field(description="Values sampled, or registers.")
    ours: int
    note: str


class Plans(BaseModel):
    kind: Literal["quantile", "counter"]
    epsilon: float
    delta: float
    count: int
    recommended: str
    advice: str
    plans: list[Plan]
    papers: list[PaperSize]
