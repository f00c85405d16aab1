"""Large unions, and many unions at once: the quick ways give the answers of the plain ones."""

import math
import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.sketches import KLL, brackets, kll_union, piles
from midstream.sketches.bins import Bins
from midstream.sketches.registry import ALGORITHMS
from midstream.sketches.weighted import WeightedRuns
from tests.support.truth import STREAMS, exact_quantile

LARGEST = np.finfo(float).max
SHAPES = STREAMS | {
    "constant": lambda rng, n: np.full(n, 7.0),
    "zeros": lambda rng, n: rng.choice([0.0, -0.0], n),
    "two values": lambda rng, n: rng.choice([1.0, 2.0], n),
    "mostly zero": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.3),
    "ties among their neighbours": lambda rng, n: np.where(
        rng.random(n) < 0.1, rng.lognormal(size=n), 1.1 + rng.normal(0, 1e-9, n) * (rng.random(n) < 0.5)
    ),
    "negative": lambda rng, n: -rng.lognormal(size=n),
    "rarely negative": lambda rng, n: rng.lognormal(size=n) * np.where(rng.random(n) < 0.0005, -1, 1),
    "both signs": lambda rng, n: rng.normal(size=n),
    "every size": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-323, 308, n),
    "the ends": lambda rng, n: rng.choice([-LARGEST, -5e-324, 0, 5e-324, LARGEST], n),
}
QS = [0, 1e-9, 0.0001, 0.1 + 0.2, 0.5, 0.55, 0.9, 0.99, 0.9999, 1]


def holding(values, rng, weights=None, **accuracy):
    sketch = KLL(rng=rng, **accuracy)
    sketch.update(values, weights)
    return sketch


def both_ways(parts, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(kll_union, "MOST_SORTED", 0)
        piled = KLL._summarise(parts)
        patch.setattr(kll_union, "MOST_SORTED", math.inf)
        ordered = KLL._summarise(parts)
    assert (type(piled.weighted), type(ordered.weighted)) == (piles.WeightedPiles, WeightedRuns)
    return piled, ordered


@given(*[st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1)] * 2, st.integers(16, 1 << 17))
def test_bins_keep_the_order_of_values_whatever_the_sample(sample, values, most):
    bins = Bins(np.array(sample), most)
    ordered = np.sort([*sample, *values, 0.0, -0.0])
    homes = bins.of(ordered)
    assert 0 <= homes[0] <= homes[-1] < bins.count <= most
    assert (np.diff(homes) >= 0).all()
    assert (np.diff(homes)[ordered[1:] == ordered[:-1]] == 0).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_large_union_of_exact_sketches_is_exact(shape, rng):
    values = SHAPES[shape](rng, 300_000)
    cuts = np.sort([0, 0, len(values), *rng.integers(0, len(values), 1400)])
    summary = KLL._summarise([holding(some, rng) for some in np.split(values, cuts)])
    assert isinstance(summary.weighted, piles.WeightedPiles)
    ordered = np.sort(values)
    for qs in ([0.5], [0.5, 0.9, 0.99], [0.00001, 0.99999], QS, np.round(rng.random(400), 5).tolist()):
        for q, answer in zip(qs, summary.quantiles(qs, None), strict=True):
            assert answer.lower == answer.value == answer.upper == exact_quantile(ordered, q)
            assert answer.guarantee.epsilon == 0
    for value in [-math.inf, math.inf, 0.0, ordered[0], ordered[-1], *values[:5]]:
        assert summary.rank(value, None).value == np.mean(ordered <= value)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_large_union_of_mixed_levels_answers_as_if_it_were_sorted(shape, rng, monkeypatch):
    parts = [holding(SHAPES[shape](rng, size), rng) for size in [0, 3, 200_000, 9000, 0, *[900] * 60]]
    parts.append(holding(SHAPES[shape](rng, 500), rng, rng.integers(1, 1000, 500)))
    piled, ordered = both_ways(parts, monkeypatch)
    assert piled.guarantee(None).epsilon > 0
    assert piled.guarantee(None).value_epsilon == ordered.guarantee(None).value_epsilon
    assert_answer_alike(piled, ordered, rng)
    # Clamping would move a wrong answer and a right one to the same end of their bucket.
    assert_answer_alike(piled.weighted, ordered.weighted, rng)


