"""Sketches as Prometheus families. The families' names are fixed, and a sketch's name is a label."""

import math
from collections.abc import Iterable, Sequence

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from midstream.model.config import Config
from midstream.service.exporting import Export
from midstream.service.unions import parts_of, summarise, total
from midstream.sketches.answers import Guarantee
from midstream.sketches.base import Summary

_FAMILIES = {
    "values": ("summary", "Quantiles over the export window, with the lifetime count and sum."),
    "values_lower": ("gauge", "Lower bound on the true quantile, with probability at least 1 - delta."),
    "values_upper": ("gauge", "Upper bound on the true quantile, with probability at least 1 - delta."),
    "merged_values": ("gauge", "Quantiles of all series of a sketch together, over the export window."),
    "merged_values_lower": ("gauge", "Lower bound on the true merged quantile."),
    "merged_values_upper": ("gauge", "Upper bound on the true merged quantile."),
    "events": ("counter", "Estimated events over the lifetime of a series."),
    "window_events": ("gauge", "Estimated events over the export window."),
    "epsilon": ("gauge", "Error bound achieved over the export window."),
    "delta": ("gauge", "Probability that the error bound fails."),
}


class SketchMetrics(Collector):
    def __init__(self, exports: Sequence[Export]) -> None:
        self._families = {
            name: Metric(f"midstream_{name}", meaning, kind) for name, (kind, meaning) in _FAMILIES.items()
        }
        for export in exports:
            if export.config.kind == "counter":
                self._add_counter(export)
            else:
                self._add_quantiles(export)

    def collect(self) -> Iterable[Metric]:
        return [family for family in self._families.values() if family.samples]

    def _add_counter(self, export: Export) -> None:
        name, config, reading = export
        for series in reading.series:
            labels = dict(series.labels, sketch=name)
            recent = total(config, parts_of(config, [series], reading.first_slot), None)
            self._add("events", labels, total(config, parts_of(config, [series], None), None).value, "_total")
            self._add("window_events", labels, recent.value)
            self._add_guarantee(labels, recent.guarantee)

    def _add_quantiles(self, export: Export) -> None:
        name, config, reading = export
        for series in reading.series:
            labels = dict(series.labels, sketch=name)
            summary = summarise(config, parts_of(config, [series], reading.first_slot))
            self._add_estimates("values", "quantile", labels, config, summary)
            self._add("values", labels, series.count, "_count")
            self._add("values", labels, series.total, "_sum")
            self._add_guarantee(labels, summary.guarantee(None))
        if config.sketch_class._mergeable or len(reading.series) <= 1:
            merged = summarise(config, parts_of(config, reading.series, reading.first_slot))
            self._add_estimates("merged_values", "q", {"sketch": name}, config, merged)

    def _add_estimates(
        self, family: str, q_label: str, labels: dict[str, str], config: Config, summary: Summary
    ) -> None:
        qs = config.export_quantiles
        for q, estimate in zip(qs, summary.quantiles(qs, None), strict=True):
            # As Go writes a float, which is how people match it in PromQL.
            text = repr(q).removesuffix(".0")
            self._add(family, {**labels, q_label: text}, estimate.value)
            bounds = {**labels, "q": text}
            self._add(f"{family}_lower", bounds, estimate.lower)
            self._add(f"{family}_upper", bounds, estimate.upper)

    def _add_guarantee(self, labels: dict[str, str], guarantee: Guarantee) -> None:
        self._add("epsilon", labels, guarantee.epsilon)
        self._add("delta", labels, guarantee.delta)

    def _add(self, family: str, labels: dict[str, str], value: float | None, suffix: str = "") -> None:
        metric = self._families[family]
        metric.add_sample(metric.name + suffix, labels, math.nan if value is None else value)
