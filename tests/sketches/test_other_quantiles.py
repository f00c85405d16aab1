"""What the audit's rates do not show about `sample`, `log-histogram`, `remedian` and `munro-paterson`."""

import itertools
import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.sketches import LogHistogram, MunroPaterson, Remedian, Sample, log_buckets, remedian_bounds
from midstream.sketches.registry import ALGORITHMS
from tests.support.truth import exact_quantile, rank_error

finite = st.floats(allow_nan=False, allow_infinity=False)
tied = st.lists(st.integers(0, 30).map(float), min_size=1, max_size=300)


def feed_in_pieces(sketch, values, length):
    for start in range(0, len(values), length):
        sketch.update(values[start : start + length])
    return sketch


@pytest.mark.parametrize("way", ["one by one", "in batches", "merged", "lightly weighted", "heavily weighted"])
def test_each_value_is_as_likely_as_any_other_to_be_in_a_sample(way, rng):
    values, seen, trials = np.arange(40.0), np.zeros(40), 2000
    weights = {"lightly weighted": np.repeat([1, 2], [35, 5]), "heavily weighted": np.arange(1, 41)}.get(way)
    for _ in range(trials):
        sketch = Sample(epsilon=0.25, delta=0.5, rng=rng)
        if way == "merged":
            for part in np.split(values, [5, 25]):
                sketch.merge(feed_in_pieces(Sample(epsilon=0.25, delta=0.5, rng=rng), part, 7))
        elif weights is None:
            feed_in_pieces(sketch, values, 1 if way == "one by one" else 17)
        else:
            sketch.update(values[:20], weights[:20])
            sketch.update(values[20:], weights[20:])
        kept = np.bincount(sketch._values().astype(int), minlength=40)
        assert (kept <= (1 if weights is None else weights)).all()
        seen += kept
    expected = trials * 12 * (np.ones(40) / 40 if weights is None else weights / weights.sum())
    assert (np.abs(seen - expected) < 4.5 * np.sqrt(expected)).all()


def test_samples_of_very_unequal_streams_answer_together(rng):
    small, large = Sample(rng=rng), Sample(rng=rng)
    small.update(np.zeros(1000))
    large.update(np.arange(1, 10_001), [10**6] * 10_000)
    together = Sample._summarise([small, large])
    assert together.count == 10**10 + 1000
    (answer,) = together.quantiles([0.5], None)
    assert answer.lower <= 5000 <= answer.upper
    assert 0.0099 < answer.guarantee.epsilon <= 0.01
    small.merge(large)
    assert small.median().value == pytest.approx(5000, abs=100)


@given(st.lists(finite, min_size=1), st.integers(0, 100), st.sampled_from([0.5, 0.01, 1e-4]))
def test_a_log_histogram_is_within_its_epsilon_for_any_floats(values, percent, epsilon):
    sketch = feed_in_pieces(LogHistogram(epsilon=epsilon), values, 7)
    truth, answer = exact_quantile(sorted(values), percent / 100), sketch.quantile(percent / 100)
    assert abs(Fraction(answer.value) - Fraction(truth)) <= Fraction(answer.guarantee.epsilon) * abs(Fraction(truth))
    assert answer.lower <= truth <= answer.upper
    rank = sketch.rank(values[0])
    assert rank.lower <= np.mean(np.array(values) <= values[0]) <= rank.upper


def test_every_bucket_of_the_smallest_floats_is_within_the_stated_epsilon():
    for units in range(1, 3000):
        value = units * 5e-324
        sketch = LogHistogram()
        sketch.update([-1, value, sys.float_info.max])
        answer = sketch.median()
        assert abs(answer.value / value - 1) <= answer.guarantee.epsilon


def test_the_grid_is_that_of_prometheus():
    assert log_buckets.bucket(int(log_buckets.keys_of(np.array([1.0]), 0)[0]), 0)[::2] == (0.5, 1)
    lower, _, upper = log_buckets.bucket(int(log_buckets.keys_of(np.array([-1.05]), 3)[0]), 3)
    assert (lower, upper) == (pytest.approx(-(2 ** (1 / 8))), -1)


