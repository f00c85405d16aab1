"""What requests may hold. The write bodies here serve the schema alone: `formats.bodies` reads them."""

from typing import Annotated, Literal

from fastapi import Path
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from midstream.model import durations, labels
from midstream.selection.methods import METHODS
from midstream.selection.passes import LEAST_MEMORY
from midstream.sketches.base import MAX_INCREMENT
from midstream.sketches.batch import MAX_WEIGHT
from midstream.sketches.munro_paterson import MAX_EXPECTED_COUNT
from midstream.sketches.registry import ALGORITHMS
from midstream.sketches.remedian import MAX_BASE

NAME_SCHEMA = {"pattern": f"^{labels.NAME_PATTERN}$", "examples": ["checkout_ms"]}
LABEL_SCHEMA = {"pattern": f"^{labels.LABEL_NAME_PATTERN}=", "examples": ["route=/pay"]}

# The patterns go into the schema only: the model's own checks give the better messages.
Name = Annotated[str, Path(json_schema_extra=NAME_SCHEMA), AfterValidator(labels.check_name)]
Duration = Annotated[str, Field(json_schema_extra={"pattern": f"^{durations.PATTERN}$", "minLength": 2})]
_TIMES = "RFC 3339 text, or Unix seconds."
LabelText = Annotated[str, Field(json_schema_extra=LABEL_SCHEMA)]
LabelName = Annotated[str, Field(json_schema_extra={"pattern": f"^{labels.LABEL_NAME_PATTERN}$"})]
LabelNames = Annotated[list[LabelName], Field(max_length=100)]
Fraction = Annotated[float, Field(gt=0, lt=1, allow_inf_nan=False)]
Quantile = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False)]


class Parameters(BaseModel):
    model_config = ConfigDict(extra="forbid")


class ListParameters(Parameters):
    prefix: str = Field("", description="Only names that start with this.")
    limit: int = Field(100, ge=1, le=10_000, description="The most sketches in one page.")
    cursor: str = Field("", description="`next` of the page before.")


class DeleteParameters(Parameters):
    label: list[LabelText] = Field([], description="Delete only the series that match `name=value`.")


class DumpParameters(Parameters):
    cursor: str = Field("", pattern=r"^([0-9a-f]{16}-[0-9]{1,19})?$", description="`Midstream-Next` of the last piece.")


class RestoreParameters(Parameters):
    upload: str = Field(
        pattern=r"^[0-9a-f]{32}$",
        description="Random, and the same for all pieces of one upload.",
        examples=["5f0c1d7e9a3b4c26b8e1f04a7d92c635"],
    )
    offset: int = Field(0, ge=0, le=2**50, description="Where in the upload the body starts.")


class QueryParameters(Parameters):
    window: Duration | None = Field(None, description="The last so long, like `5m`. Absent: the lifetime.")
    start: str | None = Field(None, alias="from", description=f"In place of `window`: from this time on. {_TIMES}")
    to: str | None = Field(None, description="Up to but not including this time. Absent: now.")
    label: list[LabelText] = Field([], description="`name=value`: AND across names, OR within one.")
    by: list[LabelName] = Field([], description="Also answer for each value of this label.")
    delta: Fraction | None = Field(None, description="Restate the bound at this failure probability.")


class QuantileParameters(QueryParameters):
    q: list[Quantile] = Field([], max_length=1000, description="Absent: the sketch's `export.quantiles`.")


class HistoryParameters(QueryParameters):
    window: Duration | None = Field(None, description="The last so long. Absent: `window.keep`.")
    step: Duration | None = Field(None, description="A point for each so long: a whole number of slots. Absent: one.")
    q: list[Quantile] = Field([0.5], max_length=1000, description="A counter ignores it.")


class RankParameters(QueryParameters):
    value: float = Field(allow_inf_nan=False, description="The threshold.", examples=[250])


class HistogramParameters(QueryParameters):
    # Pydantic's models have a `schema` of their own.
    scale: int = Field(
        5,
        alias="schema",
        ge=0,
        le=8,
        description="2^schema buckets to each power of two. A coarser sketch gives its own.",
    )


class TextParameters(Parameters):
    column: str | None = Field(None, description="For text: the column's name, or its number from 1.")
    decimal: Literal[".", ","] | None = Field(None, description="For text: the decimal mark, if it is not plain.")


