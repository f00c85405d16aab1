"""One line of the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import median
from time import perf_counter


@dataclass
class Row:
    work: str
    unit: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    # The least that `advantage` should be or, with no peer, the most that `ours` should. The aim is the harder one.
    target: float | None = None
    aim: float | None = None
    # Otherwise the figures are costs.
    is_rate: bool = False

    @property
    def advantage(self) -> float:
        """How many times better than the peer we are."""
        return self.ours / self.theirs if self.is_rate else self.theirs / self.ours

    def markdown(self) -> str:
        beside = [self.peer, _rounded(self.theirs), _rounded(self.advantage)] if self.theirs else ["", "", ""]
        goals = [self._verdict(goal) if goal else "" for goal in (self.target, self.aim)]
        return f"| {' | '.join([self.work, self.unit, _rounded(self.ours), *beside, *goals])} |"

    def _verdict(self, goal: float) -> str:
        sign, met = ("≥", self.advantage >= goal) if self.theirs else ("≤", self.ours <= goal)
        return f"{sign} {goal:.3g} {'met' if met else '**missed**'}"


HEADER = (
    "| Work | Unit | Midstream | Beside | Its figure | Times better | Target | Aim |\n|---|---|--:|---|--:|--:|---|---|"
)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.10g}"


def medians(rounds: int, measures: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Each takes a turn in every round, so that a slow spell of the machine falls on all alike."""
    figures = [{name: measure() for name, measure in measures.items()} for _ in range(rounds)]
    return {name: median(one[name] for one in figures) for name in measures}


def seconds(action: Callable[[], object]) -> float:
    started = perf_counter()
    action()
    return perf_counter() - started


def expect(what: str, found: float, acknowledged: int) -> None:
    """A figure from a server that lost or doubled work is worth nothing."""
    if found != acknowledged:
        raise SystemExit(f"{what} is {found:,}, but {acknowledged:,} were acknowledged")
