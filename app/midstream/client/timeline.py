"""When a recorder's buffered measurements were made, with no time kept for each one.

The buffer only grows: a series gains values, a counter gains events, and new ones come last. So a *mark*, the size of
each at some moment, parts what came before that moment from what came after. A *span* is what lies between two marks.
"""

import time
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

# A sketch's name, and the labels as they were given.
SeriesKey = tuple[str, tuple[tuple[str, object], ...]]

# Spans end on multiples of their width by the wall clock, as slots do. If that clock is right, no span lies in two
# slots whose length is a multiple of the width. Each width is a multiple of the one before; later ones double.
_WIDER = {1: 5, 5: 15, 15: 60}
# A span costs a request and a mark, so when there are more than this they are joined into wider ones.
_MOST_NARROW_SPANS, _MOST_SPANS = 32, 128
# While the server answers, a buffer lives for little more than a second. One request should take it.
_FIRST_SPAN_SECONDS = 1.5


@dataclass(frozen=True)
class Batch:
    """The measurements of one span."""

    # The middle of the span, by the steady clock.
    made: float
    values: dict[SeriesKey, "array[float]"]
    events: dict[SeriesKey, int]


@dataclass(frozen=True)
class _Mark:
    lengths: Sequence[int] = ()
    totals: Sequence[int] = ()


@dataclass(frozen=True)
class _Span:
    start: float
    end: float
    # At its end. The latest span has none yet.
    mark: _Mark = field(default_factory=_Mark)


class Timeline:
    """Holds what is buffered. Times are by the steady clock: the wall clock only chooses where spans end."""

    def __init__(self) -> None:
        self.values: dict[SeriesKey, array[float]] = {}
        self.events: dict[SeriesKey, int] = {}
        self._spans: list[_Span] = []
        self._width = 1
        self._wall_ahead = 0.0

    def size(self) -> int:
        """How many values and events there are."""
        return sum(map(len, self.values.values())) + sum(self.events.values())

    def begin_span(self, now: float) -> float:
        """What is added from now on belongs to a new span. Gives the time at which that ends."""
        if self._spans:
            self._end_span()
            end = self._boundary_after(now, self._width)
        else:
            self._wall_ahead = time.time() - now
            end = min(now + _FIRST_SPAN_SECONDS, self._boundary_after(now, _WIDER[1]))
        self._spans.append(_Span(now, end))
        return end

    def batches(self, taken: float) -> Iterator[Batch]:
        """Oldest first. Nothing has been added since `taken`."""
        *ended, latest = self._spans or [_Span(taken, taken)]
        before = _Mark()
        for span in [*ended, _Span(latest.start, min(latest.end, taken), self._mark())]:
            lengths = zip(self.values.items(), chain(before.lengths, repeat(0)), span.mark.lengths, strict=False)
            # A counter that is new with no events is sent too, since that creates its series.
            totals = zip(self.events, chain(before.totals, repeat(None)), span.mark.totals, strict=False)
            yield Batch(
                (span.start + span.end) / 2,
                {key: held[first:last] for (key, held), first, last in lengths if first != last},
                {key: last - (first or 0) for key, first, last in totals if first != last},
            )
            before = span.mark

    def _boundary_after(self, moment: float, width: int) -> float:
        return ((moment + self._wall_ahead) // width + 1) * width - self._wall_ahead

    def _mark(self) -> _Mark:
        try:
            totals: Sequence[int] = array("Q", self.events.values())
        except OverflowError:
            totals = list(self.events.values())
        return _Mark(array("I", map(len, self.values.values())), totals)

    def _end_span(self) -> None:
        ended = replace(self._spans.pop(), mark=self._mark())
        # A full buffer makes empty spans, which must not cost the others their precision.
        if not self._spans or ended.mark != self._spans[-1].mark:
            self._append(ended)
        while len(self._spans) > (_MOST_NARROW_SPANS if self._width == 1 else _MOST_SPANS):
            self._width = _WIDER.get(self._width, 2 * self._width)
            narrow, self._spans = self._spans, []
            for span in narrow:
                self._append(span)

    def _append(self, span: _Span) -> None:
        """Joined to the span before, if no boundary lies between their starts."""
        if self._spans and span.start < self._boundary_after(self._spans[-1].start, self._width):
            span = replace(span, start=self._spans.pop().start)
        self._spans.append(span)
