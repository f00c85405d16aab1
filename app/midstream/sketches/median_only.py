"""What the sketches share that answer the median of one stream and nothing else."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from midstream.sketches.answers import Estimate, Guarantee
from midstream.sketches.base import QuantileSketch


class MedianSketch(QuantileSketch):
    _mergeable = False
    _weighted = False

    @abstractmethod
    def _median(self, delta: float | None) -> Estimate: ...

    def _merge(self, other: Self) -> None:
        raise ValueError(f"{self.algorithm} sketches cannot be merged; kll sketches can")

    @classmethod
    def _summarise(cls, parts: Sequence[Self]) -> "_Median":
        (only,) = parts
        return _Median(only, only.count)


def median_only(algorithm: str) -> str:
    return f"{algorithm} answers the median only; kll answers any quantile or rank"


@dataclass(slots=True)
class _Median:
    sketch: MedianSketch
    count: int

    def guarantee(self, delta: float | None) -> Guarantee:
        return self.sketch._median(delta).guarantee

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]:
        if set(qs) - {0.5}:
            raise ValueError(median_only(self.sketch.algorithm))
        return [self.sketch._median(delta)] * len(qs)

    def rank(self, value: float, delta: float | None) -> Estimate:
        raise ValueError(median_only(self.sketch.algorithm))
