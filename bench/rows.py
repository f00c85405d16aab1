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
    # Bounds on `ours` divided by `theirs` or, with no peer, on `ours` itself.
    at_least: float | None = None
    at_most: float | None = None

    @property
    def figure(self) -> float:
        return self.ours / self.theirs if self.theirs else self.ours

    def markdown(self) -> str:
        target = ""
        if bound := self.at_least or self.at_most:
            met = self.figure >= bound if self.at_least else self.figure <= bound
            target = f"{'≥' if self.at_least else '≤'} {bound:g}{'' if met else ' **missed**'}"
        theirs, ratio = (_rounded(self.theirs), _rounded(self.figure)) if self.theirs else ("", "")
        return f"| {self.work} | {self.unit} | {_rounded(self.ours)} | {self.peer} | {theirs} | {ratio} | {target} |"


HEADER = "| Work | Unit | Midstream | Beside | Its figure | Ratio | Target |\n|---|---|--:|---|--:|--:|---|"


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