class MedianParameters(TextParameters):
    method: str = Field("sentinel", json_schema_extra={"enum": list(METHODS)})
    epsilon: Fraction | None = Field(None, description="For `sample`: the error allowed. Absent: 0.01.")
    delta: Fraction | None = Field(None, description="For `sample` and `remedian`. Absent: 0.01.")
    size: int | None = Field(None, ge=1, description="For `sample`: how many values to draw, in place of `epsilon`.")
    base: int | None = Field(None, ge=3, le=MAX_BASE, description="For `remedian`: an odd number. Absent: 11.")
    threshold: int | None = Field(None, ge=1, description="For `remedian`: finish exactly on so many. Absent: 1,000.")
    memory: int | None = Field(None, ge=LEAST_MEMORY, description="For `munro-paterson`: the most values to hold.")


class PlanParameters(Parameters):
    kind: Literal["quantile", "counter"] = "quantile"
    epsilon: Fraction = Field(0.01, description="The error allowed.")
    delta: Fraction = Field(0.01, description="The probability of a larger error.")
    count: int = Field(1_000_000, ge=1, le=MAX_EXPECTED_COUNT, description="Values or events in one series and slot.")


class Body(BaseModel):
    """A default stands for a field that was not sent: bodies are read with `exclude_unset`."""

    model_config = ConfigDict(extra="forbid", strict=True)


class WindowBody(Body):
    slot: Duration = "1m"
    keep: Duration = "1h"


class LabelsBody(Body):
    keep: LabelNames | None = Field(default=None, description="Of a write's labels, keep only these.")
    drop: LabelNames | None = Field(default=None, description="Of a write's labels, drop these.")
    overflow: bool = Field(
        default=False, description='At the cap on series, writes for a new one go to `{"overflow": "true"}`.'
    )


class ExportBody(Body):
    quantiles: list[Quantile] = Field(default=[0.5, 0.9, 0.99], max_length=100)
    window: Duration | None = Field(default="5m", description="Null: the lifetime.")
    by: LabelNames = Field(default=[], description="Also export an answer for each group of these labels.")
    series: bool = Field(default=True, description="False: export nothing for each series.")


class ConfigBody(Body):
    """A sketch's configuration. The defaults shown are those of `kll`."""

    kind: Literal["quantile", "counter"] = "quantile"
    algorithm: str = Field("kll", json_schema_extra={"enum": list(ALGORITHMS)})
    epsilon: Fraction = Field(0.005, description="The error allowed.")
    delta: Fraction = Field(0.01, description="The probability of a larger error.")
    base: int = Field(11, ge=3, le=MAX_BASE, description="For `remedian`: an odd number.")
    expected_count: int = Field(1_000_000, ge=1, le=MAX_EXPECTED_COUNT, description="For `munro-paterson`.")
    window: WindowBody | None = Field(WindowBody(), description="Null: keep the lifetime only.")
    expire_after: Duration | None = Field(None, description="Drop a series after this long without a write.")
    labels: LabelsBody = Field(LabelsBody(), description="What becomes of a write's labels as it arrives.")
    export: ExportBody = Field(ExportBody(), description="What Prometheus is given.")


class KeepBody(Body):
    keep: Duration


class ChangeBody(Body):
    """What is not sent stays as it is, except that a default `export.window` shrinks with `window.keep`."""

    window: KeepBody = Field(default_factory=lambda: KeepBody(keep="1h"))
    expire_after: Duration | None = None
    labels: LabelsBody = Field(default_factory=LabelsBody, description="`keep` and `drop` each replace the other.")
    export: ExportBody = Field(default_factory=ExportBody)


class BareValues(Body):
    values: list[float]


class Timed(Body):
    time: float | str | None = Field(None, description=f"When it was measured. {_TIMES} Absent: as it arrives.")


class ValuesBody(Timed, BareValues):
    weights: list[Annotated[int, Field(ge=1, le=MAX_WEIGHT)]] | None = Field(
        None, description="How many times each value counts."
    )
    labels: dict[str, str] | None = None


class IncrementBody(Timed):
    by: int = Field(1, ge=0, le=MAX_INCREMENT)
    labels: dict[str, str] | None = None


class ValuesItem(ValuesBody):
    name: str = Field(json_schema_extra=NAME_SCHEMA)  # type: ignore[arg-type]


class IncrementItem(Timed):
    name: str = Field(json_schema_extra=NAME_SCHEMA)  # type: ignore[arg-type]
    by: int = Field(ge=0, le=MAX_INCREMENT)
    labels: dict[str, str] | None = None


class IngestBody(Body):
    items: list[ValuesItem | IncrementItem]
