"""Answers that are right in rank and in value at once: a rank summary's, moved into the bucket that holds the truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from midstream.sketches import log_buckets
from midstream.sketches.answers import Estimate, Guarantee, nearest_rank
from midstream.sketches.bucket_counts import BucketCounts
from midstream.sketches.weighted import Weighted


@dataclass
class Clamped:
    """The answers that meet a rank bound form an interval around the truth, so one that moves towards it still does."""

    weighted: Weighted
    # Gives the exact counts of all the values. None if they are not known.
    count_buckets: Callable[[], BucketCounts] | None

    @property
    def count(self) -> int:
        return self.weighted.count

    @cached_property
    def _buckets(self) -> BucketCounts | None:
        """None also where the answers are exact without them."""
        return self.count_buckets() if self.count_buckets and self.weighted.variance else None

    def guarantee(self, delta: float | None) -> Guarantee:
        value_epsilon = None
        if not self.weighted.variance:
            value_epsilon = 0.0
        elif self._buckets is not None:
            scale, keys, _ = self._buckets
            value_epsilon = log_buckets.width(scale) * (2 if log_buckets.is_subnormal(keys, scale) else 1)
        return replace(self.weighted.guarantee(delta), value_epsilon=value_epsilon)

    def quantiles(self, qs: Sequence[float], delta: float | None) -> list[Estimate]:
        estimates, guarantee = self.weighted.quantiles(qs, delta), self.guarantee(delta)
        if self._buckets is None:
            return [Estimate(one.value, one.lower, one.upper, guarantee) for one in estimates]
        ranks, extremes = [nearest_rank(q, self.count) for q in qs], self.weighted.extremes()
        ranges = [
            log_buckets.bucket_within(key, self._buckets.scale, rank, self.count, extremes)
            for key, rank in zip(self._buckets.keys_at(ranks), ranks, strict=True)
        ]
        return [_clamp(one, low, high, guarantee) for one, (low, _, high) in zip(estimates, ranges, strict=True)]

    def rank(self, value: float, delta: float | None) -> Estimate:
        estimate = self.weighted.rank(value, delta)
        if self._buckets is None or estimate.lower == estimate.upper:
            return estimate
        least, most = self._buckets.rank_range(value)
        return _clamp(estimate, least / self.count, most / self.count, estimate.guarantee)


def _clamp(estimate: Estimate, low: float, high: float, guarantee: Guarantee) -> Estimate:
    """The truth is from `low` to `high`, always. If the estimate's interval misses them, its coins have failed."""
    assert estimate.value is not None
    assert estimate.lower is not None
    assert estimate.upper is not None
    lower, upper = max(estimate.lower, low), min(estimate.upper, high)
    if lower > upper:
        lower, upper = low, high
    return Estimate(min(max(estimate.value, low), high), lower, upper, guarantee)
