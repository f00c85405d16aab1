"""A `log-histogram` that takes a sender's buckets, against the values that the sender saw."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midstream.sketches import LogHistogram, from_bytes
from midstream.sketches.binned import Binned, Point, Side
from midstream.sketches.invariants import check_sketch
from tests.support import otlp
from tests.support.truth import exact_quantile


def holding(point):
    sketch = LogHistogram()
    sketch._absorb(Binned.read(point.record()))
    return sketch


def honest(values, scale, without, width):
    made = otlp.point(values, scale, without, width)
    negative, positive = (
        Side(*made[side].values()) if side in made else Side(0, []) for side in ("negative", "positive")
    )
    return Point(scale, len(values), negative, made["zeroCount"], positive, width, 0, made.get("min"), made.get("max"))


VALUES = st.lists(
    st.sampled_from([0, 1, 2, -2, 3]) | st.integers(-900, 900).map(lambda n: n / 64), min_size=1, max_size=6
)
# A scale of None stands for values that are sent as they are.
PARTS = st.tuples(
    VALUES,
    st.none() | st.integers(0, 8),
    st.sets(st.sampled_from(["min", "max"])),
    st.sampled_from([0, 0, 0, 0.3, 2.5]),
)


@settings(max_examples=400)
@given(st.lists(PARTS, min_size=1, max_size=3))
def test_every_bound_holds_whatever_was_left_out_and_joined(parts):
    merged, sketches = LogHistogram(), []
    for values, scale, without, width in parts:
        sketches.append(LogHistogram() if scale is None else holding(honest(values, scale, without, width)))
        sketches[-1].update(values if scale is None else [])
        merged.merge(sketches[-1])
    ordered, read = np.sort([value for values, *_ in parts for value in values]), from_bytes(merged.to_bytes())
    assert (read._size(), read.count) == (len(merged.to_bytes()), len(ordered))
    check_sketch(read, LogHistogram())
    for q in np.linspace(0, 1, 21).round(2).tolist():
        estimate, truth = read.quantile(q), exact_quantile(ordered, q)
        assert [estimate] == LogHistogram._summarise(sketches).quantiles([q], None)
        assert estimate.lower <= truth <= estimate.upper
        assert abs(estimate.value - truth) <= estimate.guarantee.epsilon * abs(truth)
        assert (estimate.guarantee.assumes == "nothing") == all(scale is None for _, scale, *_ in parts)
    for value in [*ordered, *(ordered - 0.001), 0, 0.3, -2.5]:
        rank = read.rank(value)
        assert rank.lower <= np.count_nonzero(ordered <= value) / len(ordered) <= rank.upper


@pytest.mark.parametrize(
    ("count", "least", "greatest"),
    [(2, 2, 3), (2, 3, 5), (2, 3.5, 3), (1, 3, 3.5), (2, 0, 0), (2, float("nan"), 3), (2, 3, float("inf"))],
)
def test_extremes_that_contradict_the_buckets_or_each_other_are_not_believed(count, least, greatest):
    sketch = holding(Point(0, count, Side(0, []), 0, Side(1, [count]), minimum=least, maximum=greatest))
    for estimate in map(sketch.quantile, (0, 1)):
        assert (estimate.lower, estimate.upper, estimate.guarantee.epsilon > 0.33) == (2, 4, True)


def test_extremes_that_agree_are_exact():
    sketch = holding(honest([2.5, 3, 700], 0, (), 0))
    assert [(one.lower, one.upper) for one in map(sketch.quantile, (0, 1))] == [(2.5, 2.5), (700, 700)]


@pytest.mark.parametrize("scale", [0, 20])
def test_the_first_and_last_buckets_of_float64_are_taken(scale):
    for index, value in (((-1074 << scale) - 1, 5e-324), ((1024 << scale) - 1, sys.float_info.max)):
        sketch = holding(Point(scale, 1, Side(0, []), 0, Side(index, [1])))
        check_sketch(sketch, LogHistogram())
        median = sketch.median()
        assert median.lower <= value <= median.upper
        assert median.guarantee.epsilon > 0
