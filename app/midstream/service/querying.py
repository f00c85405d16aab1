"""Answering for a selection of series over a window, as a whole and in groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from midstream.model.config import Config, Window, check_window, no_window
from midstream.model.durations import format_duration, format_time, parse_duration
from midstream.model.errors import Refusal, invalid
from midstream.model.labels import Selector, group_by
from midstream.model.limits import Limits
from midstream.model.times import Span, too_far_ahead
from midstream.service.catalog import with_config
from midstream.service.questions import Count, Fields, Quantiles, Question
from midstream.service.steps import run_steps
from midstream.service.unions import parts_of, parts_within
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
    # In place of `window`.
    span: Span | None


class Querier:
    """The arithmetic runs on a thread in steps, so that a large answer holds up nothing, and can be given up."""

    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits

    async def ask(self, query: Query, question: Question) -> Fields:
        async def attempt(config: Config) -> Fields:
            question.check(query.name, config)
            reading, slots = await self._read(query, config, query.window)

            def answer(series: Sequence[Series], fields: Fields) -> Iterator[None]:
                parts = (
                    parts_of(config, series, None) if slots is None else parts_within(series, slots.start, slots.stop)
                )
                fields |= question.answer(config, parts, query.delta)
                yield

            covered = None if slots is None or not config.window else _times(reading, config.window, slots)
            await run_steps(self._grouped(query, reading, covered, question.width(config), answer, found := Fields()))
            return found

        return await with_config(self._store, query.name, attempt)

    async def history(self, query: Query, qs: Sequence[float], step: str | None) -> Fields:
        async def attempt(config: Config) -> Fields:
            window = config.window
            if window is None:
                raise Refusal(
                    "unsupported",
                    f"{query.name} keeps its lifetime only; a kll or morris sketch with a window has a history",
                )
            stride = _slots_a_step(window, step)
            reading, slots = await self._read(
                query, config, format_duration(window.keep) if query.window is None else query.window
            )
            question = Count() if config.kind == "counter" else Quantiles(qs)
            # Steps are aligned by the clock, which slots are ahead of by the lead.
            step_of = {slot: (slot - reading.lead // window.slot) // stride for slot in slots or ()}
            steps = {number: list(own) for number, own in groupby(step_of, key=step_of.get)}
            times = {number: _times(reading, window, range(own[0], own[-1] + 1)) for number, own in steps.items()}

            def answer(series: Sequence[Series], fields: Fields) -> Iterator[None]:
                parts: dict[int | None, list[AnySketch]] = defaultdict(list)
                for one in series:
                    for slot, sketch in one.slots:
                        parts[step_of.get(slot)].append(sketch)
                points = fields["points"] = []
                for number, own in times.items():
                    points.append(own | question.answer(config, parts[number], query.delta))
                    yield

            width = len(steps) * -(-question.width(config) // _QUANTILES_A_POINT)
            covered = None if slots is None else _times(reading, window, slots)
            await run_steps(self._grouped(query, reading, covered, width, answer, found := Fields()))
            return found

        return await with_config(self._store, query.name, attempt)

    async def _read(self, query: Query, config: Config, last: str | None) -> tuple[Reading, range | None]:
        """The series, and the slots of the query's span or else of the `last` so long. None stands for the lifetime."""
        window, span = config.window, query.span
        if span:
            if window is None:
                raise no_window("from and to")
            last = format_duration(window.keep)
            if refusal := too_far_ahead(span.start, self._store.clock(), "from"):
                raise refusal
        length = None if last is None else check_window(window, last, "window")
        reading = await self._store.read(query.name, config, query.selector, length, span)
        if window is None or reading.first_slot is None:
            return reading, None
        slots = range(reading.first_slot, reading.now // window.slot + 1)
        if span:
            asked = span.slots(window.slot, reading.lead)
            start = min(max(slots.start, asked.start), slots.stop)
            slots = range(start, max(start, min(slots.stop, asked.stop)))
        return reading, slots

    def _grouped(
        self, query: Query, reading: Reading, covered: Fields | None, width: int, answer: _Answer, found: Fields
    ) -> Iterator[None]:
        """Fills `found` as it is iterated."""
        groups = group_by(query.by, reading.series) if query.by else {}
        if max(1, len(groups)) * width > self._limits.max_points:
            raise Refusal(
                "answer_limit",
                f"{max(1, len(groups)):,} groups of {width:,} points pass the limit of "
                f"{self._limits.max_points:,}; narrow label= or window=, or group by less",
            )
        head = {"name": query.name, "window": covered}
        found |= head
        yield from answer(reading.series, found)
        found["groups"] = []
        for labels, series in groups.items():
            found["groups"].append({"labels": dict(labels), **head})
            yield from answer(series, found["groups"][-1])


def _slots_a_step(window: Window, step: str | None) -> int:
    slots, rest = divmod(window.slot if step is None else parse_duration(step, "step"), window.slot)
    if rest:
        raise invalid(
            f"step is {step}; it must be a whole number of this sketch's slots of {format_duration(window.slot)}"
        )
    return slots


def _times(reading: Reading, window: Window, slots: range) -> Fields:
    start, end = (min(slot * window.slot, reading.now) - reading.lead for slot in (slots.start, slots.stop))
    return {"from": format_time(start), "to": format_time(end)}
