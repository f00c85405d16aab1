"""Answering for a selection of series over a window, as a whole and in groups."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from midstream.model.config import Config, check_window
from midstream.model.durations import format_duration, format_time
from midstream.model.errors import Refusal
from midstream.model.labels import Labels, Selector
from midstream.model.limits import Limits
from midstream.service.catalog import with_config
from midstream.service.questions import Count, Fields, Quantiles, Question
from midstream.service.unions import parts_of
from midstream.sketches.registry import AnySketch
from midstream.stores.base import Reading, Series, Store

# A point of a history may hold this many quantiles before it counts as more than one.
_QUANTILES_A_POINT = 10


@dataclass(frozen=True)
class Query:
    name: str
    selector: Selector
    by: Sequence[str]
    window: str | None
    delta: float | None


class Querier:
    """The arithmetic runs on a thread, so that a large answer does not hold up writes."""

    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits

    async def ask(self, query: Query, question: Question) -> Fields:
        async def attempt(config: Config) -> Fields:
            question.check(query.name, config)
            window = None if query.window is None else check_window(config.window, query.window, "window")
            reading = await self._store.read(query.name, config, query.selector, window)

            def answer(series: Sequence[Series]) -> Fields:
                return question.answer(config, parts_of(config, series, reading.first_slot), query.delta)

            return await asyncio.to_thread(self._grouped, query, config, reading, question.width(config), answer)

        return await with_config(self._store, query.name, attempt)

    async def history(self, query: Query, qs: Sequence[float]) -> Fields:
        async def attempt(config: Config) -> Fields:
            window = config.window
            if window is None:
                raise Refusal(
                    "unsupported",
                    f"{query.name} keeps its lifetime only; a kll or morris sketch with a window has a history",
                )
            asked = format_duration(window.keep) if query.window is None else query.window
            reading = await self._store.read(query.name, config, query.selector, check_window(window, asked, "window"))
            question = Count() if config.kind == "counter" else Quantiles(qs)
            spans = {
                slot: _span(slot * window.slot, min((slot + 1) * window.slot, reading.now))
                for slot in range(reading.first_slot or 0, reading.now // window.slot + 1)
            }

            def answer(series: Sequence[Series]) -> Fields:
                parts: dict[int, list[AnySketch]] = defaultdict(list)
                for one in series:
                    for slot, sketch in one.slots:
                        parts[slot].append(sketch)
                points = [span | question.answer(config, parts[slot], query.delta) for slot, span in spans.items()]
                return {"points": points}

            width = len(spans) * -(-question.width(config) // _QUANTILES_A_POINT)
            return await asyncio.to_thread(self._grouped, query, config, reading, width, answer)

        return await with_config(self._store, query.name, attempt)

    def _grouped(
        self, query: Query, config: Config, reading: Reading, width: int, answer: Callable[[Sequence[Series]], Fields]
    ) -> Fields:
        groups: dict[Labels, list[Series]] = defaultdict(list)
        if query.by:
            for series in reading.series:
                groups[tuple(pair for pair in series.labels if pair[0] in query.by)].append(series)
        if max(1, len(groups)) * width > self._limits.max_points:
            raise Refusal(
                "answer_limit",
                f"{max(1, len(groups)):,} groups of {width:,} points pass the limit of "
                f"{self._limits.max_points:,}; narrow label= or window=, or group by less",
            )
        span = None
        if config.window and reading.first_slot is not None:
            span = _span(reading.first_slot * config.window.slot, reading.now)
        head = {"name": query.name, "window": span}
        return {
            **head,
            **answer(reading.series),
            "groups": [{"labels": dict(labels), **head, **answer(groups[labels])} for labels in sorted(groups)],
        }


def _span(start: int, end: int) -> Fields:
    return {"from": format_time(start), "to": format_time(end)}
