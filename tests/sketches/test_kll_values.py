"""What bucket counts add to `kll`: a bound on the value, and closed slots that are small."""

import json
import os
import pickle
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from midstream.sketches import KLL, Guarantee, from_bytes, log_buckets, weighted
from tests.support.truth import STREAMS, TAILS, TRACES, exact_quantile, rank_error, read_trace

SHAPES = STREAMS | {
    "rare stalls": lambda rng, n: np.where(
        rng.random(n) < 0.002, rng.uniform(500, 10_000, n), rng.lognormal(3, 0.3, n)
    ),
    "signed": lambda rng, n: rng.standard_cauchy(n),
    "half zeros": lambda rng, n: np.maximum(0, rng.normal(size=n)),
    "very narrow": lambda rng, n: rng.normal(1e9, 1, n),
}


def fed(values, rng, batches=20, **accuracy):
    sketch = KLL(rng=rng, **accuracy)
    for batch in np.array_split(values, batches):
        sketch.update(batch)
    return sketch


def closed(sketch):
    sketch._close()
    return from_bytes(sketch.to_bytes())


def merged(parts):
    for part in parts[1:]:
        parts[0].merge(part)
    return parts[:1]


def uneven(values):
    return np.split(values, [10, 900, len(values) // 5, len(values) // 2])


STATES = {
    "open": lambda values, rng: [fed(values, rng)],
    "closed": lambda values, rng: [closed(fed(values, rng))],
    "union": lambda values, rng: (
        [closed(fed(part, rng)) for part in uneven(values)[:-1]] + [fed(uneven(values)[-1], rng)]
    ),
    "lifetime": lambda values, rng: merged([closed(fed(part, rng)) for part in uneven(values)]),
}


def assert_sharp(parts, values, value_epsilon=0.0055):
    ordered, summary = np.sort(values), KLL._summarise(parts)
    for q, answer in zip(TAILS, summary.quantiles(TAILS, 1e-6), strict=True):
        truth = exact_quantile(ordered, q)
        assert abs(answer.value - truth) <= answer.guarantee.value_epsilon * abs(truth)
        assert 0 < answer.guarantee.value_epsilon <= value_epsilon
        assert rank_error(ordered, q, answer.value) <= answer.guarantee.epsilon
        assert answer.lower <= min(truth, answer.value) <= max(truth, answer.value) <= answer.upper
        assert answer.upper - answer.lower <= answer.guarantee.value_epsilon * abs(truth)
        rank = summary.rank(truth, 1e-6)
        assert rank.lower <= min(np.mean(ordered <= truth), rank.value) <= max(np.mean(ordered <= truth), rank.value)
        assert max(np.mean(ordered <= truth), rank.value) <= rank.upper
        nearby = np.mean(np.abs(ordered - truth) <= value_epsilon * abs(truth))
        assert rank.upper - rank.lower <= nearby + 1e-12


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_answer_is_right_in_rank_and_in_value(shape, state, rng):
    values = SHAPES[shape](rng, 200_000)
    assert_sharp(STATES[state](values, rng), values)


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("trace", TRACES)
def test_real_traces(trace, state, rng):
    values = np.array([value for value, _ in read_trace(trace)])
    assert_sharp(parts := STATES[state](values, rng), values)
    assert state != "closed" or len(parts[0].to_bytes()) <= 10_000


def test_a_union_too_large_to_sort_with_one_compacted_part(rng):
    values = rng.lognormal(size=310_000)
    assert_sharp([fed(part, rng, 1) for part in [values[:10_000], *np.split(values[10_000:], 300)]], values)


def test_weights_are_counted_whether_odd_or_even(rng):
    values, weights = rng.pareto(0.5, 20_000), rng.integers(1, 8, 20_000)
    sketch = KLL(rng=rng)
    for some in np.split(np.arange(20_000), 10):
        sketch.update(values[some], weights[some])
    assert_sharp([sketch], values.repeat(weights))
    assert KLL._distribution([sketch]).counts.sum() == weights.sum()


@pytest.mark.parametrize(
    ("values", "accuracy", "least", "most"),
    [
        (lambda rng: rng.lognormal(size=50_000), {"epsilon": 0.05}, 0.04, 0.055),
        (lambda rng: rng.lognormal(size=500_000), {"epsilon": 0.001}, 0.005, 0.0055),
        (lambda rng: 10 ** rng.uniform(-300, 300, 200_000), {}, 0.05, 0.2),
        (lambda rng: rng.integers(1, 3000, 50_000) * 5e-324, {}, 0.01, 0.011),
    ],
    ids=["loose", "tight", "spread", "subnormal"],
)
def test_a_wider_bound_is_stated(values, accuracy, least, most, rng):
    sketch = fed(values := values(rng), rng, **accuracy)
    assert least < sketch.median().guarantee.value_epsilon < most
    ordered = np.sort(values) * 2.0**60 if values.max() < 1 else np.sort(values)
    for q in TAILS:
        answer, truth = sketch.quantile(q), exact_quantile(ordered, q)
        assert (
            abs(answer.value * (2.0**60 if values.max() < 1 else 1) - truth) <= answer.guarantee.value_epsilon * truth
        )


LARGEST = sys.float_info.max
BOUNDS = 8 * log_buckets._bounds(7)
EDGES = {
    "zeros and the ends": lambda rng, n: rng.choice([0.0, -0.0, 5e-324, -5e-324, 2.0**-1022, LARGEST, -LARGEST], n),
    "subnormal": lambda rng, n: rng.integers(-400, 400, n) * 5e-324,
    "nearly subnormal": lambda rng, n: 2.0**-1022 * rng.uniform(0.98, 1.02, n),
    "the last buckets": lambda rng, n: LARGEST * rng.uniform(0.98, 1, n) * rng.choice([-1, 1], n),
    "ties at bounds": lambda rng, n: rng.choice([*BOUNDS, *np.nextafter(BOUNDS, 0), *np.nextafter(BOUNDS, 9)], n),
    "negative ties at bounds": lambda rng, n: -rng.choice([*BOUNDS, *np.nextafter(BOUNDS, 9)], n),
    "every size": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-323, 308, n),
}


def assert_as_stated(parts, values, qs):
    """In exact arithmetic, since floats overflow and round at these sizes."""
    ordered, summary = np.sort(values), KLL._summarise(parts)
    for q, answer in zip(qs, summary.quantiles(qs, 1e-9), strict=True):
        truth, stated = exact_quantile(ordered, q), answer.guarantee.value_epsilon
        if stated is not None:
            assert abs(Fraction(answer.value) - Fraction(truth)) <= Fraction(stated) * abs(Fraction(truth))
        assert rank_error(ordered, q, answer.value) <= answer.guarantee.epsilon
        assert answer.lower <= truth <= answer.upper
        for value in (truth, answer.lower, answer.upper):
            rank = summary.rank(value, 1e-9)
            assert rank.lower <= ordered.searchsorted(value, "right") / len(ordered) <= rank.upper


@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("edge", EDGES)
def test_the_bounds_hold_at_the_edges_of_floats_and_of_buckets(edge, state, rng):
    parts = STATES[state](values := EDGES[edge](rng, 40_001), rng)
    assert KLL._summarise(parts).guarantee(None).value_epsilon > 0
    assert_as_stated(parts, values, [0, 1e-9, *TAILS, *(np.arange(1, 40) / 40).tolist(), 1 - 1e-9, 1])


@pytest.mark.parametrize("order", [1, -1])
def test_parts_of_different_scales_answer_at_the_coarser(order, rng):
    streams = [rng.lognormal(size=60_000), 10 ** rng.uniform(-300, 300, 60_000)][::order]
    parts, values = [closed(fed(values, rng)) for values in streams], np.concatenate(streams)
    stated = [part.median().guarantee.value_epsilon for part in parts]
    assert max(stated) > 2 * min(stated)
    assert_as_stated(parts, values, TAILS)
    assert_as_stated(merged(parts), values, TAILS)


def test_the_first_and_last_ranks_are_exact(rng):
    sketch = closed(fed(values := rng.normal(1e9, 1, 50_000), rng))
    for q, truth in [(1 / 50_000, values.min()), (0.99999, values.max())]:
        answer = sketch.quantile(q)
        assert answer.lower == answer.value == answer.upper == truth


def test_the_value_bound_lasts_up_to_a_count_of_2_to_the_63(rng):
    sketch, values = KLL(rng=rng), np.sort(rng.lognormal(size=4096))
    sketch.update(values, [2**19] * 4096)
    while sketch.count < 2**63:
        answer = sketch.quantile(0.99)
        assert abs(answer.value / exact_quantile(values, 0.99) - 1) <= answer.guarantee.value_epsilon <= 0.00543
        twin = closed(sketch)
        assert (KLL._summarise([sketch, twin]).guarantee(None).value_epsilon is None) == (sketch.count == 2**62)
        # Copies share their coins, which voids the bound on the rank alone.
        sketch.merge(twin)
    assert sketch.median().guarantee.value_epsilon is closed(sketch).median().guarantee.value_epsilon is None


def test_neither_values_nor_coins_decide_what_is_compacted():
    def history(shape, seed):
        rng, plan = np.random.default_rng(seed), np.random.default_rng(0)
        lifetime, steps = KLL(rng=rng), []
        for _ in range(12):
            slot = KLL(rng=rng)
            for size in plan.integers(1, 9000, 4).tolist():
                slot.update(shape(rng, size), plan.integers(1, 9, size) if plan.random() < 0.3 else None)
                if plan.random() < 0.5:
                    slot._close()
            lifetime.merge(slot)
            steps += [(one._variance, *map(len, one._levels)) for one in (slot, lifetime)]
        return tuple(steps)

    assert len({history(shape, seed) for seed, shape in enumerate([*EDGES.values(), SHAPES["very narrow"]])}) == 1


def test_the_value_bound_holds_even_when_the_coins_fail(rng, monkeypatch):
    monkeypatch.setattr(weighted, "rank_epsilon", lambda *_: 1e-9)
    values = rng.pareto(0.5, 100_000)
    sketch, ordered = closed(fed(values, rng)), np.sort(values)
    for q in (0.99, 0.999, 0.9999):
        answer = sketch.quantile(q)
        assert answer.lower <= answer.value <= answer.upper
        assert answer.lower <= exact_quantile(ordered, q) <= answer.upper <= 1.0055 * answer.lower


def closed_size_allowed(sketch):
    return 8000 + 3 * len(KLL._distribution([sketch]).keys)


@pytest.mark.parametrize("seed", range(40))
def test_a_closed_slot_is_small_however_it_was_fed(seed):
    rng = np.random.default_rng(seed)
    sketch, batch, heaviest = KLL(rng=rng), int(10 ** rng.uniform(2, 4.5)), int(10 ** rng.uniform(0, 5) * (seed % 2))
    pool = SHAPES[list(SHAPES)[seed % len(SHAPES)]](rng, batch)
    for _ in range(60):
        sketch.update(pool, rng.integers(1, heaviest + 1, batch) if heaviest else None)
        if 1000 < sketch.count <= 10**8:
            (slot := sketch.copy())._close()
            assert slot._size() == len(slot.to_bytes()) <= closed_size_allowed(slot)
            assert slot.median().guarantee.epsilon <= 0.005


@pytest.mark.parametrize("decades", [6, 600])
def test_a_closed_slot_of_a_hundred_million_values_is_small(decades, rng):
    sketch = KLL(rng=rng)
    for _ in range(4):
        sketch.update(10 ** rng.uniform(-decades / 2, decades / 2, 2500), np.full(2500, 9999))
    assert len(closed(sketch).to_bytes()) <= closed_size_allowed(sketch)


def test_a_small_slot_stays_exact_and_a_slot_is_closed_again_only_when_it_has_doubled(rng):
    assert closed(fed(rng.normal(size=1000), rng)).median().guarantee.epsilon == 0
    heavy = KLL()
    heavy.update([1, 2, 3], [1000, 5000, 7])
    assert closed(heavy).median().guarantee.epsilon == 0
    sketch = closed(fed(rng.normal(size=5000), rng))
    sketch.update(rng.normal(size=2000))
    before = sketch.to_bytes()
    assert closed(sketch).to_bytes() == before
    sketch.update(rng.normal(size=3000))
    assert len(closed(sketch).to_bytes()) < 9000


def test_what_version_1_compacted_has_no_value_bound_and_spoils_its_unions(rng):
    fixture = json.loads((Path(__file__).parents[1] / "fixtures/sketches-v1.json").read_text())["kll"]
    old = from_bytes(bytes.fromhex(fixture["bytes"]))
    new = fed(rng.normal(size=5000), rng, **old._accuracy())
    assert old.median().guarantee.value_epsilon is None
    assert KLL._summarise([new, old]).guarantee(None).value_epsilon is KLL._distribution([new, old]) is None
    for one, other in [(old.copy(), new), (new.copy(), old)]:
        one.merge(other)
        one.update(rng.normal(size=5000))
        before = one.to_bytes()
        assert closed(one).to_bytes() == before
        assert closed(one).median().guarantee.value_epsilon is None


@pytest.mark.parametrize("way", ["alone", "union", "merged into new", "new merged into it", "fed on"])
def test_no_answer_that_takes_in_version_1_says_more_than_it_knows(way, rng):
    before, after = rng.pareto(0.5, 50_000), rng.pareto(0.5, 0 if way == "alone" else 20_000)
    old = KLL(rng=rng)
    old._act_as_version_1()
    old.update(before)
    parts = [from_bytes(old.to_bytes(), rng=rng), fed(after, rng)]
    if way == "fed on":
        parts.pop()
        parts[0].update(after)
    elif "merged" in way:
        parts = merged(parts[::-1] if way == "merged into new" else parts)
    assert_as_stated([closed(part) for part in parts], np.append(before, after), TAILS)


def test_a_weighted_value_is_held_once_for_each_binary_one_of_its_weight(rng):
    for weight, spared in [(4, True), (7, False)]:
        sketch = KLL(rng=rng)
        sketch.update(rng.normal(size=500), [weight] * 500)
        assert (closed(sketch).median().guarantee.epsilon == 0) == spared


@pytest.mark.parametrize(("spread", "buckets"), [(1, 100), (100, 100), (1, 1), (100, 10_000)])
def test_counts_take_the_bytes_that_the_docs_give(spread, buckets, rng):
    sketch = KLL(rng=rng)
    sketch.update(np.exp(rng.normal(0, spread, buckets)), [10**8 // max(buckets, 100)] * buckets)
    _, keys, _ = counts = KLL._distribution([sketch])
    bits = 4 + np.log2(sketch.count / len(keys)) + np.log2((keys[-1] - keys[0] + 1) / len(keys))
    assert len(counts.packed().data) <= 25 + len(keys) * bits / 8


def test_what_version_1_held_exactly_earns_the_bound(rng):
    values, weights = rng.lognormal(size=500), rng.integers(1, 9, 500)
    old = KLL(rng=rng)
    old._act_as_version_1()
    old.update(values, weights)
    assert old.to_bytes()[2] == 1
    sketch, more = from_bytes(old.to_bytes(), rng=rng), rng.lognormal(size=5000)
    sketch.update(more)
    assert_sharp([sketch], np.append(values.repeat(weights), more))


def test_the_new_fields_take_no_part_in_equality():
    assert KLL().median().guarantee == Guarantee("rank", 0.0, 0.01)
    assert (KLL().median().guarantee.value_epsilon, KLL().median().guarantee.sampled) == (0, False)


def in_a_child(work):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        os.write(writer, work())
        os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        data = pipe.read()
    os.waitpid(child, 0)
    return data


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_children_of_a_fork_share_coins_only_if_the_caller_chose_them():
    def fill(sketch):
        for batch in np.split(np.arange(400_000.0), 100):
            sketch.update(batch)
        return sketch.to_bytes()

    fill(KLL())
    for sketch, shared in [(KLL(), False), (KLL(rng=np.random.default_rng(1)), True)]:
        assert (len({in_a_child(lambda sketch=sketch: fill(sketch)) for _ in range(2)}) == 1) == shared
        assert (len({fill(pickle.loads(pickle.dumps(sketch))) for _ in range(2)}) == 1) == shared
