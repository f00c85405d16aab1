"""Sketches as Prometheus families. The families' names are fixed, and a sketch's name is a label."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from midstream.exposition.text import Column, LabelColumns, lines, numbers
from midstream.service.exporting import Export
from midstream.service.unions import count_table, parts_of, quantile_table, start_union
from midstream.sketches.answers import Guarantee
from midstream.sketches.base import QuantileTable
from midstream.sketches.registry import AnySketch
from midstream.stores.base import Series


class _Family(NamedTuple):
    kind: str
    meaning: str


_FAMILIES = {
    "values": _Family("summary", "Quantiles over the export window, with the lifetime count and sum."),
    "values_lower": _Family("gauge", "Lower bound on the true quantile, with probability at least 1 - delta."),
    "values_upper": _Family("gauge", "Upper bound on the true quantile, with probability at least 1 - delta."),
    "merged_values": _Family("gauge", "Quantiles of all series of a sketch together, over the export window."),
    "merged_values_lower": _Family("gauge", "Lower bound on the true merged quantile."),
    "merged_values_upper": _Family("gauge", "Upper bound on the true merged quantile."),
    "grouped_values": _Family("gauge", "Quantiles of each group of export.by, over the export window."),
    "grouped_values_lower": _Family("gauge", "Lower bound on the true quantile of a group."),
    "grouped_values_upper": _Family("gauge", "Upper bound on the true quantile of a group."),
    "grouped_events": _Family("gauge", "Estimated events of each group of export.by, over the export window."),
    "events_total": _Family("counter", "Estimated events over the lifetime of a series."),
    "window_events": _Family("gauge", "Estimated events over the export window."),
    "epsilon": _Family("gauge", "Error bound achieved over the export window."),
    "delta": _Family("gauge", "Probability that the error bound fails."),
    "worst_case_epsilon": _Family("gauge", "Error bound that holds even if what the algorithm assumes does not."),
    "merged_epsilon": _Family("gauge", "Error bound of the merged quantiles."),
    "grouped_epsilon": _Family("gauge", "Error bound of a group's answer."),
    "guarantee_info": _Family("gauge", "Which error a sketch's epsilon bounds, and what that bound assumes."),
    "sampled": _Family("gauge", "The export window takes in sampled StatsD lines, whose error no bound covers."),
}

_is_sampled = attrgetter("_sampled")


class SketchText:
    """The text of one scrape. A family's lines must stay together, so each family collects its own."""

    def __init__(self) -> None:
        self._lines: dict[str, list[bytes]] = {family: [] for family in _FAMILIES}

    def write(self, exports: Iterable[Export]) -> Iterator[None]:
        """Does the work as it is iterated, a short step at a time."""
        for export in exports:
            yield from self._write_counter(export) if export.config.kind == "counter" else self._write_quantiles(export)
            yield from self._write_groups(export)

    def pieces(self) -> list[bytes]:
        """What has been written, in order."""
        pieces = []
        for name, family in _FAMILIES.items():
            if any(self._lines[name]):
                head = f"# HELP midstream_{name} {family.meaning}\n# TYPE midstream_{name} {family.kind}\n"
                pieces += [head.encode(), *self._lines[name]]
        return pieces

    def _write_counter(self, export: Export) -> Iterator[None]:
        name, config, reading = export
        for series in export.portions() if config.export_series else ():
            labels = LabelColumns(name, [one.labels for one in series])
            lifetime = count_table(config, [parts_of(config, [one], None) for one in series])
            unions = [parts_of(config, [one], reading.first_slot) for one in series]
            recent = count_table(config, unions)
            self._add("events_total", labels, _sample("events_total", labels, numbers(lifetime.values)))
            self._add("window_events", labels, _sample("window_events", labels, numbers(recent.values)))
            self._add_guarantees(labels, recent.guarantees)
            self._add_sampled(name, series, unions)
            yield
        self._add_meaning(export, count_table(config, [[]]).guarantees[0])

    def _write_quantiles(self, export: Export) -> Iterator[None]:
        name, config, reading = export
        qs = config.export_quantiles
        merged = start_union(config)
        table = None
        for series in export.portions():
            unions = [parts_of(config, [one], reading.first_slot) for one in series]
            merged.add(list(chain.from_iterable(unions)))  # Now, while these sketches are in the processor's cache.
            if config.export_series:
                labels, table = LabelColumns(name, [one.labels for one in series]), quantile_table(config, unions, qs)
                totals = _sample("values_count", labels, numbers([one.count for one in series]))
                totals += _sample("values_sum", labels, numbers([one.total for one in series]))
                self._add_quantiles("values", "quantile", labels, qs, table, totals)
                self._add_guarantees(labels, table.guarantees)
                self._add_sampled(name, series, unions)
            yield
        if not config.sketch_class._mergeable and len(reading.series) > 1:
            self._add_meaning(export, quantile_table(config, [[]], qs).guarantees[0])
            return
        if table is None or len(reading.series) > 1:  # A lone series has answered for the sketch.
            table = QuantileTable.of([merged.summary()], qs)
        labels = LabelColumns(name, [()])
        self._add_meaning(export, table.guarantees[0])
        self._add_quantiles("merged_values", "q", labels, qs, table)
        self._add_gauge("merged_epsilon", labels, [table.guarantees[0].epsilon])
        if not config.export_series:
            self._add_worst_case(labels, table.guarantees)
        yield

    def _write_groups(self, export: Export) -> Iterator[None]:
        name, config, reading = export
        for groups in export.group_portions():
            labels = LabelColumns(name, list(groups))
            unions = [parts_of(config, series, reading.first_slot) for series in groups.values()]
            if config.kind == "counter":
                events, guarantees = count_table(config, unions)
                self._add_gauge("grouped_events", labels, events)
            else:
                table = quantile_table(config, unions, config.export_quantiles)
                self._add_quantiles("grouped_values", "q", labels, config.export_quantiles, table)
                guarantees = table.guarantees
            self._add_gauge("grouped_epsilon", labels, [one.epsilon for one in guarantees])
            yield
        # No series is there to say so.
        if not config.export_series and any(map(_is_sampled, parts_of(config, reading.series, reading.first_slot))):
            self._add_gauge("sampled", LabelColumns(name, [()]), [1])

    def _add_quantiles(
        self,
        family: str,
        q_label: str,
        labels: LabelColumns,
        qs: Sequence[float],
        table: QuantileTable,
        more: Sequence[Column] = (),
    ) -> None:
        values = numbers(table.values)
        self._add(family, labels, [*_by_quantile(family, q_label, labels, qs, values), *more])
        for bounds_family, bounds in ((f"{family}_lower", table.lowers), (f"{family}_upper", table.uppers)):
            # The bounds of exact answers are the answers, whose text is at hand.
            texts = values if bounds.tobytes() == table.values.tobytes() else numbers(bounds)
            self._add(bounds_family, labels, _by_quantile(bounds_family, "q", labels, qs, texts))

    def _add_guarantees(self, labels: LabelColumns, guarantees: Sequence[Guarantee]) -> None:
        self._add_gauge("epsilon", labels, [one.epsilon for one in guarantees])
        self._add_gauge("delta", labels, [one.delta for one in guarantees])
        self._add_worst_case(labels, guarantees)

    def _add_worst_case(self, labels: LabelColumns, guarantees: Sequence[Guarantee]) -> None:
        if guarantees[0].assumes == "random_order":
            self._add_gauge("worst_case_epsilon", labels, [one.worst_case_epsilon for one in guarantees])

    def _add_meaning(self, export: Export, guarantee: Guarantee) -> None:
        """That of all its series together, which assumes whatever one of them does."""
        labels = (("assumes", guarantee.assumes), ("error", guarantee.error))
        self._add_gauge("guarantee_info", LabelColumns(export.name, [labels]), [1])
        if not export.config.export_series:
            self._add_gauge("delta", LabelColumns(export.name, [()]), [guarantee.delta])

    def _add_sampled(self, name: str, series: Sequence[Series], unions: Sequence[Sequence[AnySketch]]) -> None:
        if any(map(_is_sampled, chain.from_iterable(unions))):  # Seldom, so no series pays for a look of its own.
            marked = [one.labels for one, parts in zip(series, unions, strict=True) if any(map(_is_sampled, parts))]
            self._add_gauge("sampled", LabelColumns(name, marked), [1] * len(marked))

    def _add_gauge(self, family: str, labels: LabelColumns, values: Sequence[float | None]) -> None:
        self._add(family, labels, _sample(family, labels, numbers(np.array(values, float))))

    def _add(self, family: str, labels: LabelColumns, columns: Sequence[Column]) -> None:
        self._lines[family].append(lines(columns, len(labels.whole)))


def _sample(name: str, labels: LabelColumns, values: Sequence[str]) -> list[Column]:
    """The columns of one line for each series."""
    return [f"midstream_{name}", labels.whole, values, "\n"]


def _by_quantile(
    name: str, q_label: str, labels: LabelColumns, qs: Sequence[float], values: Sequence[str]
) -> list[Column]:
    """The columns of a line for each series and quantile. `values` has all of one series, and then of the next."""
    before, after = labels.around(q_label)
    columns: list[Column] = []
    for index, q in enumerate(qs):
        # As Go writes a float, which is how people match it in PromQL.
        label = f'{q_label}="{repr(q).removesuffix(".0")}",'
        columns += [f"midstream_{name}", before, label, after, values[index :: len(qs)], "\n"]
    return columns