def test_a_log_histogram_that_coarsens_says_so_and_stays_small(rng):
    values = np.exp(rng.uniform(-300, 300, 50_000)) * rng.choice([-1, 1], 50_000)
    sketch, fine = feed_in_pieces(LogHistogram(), values, 5000), LogHistogram()
    fine.update([1, 2])
    assert fine.median().guarantee.epsilon <= 0.01
    fine.merge(sketch)
    ordered = np.sort(np.append(values, [1, 2]))
    assert len(fine.to_bytes()) <= fine._plan(10**9).bytes
    for q in (0.01, 0.3, 0.9, 0.999):
        answer = fine.quantile(q)
        assert answer.guarantee.epsilon > 0.01
        assert abs(answer.value / exact_quantile(ordered, q) - 1) <= answer.guarantee.epsilon


@given(tied, st.sampled_from([3, 5, 11]), st.integers(1, 40))
def test_a_remedian_keeps_its_worst_case_and_ignores_batching(values, base, length):
    answer = feed_in_pieces(Remedian(base=base), values, length).median()
    assert answer == feed_in_pieces(Remedian(base=base), values, 1000).median()
    assert rank_error(sorted(values), 0.5, answer.value) <= answer.guarantee.worst_case_epsilon
    assert answer.guarantee.epsilon > 0 or answer.value == exact_quantile(sorted(values), 0.5)
    assert answer.lower <= answer.value <= answer.upper


def test_the_remedians_law_for_a_count_that_is_no_power_of_the_base():
    count, point = 14, 0.4
    chance = 0.0
    for bits in itertools.product([0.0, 1.0], repeat=count):
        sketch = Remedian(base=3)
        sketch.update(bits)
        zeros = sum(np.count_nonzero(np.frombuffer(data) == 0) * 3**level for level, data in enumerate(sketch._levels))
        chance += (zeros >= 11) * point ** (count - sum(bits)) * (1 - point) ** sum(bits)
    laws = remedian_bounds._laws((2, 1, 1), 3, point)
    assert remedian_bounds._chances(laws, 3, 11) == pytest.approx((1 - chance, chance))


@given(tied, st.integers(1, 6), st.integers(1, 40))
def test_munro_paterson_is_never_silently_wrong(values, room, length):
    sketch = MunroPaterson()
    sketch._capacity = room
    answer, ordered = feed_in_pieces(sketch, values, length).median(), sorted(values)
    truth = exact_quantile(ordered, 0.5)
    assert len(sketch._kept) <= room
    assert answer.lower <= truth <= answer.upper
    assert rank_error(ordered, 0.5, answer.value) <= answer.guarantee.epsilon
    assert (answer.guarantee.epsilon == 0) == (answer.value == truth)
    assert answer.guarantee.delta == 0


@pytest.mark.parametrize("cls", [Remedian, MunroPaterson])
def test_the_median_only_sketches_say_what_they_cannot_do(cls):
    sketch = cls()
    for attempt in (lambda: sketch.quantile(0.9), lambda: sketch.rank(1), lambda: sketch.merge(cls())):
        with pytest.raises(ValueError, match="kll"):
            attempt()
    with pytest.raises(ValueError, match="kll"):
        sketch.update([1], [2])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("count", [1, 1000, 300_000])
def test_a_plan_bounds_the_bytes_and_a_copy_is_independent(algorithm, count, rng):
    sketch = ALGORITHMS[algorithm](rng=rng)

    def feed(target):
        if target.kind == "counter":
            return target.add(count)
        return feed_in_pieces(target, rng.lognormal(size=count), math.ceil(count / 20))

    plan = sketch._plan(count)
    feed(sketch)
    data = sketch.to_bytes()
    assert sketch._size() == len(data) <= plan.bytes
    feed(sketch.copy())
    assert sketch.to_bytes() == data


@pytest.mark.parametrize("sign", [1, -1])
def test_munro_paterson_keeps_a_heavy_value_beside_the_median(sign, rng):
    values = sign * np.maximum(0.0, np.arange(10_000) - 4999)
    sketches = [feed_in_pieces(MunroPaterson(expected_count=10_000), rng.permutation(values), 100) for _ in range(20)]
    assert {sketch.median().guarantee.epsilon for sketch in sketches} == {0}
