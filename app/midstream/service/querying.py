"""Answering for a selection of series over a window, as a whole and in groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from midstream.model.config import Config, check_window
from midstream.model.durations import format_duration, format_time
from midstream.model.errors import Refusal
from midstream.model.labels import Selector, group_by
from midstream.model.limits import Limits
from midstream.service.catalog import with_config
from midstream.service.questions import Count, Fields, Quantiles, Question
from midstream.service.steps import run_steps
from midstream.service.unions import parts_of
from midstream.sketches.registry import AnySketch
from midstream.stores.base import Reading, Series, Store

# A point of a history may hold this many quantiles before it counts as more than one.
_QUANTILES_A_POINT = 10

# Puts the answer for some series into the fields, a step at a time.
_Answer = Callable[[Sequence[Series], Fields], Iterator[None]]


@dataclass(frozen=True)
class Query:
    name: str
    selector: Selector
    by: Sequence[str]
    window: str | None
    delta: float | None


class Querier:
    """The arithmetic runs on a thread in steps, so that a large answer holds up nothing, and can be given up."""

    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits

    async def ask(self, query: Query, question: Question) -> Fields:
        async def attempt(config: Config) -> Fields:
            question.check(query.name, config)
            window = None if query.window is None else check_window(config.window, query.window, "window")
            reading = await self._store.read(query.name, config, query.selector, window)

            def answer(series: Sequence[Series], fields: Fields) -> Iterator[None]:
                fields |= question.answer(config, parts_of(config, series, reading.first_slot), query.delta)
                yield

            await run_steps(self._grouped(query, config, reading, question.width(config), answer, found := Fields()))
            return found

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
                slot: _span(reading, slot * window.slot, (slot + 1) * window.slot)
                for slot in range(reading.first_slot or 0, reading.now // window.slot + 1)
            }

            def answer(series: Sequence[Series], fields: Fields) -> Iterator[None]:
                parts: dict[int, list[AnySketch]] = defaultdict(list)
                for one in series:
                    for slot, sketch in one.slots:
                        parts[slot].append(sketch)
                points = fields["points"] = []
                for slot, span in spans.items():
                    points.append(span | question.answer(config, parts[slot], query.delta))
                    yield

            width = len(spans) * -(-question.width(config) // _QUANTILES_A_POINT)
            await run_steps(self._grouped(query, config, reading, width, answer, found := Fields()))
            return found

        return await with_config(self._store, query.name, attempt)

    def _grouped(
        self, query: Query, config: Config, reading: Reading, width: int, answer: _Answer, found: Fields
    ) -> Iterator[None]:
        """Fills `found` as it is iterated."""
        groups = group_by(query.by, reading.series) if query.by else {}
        if max(1, len(groups)) * width > self._limits.max_points:
            raise Refusal(
                "answer_limit",
                f"{max(1, len(groups)):,} groups of {width:,} points pass the limit of "
                f"{self._limits.max_points:,}; narrow label= or window=, or group by less",
            )
        span = None
        if config.window and reading.first_slot is not None:
            span = _span(reading, reading.first_slot * config.window.slot, reading.now)
        head = {"name": query.name, "window": span}
        found |= head
        yield from answer(reading.series, found)
        found["groups"] = []
        for labels, series in groups.items():
            found["groups"].append({"labels": dict(labels), **head})
            yield from answer(series, found["groups"][-1])


def _span(reading: Reading, start: int, end: int) -> Fields:
    return {"from": format_time(start - reading.lead), "to": format_time(min(end, reading.now) - reading.lead)}
