from collections import Counter, defaultdict

import numpy as np
import pytest

from midstream.sketches import ExactCounter, Morris, from_bytes, morris

LOOSE = {"epsilon": 0.3, "delta": 0.3}


def added(batches, rng):
    counter = Morris(rng=rng, **LOOSE)
    for events in batches:
        counter.add(events)
    return counter


def merged(n, rng):
    counter = added([n // 3], rng)
    counter.merge(added([n - n // 3], rng))
    return counter


def decoded(n, rng):
    counter = from_bytes(added([n // 2], rng).to_bytes(), rng=rng)
    counter.add(n - n // 2)
    return counter


WAYS = {
    "one batch": lambda n, rng: added([n], rng),
    "many batches": lambda n, rng: added([n // 20] * 20, rng),
    "merged": merged,
    "decoded": decoded,
}


def failure_rate(way, n, rng):
    answers = [WAYS[way](n, rng).estimate() for _ in range(500)]
    assert all(answer.guarantee.epsilon <= LOOSE["epsilon"] for answer in answers)
    return np.mean([not answer.lower <= n <= answer.upper for answer in answers])


@pytest.mark.parametrize("n", [60, 80, 1000, 10**12])
@pytest.mark.parametrize("way", WAYS)
def test_failures_stay_within_delta(way, n, rng):
    assert failure_rate(way, n, rng) <= LOOSE["delta"]


@pytest.mark.parametrize("way", WAYS)
def test_the_same_check_fails_on_an_overstated_bound(way, rng, monkeypatch):
    honest = morris.register_epsilon
    monkeypatch.setattr(morris, "register_epsilon", lambda *arguments: honest(*arguments) / 3)
    assert failure_rate(way, 10**6, rng) > LOOSE["delta"]


@pytest.mark.parametrize("way", WAYS)
def test_batches_and_merges_have_the_distribution_of_single_events(way, rng):
    bits, n, trials = Morris(**LOOSE)._bits, 400, 5000
    law = {0: 1.0}
    for _ in range(n):
        after = defaultdict(float)
        for register, chance in law.items():
            step = 0.5 ** (register >> bits)
            after[register + 1] += chance * step
            after[register] += chance * (1 - step)
        law = after
    seen = Counter(WAYS[way](n, rng)._register for _ in range(trials))
    gaps = np.cumsum([seen[register] / trials - law[register] for register in range(n + 1)])
    assert np.abs(gaps).max() < np.sqrt(np.log(2 / 1e-4) / (2 * trials))  # Dvoretzky, Kiefer and Wolfowitz


def test_the_default_has_17_bits_and_is_exact_below_them(rng):
    counter = Morris(rng=rng)
    counter.add(2**17 - 1)
    assert (counter.estimate().value, counter.estimate().guarantee.epsilon) == (2**17 - 1, 0)
    counter.add(1)
    assert 0 < counter.estimate().guarantee.epsilon <= 0.01
    counter.add(10**12)
    assert counter._register < 2**24


def test_the_estimate_never_falls(rng):
    counter, estimates = Morris(rng=rng, **LOOSE), []
    for events in rng.integers(0, 500, 2000):
        counter.add(events)
        estimates.append(counter.estimate().value)
    assert estimates == sorted(estimates)


def test_a_tiny_delta_leaves_no_upper_bound(rng):
    answer = added([10**6], rng).estimate(delta=1e-300)
    assert answer.guarantee.epsilon > 1
    assert answer.upper is None


def test_an_exact_counter_passes_64_bits():
    counter = ExactCounter()
    for _ in range(5):
        counter.add(2**63 - 1)
    assert from_bytes(counter.to_bytes()).estimate().value == 5 * (2**63 - 1)
    with pytest.raises(ValueError, match="from 0"):
        counter.add(-1)