def assert_answer_alike(piled, ordered, rng):
    qs = QS + np.round(rng.random(100), 5).tolist()
    for q in QS:
        assert piled.quantiles([q], None) == ordered.quantiles([q], None)
    for delta in (None, 1e-9):
        assert piled.quantiles(qs, delta) == ordered.quantiles(qs, delta)
    for answer in ordered.quantiles(QS, None):
        for value in (answer.value, math.nextafter(answer.value, -math.inf)):
            assert piled.rank(value, None) == ordered.rank(value, None)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_rank_is_found_from_a_poor_sample(shape, rng, monkeypatch):
    monkeypatch.setattr(piles, "_SAMPLE_VALUES", 3)
    monkeypatch.setattr(piles, "CHUNK_VALUES", 64)
    values, weights = SHAPES[shape](rng, 600), rng.integers(1, 8, 600)
    parts = [holding(values[at::20], rng, weights[at::20]) for at in range(20)]
    piled, _ = both_ways(parts, monkeypatch)
    assert piled.weighted._select(list(range(1, piled.count + 1))) == np.sort(np.repeat(values, weights)).tolist()


@pytest.mark.parametrize("shape", ["sorted", "tied", "both signs"])
def test_every_rank_is_found_whether_or_not_its_bracket_misses(shape, rng, monkeypatch):
    monkeypatch.setattr(piles, "_LEAST_STEP", 11)
    monkeypatch.setattr(brackets, "_DEVIATIONS", 0.3)
    narrow, narrowed = piles._narrow, []
    monkeypatch.setattr(piles, "_narrow", lambda *given: narrowed.append(narrow(*given)) or narrowed[-1])
    values, weights = SHAPES[shape](rng, 1000), rng.integers(1, 4, 1000)
    piled, _ = both_ways([holding(values, rng, weights)], monkeypatch)
    ordered = np.sort(np.repeat(values, weights))
    for rank in range(1, piled.count + 1):
        mirrored = piled.count + 1 - rank
        assert piled.weighted._select([rank, mirrored]) == [ordered[rank - 1], ordered[mirrored - 1]]
    assert 0 < narrowed.count(None) < len(narrowed)


def test_a_large_union_knows_the_extremes_that_compaction_dropped(rng, monkeypatch):
    values = rng.permutation(300_000)
    for summary in both_ways([holding([5.5], rng), holding(values, rng)], monkeypatch):
        assert [answer.value for answer in summary.quantiles([0, 1], None)] == [0, 299_999]
        assert summary.rank(0, None).upper > 0
        assert summary.rank(299_998, None).lower < 1


@pytest.mark.parametrize("shape", ["heavy-tailed", "two values", "mostly zero", "both signs"])
def test_a_large_union_is_never_copied_whole(shape, rng):
    parts = [holding(SHAPES[shape](rng, 3000), rng) for _ in range(1000)]
    tracemalloc.start()
    try:
        summary = KLL._summarise(parts)
        summary.quantiles(QS, None)
        summary.quantiles([0.5], None)
        summary.rank(1.0, None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * summary.count / 4


def assert_tabulated_as_summarised(cls, unions, qs):
    table = cls._tabulate(unions, qs)
    for row, parts in enumerate(unions):
        summary = cls._summarise(parts)
        # Equality of guarantees leaves out `value_epsilon`.
        assert astuple(table.guarantees[row]) == astuple(summary.guarantee(None))
        answers = summary.quantiles(qs, None)
        for column, field in [(table.values, "value"), (table.lowers, "lower"), (table.uppers, "upper")]:
            found = [None if math.isnan(value) else value for value in column[row].tolist()]
            assert found == [getattr(answer, field) for answer in answers]


@pytest.mark.parametrize("longest", [3, 100, 1500])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_table_has_the_answers_of_each_union(shape, longest, rng):
    def made(size, weights=None):
        return holding(SHAPES[shape](rng, size), rng, weights, delta=0.02)

    unions = [[made(rng.integers(longest)) for _ in range(rng.integers(1, 7))] for _ in range(60)]
    unions[0] = unions[-1] = [made(0)]
    unions[7].append(made(20_000))
    unions[8].append(made(3, [1, 2, 7]))
    unions[9] = [made(2500) for _ in range(110)]
    for qs in (QS, []):
        assert_tabulated_as_summarised(KLL, unions, qs)
    assert_tabulated_as_summarised(KLL, [[made(0)]] * 20, QS)


@pytest.mark.parametrize("algorithm", [name for name, cls in ALGORITHMS.items() if cls.kind == "counter"])
def test_a_table_has_the_total_of_each_union(algorithm, rng):
    cls = ALGORITHMS[algorithm]

    def made(events):
        counter = cls(rng=rng)
        counter.add(events)
        return counter

    # The default Morris counter is exact below 2^17.
    unions = [[made(events), made(0), made(events // 2)] for events in (0, 1, 2**17 - 1, 2**17, 10**6, 2**63 - 1)]
    totals = [cls._total(parts, None) for parts in unions]
    assert cls._tabulate(unions) == ([total.value for total in totals], [total.guarantee for total in totals])
