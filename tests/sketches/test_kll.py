import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.sketches import KLL, from_bytes, weighted
from tests.support.truth import STREAMS, exact_quantile, in_one_bucket, rank_error

LOOSE = {"epsilon": 0.05, "delta": 0.3}
TRIALS = 200


def fed(values, batch, rng, **accuracy):
    sketch = KLL(rng=rng, **accuracy)
    for start in range(0, len(values), batch):
        sketch.update(values[start : start + batch])
    return sketch


def merged(values, rng):
    sketch, *rest = (fed(part, 300, rng, **LOOSE) for part in np.split(values, [50, 700, 2000, 2100]))
    for other in rest:
        sketch.merge(other)
    return sketch


def decoded(values, rng):
    sketch = KLL(rng=rng, **LOOSE)
    for part in np.array_split(values, 7):
        sketch.update(part)
        sketch = from_bytes(sketch.to_bytes(), rng=rng)
    return sketch


WAYS = {
    "small batches": lambda values, rng: fed(values, 37, rng, **LOOSE),
    "one batch": lambda values, rng: fed(values, len(values), rng, **LOOSE),
    "merged": merged,
    "decoded": decoded,
}


def failure_rates(stream, way, rng):
    """How often the worst of nine quantiles misses its stated ε, and how often its interval misses the truth."""
    values = in_one_bucket(STREAMS[stream](rng, 4099))
    ordered = np.sort(values)
    qs = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    misses = np.zeros((2, len(qs)))
    for _ in range(TRIALS):
        answers = KLL._summarise([WAYS[way](values, rng)]).quantiles(qs, None)
        for index, (q, answer) in enumerate(zip(qs, answers, strict=True)):
            assert 0 < answer.guarantee.epsilon <= LOOSE["epsilon"]
            misses[0, index] += rank_error(ordered, q, answer.value) > answer.guarantee.epsilon
            misses[1, index] += not answer.lower <= exact_quantile(ordered, q) <= answer.upper
    return misses.max(axis=1) / TRIALS


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stream", STREAMS)
def test_failures_stay_within_delta(stream, way, rng):
    assert max(failure_rates(stream, way, rng)) <= LOOSE["delta"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("stream", STREAMS)
def test_the_same_check_fails_on_an_overstated_bound(stream, way, rng, monkeypatch):
    honest = weighted.rank_epsilon
    monkeypatch.setattr(weighted, "rank_epsilon", lambda *arguments: honest(*arguments) / 8)
    assert min(failure_rates(stream, way, rng)) > LOOSE["delta"]


@pytest.mark.parametrize("way", WAYS)
def test_rank_error_has_mean_zero_and_the_variance_that_the_proof_allows(way, rng):
    values = in_one_bucket(rng.permutation(4099))
    sketches = [WAYS[way](values, rng) for _ in range(500)]
    errors = np.array([sketch.rank(values.min() + 1999).value * 4099 - 2000 for sketch in sketches])
    (variance,) = {sketch._variance for sketch in sketches}  # The schedule does not depend on the coins.
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
    assert 0 < errors.var() <= variance / 4


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(finite | st.sampled_from([1.0, 2.0]), st.integers(1, 40)), min_size=1), st.integers(0, 100))
def test_it_is_exact_while_it_says_so(pairs, percent):
    values, weights = zip(*pairs, strict=True)
    sketch = KLL()
    sketch.update(values, weights)
    ordered = np.sort(np.repeat(values, weights))
    answer = sketch.quantile(percent / 100)
    assert answer.guarantee.epsilon == 0
    assert answer.lower == answer.value == answer.upper == exact_quantile(ordered, percent / 100)
    assert sketch.rank(values[0]).value == np.mean(ordered <= values[0])


@pytest.mark.parametrize("stream", STREAMS)
def test_selection_over_runs_equals_sorting_them_all(stream, rng):
    runs = [(weight, np.sort(STREAMS[stream](rng, size))) for weight, size in [(1, 5000), (4, 1), (8, 777), (64, 90)]]
    ordered = np.sort(np.concatenate([np.repeat(run, weight) for weight, run in runs]))
    summary = weighted.WeightedRuns(runs, len(ordered), 0, ordered[0], ordered[-1], 0.01)
    for q in np.round(rng.random(300), 4).tolist():
        assert summary.quantiles([q], None)[0].value == exact_quantile(ordered, q)


@pytest.mark.parametrize("narrow", [False, True], ids=["wide", "narrow"])
def test_extremes_are_exact_and_quantiles_never_fall(narrow, rng):
    values = rng.normal(1e9 * narrow, 1, 200_000)
    sketch = fed(values, 999, rng)
    answers = [sketch.quantile(q / 200) for q in range(201)]
    assert (answers[0].value, answers[0].upper) == (values.min(),) * 2
    assert (answers[-1].value, answers[-1].lower) == (values.max(),) * 2
    assert [answer.value for answer in answers] == sorted(answer.value for answer in answers)
    assert (sketch.quantile(0.001).lower == values.min()) == narrow
    assert sketch.rank(values.min() - 1).upper == 0
    assert sketch.rank(values.max()).lower == 1


def test_counts_past_64_bits_still_answer(rng):
    sketch = KLL(rng=rng)
    sketch.update([1, 2, 3])
    sketch._levels = (*[b""] * 64, np.array([1.0, 2]).tobytes(), np.array([3.0]).tobytes())
    sketch._counts = None
    sketch = from_bytes(sketch.to_bytes())
    assert (sketch.count, sketch.median().value, sketch.rank(1).value) == (2**66, 2, 0.25)


def test_a_copy_and_the_callers_array_are_independent_of_the_sketch(rng):
    values = rng.normal(size=10_000)
    sent = values.copy()
    sketch = fed(values, 10_000, rng)
    assert (values == sent).all()
    before = sketch.to_bytes()
    values[:] = 0
    sketch.copy().update(values)
    sketch.median()
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("values", "weights", "words"),
    [
        ([1, np.nan], None, r"values\[1\]"),
        ([[1]], None, "flat"),
        ([1], [0], r"weights\[0\]"),
        ([1], [], "one for each"),
    ],
)
def test_bad_input_adds_nothing(values, weights, words):
    sketch = KLL()
    with pytest.raises(ValueError, match=words):
        sketch.update(values, weights)
    assert sketch.count == 0
    assert sketch.median().value is None


def test_merges_that_would_void_the_guarantee_are_refused():
    sketch = KLL()
    with pytest.raises(ValueError, match="itself"):
        sketch.merge(sketch)
    with pytest.raises(ValueError, match="cannot merge"):
        sketch.merge(KLL(epsilon=0.1))
