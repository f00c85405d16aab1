import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.selection import exact, median, median_in_passes, select, sentinels
from midstream.selection.methods import METHODS
from tests.support.truth import STREAMS, exact_quantile, rank_error

EXACT = ["sentinel", "quickselect", "median-of-medians", "munro-paterson"]
arrays = st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, 1.0]), min_size=1, max_size=200)


@pytest.mark.parametrize("method", METHODS)
def test_one_value_an_even_count_and_heavy_ties(method, rng):
    for values, truth in [([42], 42), ([4, 1, 3, 2], 2), ([5] * 99_000 + [100] * 1000, 5), ([], None)]:
        assert median(values, method, rng=rng).value == truth


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("method", METHODS)
def test_each_is_within_what_it_states_and_leaves_the_array_alone(method, stream, rng):
    values = STREAMS[stream](rng, 100_002)
    values.flags.writeable = False
    ordered, answer = np.sort(values), median(values, method, rng=rng)
    guarantee = answer.guarantee
    assert rank_error(ordered, 0.5, answer.value) <= (guarantee.worst_case_epsilon or guarantee.epsilon)
    assert method == "remedian" or answer.lower <= ordered[50_000] <= answer.upper
    assert method not in EXACT or (answer.value, guarantee.epsilon, guarantee.delta) == (ordered[50_000], 0, 0)


@given(arrays, st.data())
def test_any_rank_is_selected_exactly(values, data):
    values, rng = values * 3, np.random.default_rng(0)
    rank = data.draw(st.integers(1, len(values)))
    assert select(values, rank, rng=rng) == select(values, rank, "median-of-medians") == sorted(values)[rank - 1]
    assert median(values, rng=rng).value == exact_quantile(sorted(values), 0.5)
    assert median(values, "munro-paterson", memory=16, rng=rng).value == exact_quantile(sorted(values), 0.5)


@pytest.mark.parametrize("stream", STREAMS)
def test_median_of_medians_does_linear_work(stream, rng, monkeypatch):
    work, pivot = [], exact._median_of_fives
    monkeypatch.setattr(exact, "_median_of_fives", lambda values: work.append(len(values)) or pivot(values))
    select(STREAMS[stream](rng, 100_000), 50_000, "median-of-medians")
    assert sum(work) < 10 * 100_000


def test_sentinels_that_miss_are_drawn_again(rng):
    values = rng.permutation(10_001).astype(float)
    for _ in range(20):
        below, between = sentinels._bracket(values, 400, 0.5, rng)
        assert np.sort(between)[5000 - below] == 5000


def test_a_sample_states_what_its_size_earns_and_reads_no_more(rng):
    values = np.broadcast_to(7.0, 10**12)  # Any pass over it would take hours.
    assert median(values, "sample", rng=rng).guarantee.epsilon <= 0.01
    assert median(values, "sample", size=20_000, delta=0.25, rng=rng).guarantee.epsilon == pytest.approx(0.00721, 1e-3)
    single = [median([1, 2, 3], "sample", size=1, rng=rng) for _ in range(60)]
    assert {(answer.value, answer.lower, answer.upper) for answer in single} == {(1, 1, 3), (2, 1, 3), (3, 1, 3)}


def peak_bytes(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_remedian_works_in_place_when_asked(rng):
    values = rng.normal(size=1_000_000)
    before, copied = values.copy(), median(values, "remedian")
    answer, peak = peak_bytes(lambda: median(values, "remedian", overwrite=True))
    assert answer == copied
    assert peak < values.nbytes / 20
    assert (values != before).any()
    assert (np.sort(values) == np.sort(before)).all()


def test_passes_hold_little_of_a_large_stream(rng):
    passes = []

    def read():
        passes.append(1)
        return (np.arange(start, 4_000_000, 2000) * 1.0 for start in range(2000))

    answer, peak = peak_bytes(lambda: median_in_passes(read, memory=5000, rng=rng))
    assert answer.value == 1_999_999
    assert 2 <= len(passes) <= 4
    assert peak < 500_000


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize(("memory", "most"), [(1000, 3), (4000, 2)])
def test_p_passes_take_a_few_times_the_pth_root(stream, memory, most, rng):
    values, passes = STREAMS[stream](rng, 10**6), []
    answer = median_in_passes(lambda: passes.append(1) or np.split(values, 100), memory=memory, rng=rng)
    assert (answer.value, len(passes) <= most) == (np.partition(values, 499_999)[499_999], True)


def test_passes_notice_a_source_that_changes(rng):
    lengths = iter(range(1000, 2000))
    with pytest.raises(ValueError, match="changed"):
        median_in_passes(lambda: [np.arange(next(lengths))], memory=16, rng=rng)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_are_refused(method, bad):
    with pytest.raises(ValueError, match=r"values\[2\]"):
        median([1, 2, bad, 4], method)
