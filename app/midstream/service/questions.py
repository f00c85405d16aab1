"""The things that can be asked of a union of sketches, each giving the fields of its answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.service.unions import summarise, total
from midstream.sketches import log_buckets
from midstream.sketches.answers import Estimate, Guarantee, relative_estimate
from midstream.sketches.base import QuantileSketch
from midstream.sketches.bucket_counts import BucketCounts
from midstream.sketches.log_histogram import LogHistogram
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


class Histogram(Question):
    """For one request: how many buckets hold something is known only as each group is answered, so it keeps a tally."""

    def __init__(self, schema: int, max_points: int) -> None:
        self._schema = schema
        self._max_points = max_points
        self._points = 0

    def check(self, name: str, config: Config) -> None:
        super().check(name, config)
        if not (issubclass(cls := config.sketch_class, QuantileSketch) and cls._bucketed):
            raise Refusal("unsupported", f"{config.algorithm} keeps no bucket counts; kll and log-histogram do")

    def answer(self, config: Config, parts: Sequence[AnySketch], delta: float | None) -> Fields:
        scale, keys, counts = self._counted(config, parts)
        binned = [part._binned for part in parts if isinstance(part, LogHistogram) and part._binned]
        buckets, zero_width = [], max([extent.zero_width for extent in binned], default=0.0)
        for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
            lower, _, upper = log_buckets.bucket(key, scale) if key else (0.0 - zero_width, 0.0, zero_width)
            buckets.append({"lower": lower, "upper": upper, "count": count})
        exact = Guarantee("relative", 0.0, 0.0, "sender_buckets" if binned else "nothing")
        return {"count": int(counts.sum()), "schema": scale, "buckets": buckets, **_stated(exact, parts)}

    def _counted(self, config: Config, parts: Sequence[AnySketch]) -> BucketCounts:
        cls: Any = config.sketch_class
        found: BucketCounts | None = cls._distribution(parts or [config.blank()])
        if found is None:
            raise Refusal(
                "unsupported",
                "some of these values have no bucket counts, because an earlier release compacted them; "
                "ask for a window= that starts after the upgrade, or for quantiles",
            )
        found = found.coarsened(self._schema)
        self._points += len(found.keys)
        if self._points > self._max_points:
            raise Refusal(
                "answer_limit",
                f"the buckets of this answer pass the limit of {self._max_points:,} points; "
                "lower schema=, narrow label= or window=, or group by less",
            )
        return found
