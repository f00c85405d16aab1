"""The things that can be asked of a union of sketches, each giving the fields of its answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.service.unions import summarise, total
from midstream.sketches.answers import Estimate, Guarantee, relative_estimate
from midstream.sketches.base import QuantileSketch
from midstream.sketches.median_only import median_only
from midstream.sketches.registry import AnySketch

Fields = dict[str, Any]


def guarantee_fields(guarantee: Guarantee) -> Fields:
    """Those that any guarantee may have."""
    fields: Fields = {
        "error": guarantee.error,
        "epsilon": guarantee.epsilon,
        "delta": guarantee.delta,
        "assumes": guarantee.assumes,
    }
    if guarantee.worst_case_epsilon is not None:
        fields["worst_case_epsilon"] = guarantee.worst_case_epsilon
    return fields


def estimate_fields(name: str, estimate: Estimate) -> Fields:
    guarantee = guarantee_fields(estimate.guarantee)
    return {name: estimate.value, "lower": estimate.lower, "upper": estimate.upper, "guarantee": guarantee}


def _stated(guarantee: Guarantee, parts: Sequence[AnySketch], of_quantiles: Config | None = None) -> Fields:
    """The field `guarantee` of an answer from `parts`."""
    fields = guarantee_fields(guarantee)
    if of_quantiles and issubclass(cls := of_quantiles.sketch_class, QuantileSketch) and cls._bounds_values:
        fields["value_epsilon"] = guarantee.value_epsilon
    if any(part._sampled for part in parts):
        fields["sampled"] = True
    return {"guarantee": fields}


class Question:
    def check(self, name: str, config: Config) -> None:
        """Refuse if a sketch of this configuration has no answer."""
        if config.kind == "counter":
            raise Refusal("wrong_kind", f"{name} is a counter and has no quantiles; ask for its count")

    def width(self, config: Config) -> int:
        """How many estimates one answer holds."""
        return 1

    def answer(self, config: Config, parts: Sequence[AnySketch], delta: float | None) -> Fields:
        raise NotImplementedError


def _median_only(config: Config) -> Refusal:
    return Refusal("unsupported", median_only(config.algorithm))


class Median(Question):
    def answer(self, config: Config, parts: Sequence[AnySketch], delta: float | None) -> Fields:
        summary = summarise(config, parts)
        (median,) = summary.quantiles([0.5], delta)
        return {"count": summary.count, **estimate_fields("median", median), **_stated(median.guarantee, parts, config)}


@dataclass
class Quantiles(Question):
    # Empty for the ones that the sketch exports.
    qs: Sequence[float]

    def check(self, name: str, config: Config) -> None:
        super().check(name, config)
        if not config.sketch_class._mergeable and set(self.qs) - {0.5}:
            raise _median_only(config)

    def width(self, config: Config) -> int:
        return len(self.qs or config.export_quantiles)

    def answer(self, config: Config, parts: Sequence[AnySketch], delta: float | None) -> Fields:
        summary, qs = summarise(config, parts), self.qs or config.export_quantiles
        quantiles = [
            {"q": q, "value": estimate.value, "lower": estimate.lower, "upper": estimate.upper}
            for q, estimate in zip(qs, summary.quantiles(qs, delta), strict=True)
        ]
        return {"count": summary.count, "quantiles": quantiles, **_stated(summary.guarantee(delta), parts, config)}


@dataclass
class Rank(Question):
    value: float

    def check(self, name: str, config: Config) -> None:
        super().check(name, config)
        if not config.sketch_class._mergeable:
            raise _median_only(config)

    def answer(self, config: Config, parts: Sequence[AnySketch], delta: float | None) -> Fields:
        summary = summarise(config, parts)
        rank = summary.rank(self.value, delta)
        fields = estimate_fields("rank", rank) | _stated(rank.guarantee, parts)
        return {"count": summary.count, "value": self.value, **fields}


class Count(Question):
    def check(self, name: str, config: Config) -> None:
        pass

    def answer(self, config: Config, parts: Sequence[AnySketch], delta: float | None) -> Fields:
        if config.kind == "counter":
            count = total(config, parts, delta)
        else:
            count = relative_estimate(sum(part.count for part in parts if isinstance(part, QuantileSketch)), 0.0, 0.0)
        return estimate_fields("count", count) | _stated(count.guarantee, parts)
