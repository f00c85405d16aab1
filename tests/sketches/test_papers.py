"""Published results, computed again.

The remedian's are from Cantone and Hofri, "Analysis of An Approximate Median Selection Algorithm".
"""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from midstream.selection import median
from midstream.sketches import MorrisClassic, MorrisPlus, MunroPaterson, Remedian, registers
from midstream.sketches.binomial import majority_chance
from midstream.sketches.sample import sample_size

# n: the mean absolute error of the answer's rank, and the standard deviation of its error.
TABLE_3 = {
    9: (0.428571, 0.654654),
    27: (1.475971, 1.892344),
    81: (3.617240, 4.563487),
    243: (8.096189, 10.194222),
    729: (17.377167, 21.872372),
}


@cache
def rank_law(n):
    """The chance that the remedian of base 3 picks each rank of n, by their equations 8 and 9, in exact fractions."""
    if n == 1:
        return {1: Fraction(1)}
    third, law = n // 3, {}
    for d, chance in rank_law(third).items():
        for a in range(2 * d, third + 2 * d):
            ways = sum(
                math.comb(d - 1, i) * math.comb(third - d, a - 2 * d - i) * 9 ** (d - 1 - i)
                for i in range(min(d - 1, a - 2 * d) + 1)
            )
            step = Fraction(
                2 * 3 ** (a - d) * math.comb(third - 1, d - 1) * ways, 3 * math.comb(n - 1, a - 1) * 9 ** (d - 1)
            )
            law[a] = law.get(a, 0) + chance * step
    return law


@pytest.mark.parametrize("n", TABLE_3)
def test_table_3_from_the_exact_distribution(n):
    law = rank_law(n)
    assert sum(law.values()) == 1
    mean = sum(abs(rank - (n + 1) // 2) * chance for rank, chance in law.items())
    deviation = math.sqrt(sum((rank - (n + 1) // 2) ** 2 * chance for rank, chance in law.items()))
    assert (round(float(mean), 6), round(deviation, 6)) == TABLE_3[n]


def remedian_of(values, base=3):
    sketch = Remedian(base=base)
    sketch.update(values)
    return sketch.median()


@pytest.mark.parametrize("n", TABLE_3)
def test_table_3_by_running_our_remedian(n, rng):
    orders = [rng.permutation(n) + 1.0 for _ in range(3000)]
    answers = [remedian_of(order).value for order in orders]
    assert [median(order, "remedian", base=3, threshold=1).value for order in orders[:50]] == answers[:50]
    errors = np.abs(np.array(answers) - (n + 1) / 2)
    mean, deviation = TABLE_3[n]
    assert abs(errors.mean() - mean) < 4 * errors.std() / math.sqrt(len(errors))
    assert abs(np.mean(errors**2) - deviation**2) < 4 * np.std(errors**2) / math.sqrt(len(errors))


@pytest.mark.parametrize("n", [27, 81, 243, 729])
@pytest.mark.parametrize("delta", [0.5, 0.01, 1e-6])
def test_our_stated_epsilon_holds_under_the_exact_distribution(n, delta):
    sketch = Remedian(base=3, delta=delta)
    sketch.update(np.arange(n))
    epsilon = sketch.median().guarantee.epsilon
    assert sum(chance for rank, chance in rank_law(n).items() if abs(rank - (n + 1) / 2) - 0.5 > epsilon * n) <= delta


@pytest.mark.parametrize(("base", "rounds"), [(3, 2), (3, 6), (5, 3), (7, 4), (11, 2)])
def test_the_excluded_ranks_of_section_4_1(base, rounds):
    n, half = base**rounds, (base + 1) // 2
    excluded = half**rounds - 1
    if base == 3:
        assert (min(rank_law(n)), max(rank_law(n))) == (excluded + 1, n - excluded)
    # The worst order puts the smallest values wherever every digit of the position is in the low half.
    low = np.array([max(digits) < half for digits in itertools.product(range(base), repeat=rounds)])
    values = np.empty(n)
    values[np.argsort(~low, kind="stable")] = np.arange(1, n + 1)
    answer = remedian_of(values, base)
    assert answer.value == excluded + 1
    assert answer.guarantee.worst_case_epsilon == ((n + 1) // 2 - answer.value) / n


def test_the_excluded_ranks_of_their_large_example():
    sketch = Remedian(base=7)
    for _ in range(7**2):
        sketch.update(np.zeros(7**7))
    assert sketch.count == 40_353_607
    assert round((sketch.count + 1) // 2 - sketch.median().guarantee.worst_case_epsilon * sketch.count) - 1 == 262_143


TABLE_4 = {
    3: [3 / 2, -2],
    5: [15 / 8, -5, 6],
    7: [35 / 16, -35 / 4, 21, -20],
    9: [315 / 128, -105 / 8, 189 / 4, -90, 70],
}


@pytest.mark.parametrize("base", TABLE_4)
def test_the_kernels_of_table_4(base):
    points = np.linspace(-0.5, 0.5, base + 1)
    kernel = Polynomial.fit(points, [majority_chance(base, x + 0.5) - 0.5 for x in points], base).convert().coef
    assert kernel[1::2] == pytest.approx(TABLE_4[base], rel=1e-8)
    assert kernel[::2] == pytest.approx(0, abs=1e-8)


def test_the_first_ten_coefficients_of_table_5():
    mu, f = Fraction(3, 2), {1: Fraction(1)}
    for j in range(2, 11):
        # Equation 25 prints j − 2 as the outer limit, which makes every coefficient zero.
        total = sum(f[i] * f[k] * f[j - i - k + 1] for i in range(1, j) for k in range(1, j - i + 1))
        f[j] = 2 * total / (mu * (1 - mu ** (2 * j - 2)))
    printed = [1, -1.066666666666667, 1.05025641025641, -0.8423109054688, 0.566391554459281, -0.329043692201665]
    printed += [0.169063219329527, -0.0782052123482121, 0.033017054770752, -0.0128576608229956]
    assert [float(value) for value in f.values()] == pytest.approx(printed, rel=1e-13)
    # The series is the limit of our Φ, iterated and rescaled.
    chance = 0.5 + 0.3 / 1.5**25
    for _ in range(25):
        chance = majority_chance(3, chance)
    assert chance - 0.5 == pytest.approx(sum(float(f[k]) * 0.3 ** (2 * k - 1) for k in f), rel=1e-8)


@pytest.mark.parametrize("n", [1, 2, 10, 1000, 2**16 - 1, 10**12 + 7])
def test_morris_has_mean_n_and_variance_n_n_minus_1_over_2(n, rng):
    onward = registers._onward(n, 0, 1)[0]
    reaches = np.concatenate([[1], np.cumprod(onward)])
    law, estimates = -np.diff(reaches), 2.0 ** np.arange(registers.EXPONENTS) - 1
    assert law @ estimates == pytest.approx(n, rel=1e-9)
    assert law @ (estimates - n) ** 2 == pytest.approx(n * (n - 1) / 2, rel=1e-9, abs=1e-9)

    counters = [MorrisClassic(rng=rng) for _ in range(4000)]
    for counter in counters:
        counter.add(n)
    errors = np.array([counter.estimate().value - n for counter in counters], float)
    assert abs(errors.mean()) <= 4 * math.sqrt(n * (n - 1) / 2 / len(errors))
    assert abs(np.mean(errors**2) - n * (n - 1) / 2) <= 4 * np.std(errors**2) / math.sqrt(len(errors))

    many = MorrisPlus(rng=rng)
    for part in (n // 3, n - n // 3):
        many.add(part)
    assert np.abs(many._counts[0] / many._registers - law).max() < 0.003


def munro_paterson_fails(values, room):
    """Feeds the sketch as if a value at a time: values outside the kept range change nothing but counts."""
    sketch = MunroPaterson()
    sketch._capacity = room
    sketch.update(values[:room])
    rest = values[room:]
    while len(rest):
        ahead = rest[:200]
        inside = (ahead >= sketch._kept[0]) & (ahead <= sketch._kept[-1])
        end = int(inside.argmax()) + 1 if inside.any() else len(ahead)
        sketch.update(rest[:end])
        rest = rest[end:]
    answer = sketch.median()
    assert answer.guarantee.epsilon == abs(answer.value - 4999) / 9999
    return answer.guarantee.epsilon > 0


@pytest.mark.parametrize(("room", "rate"), [(100, 0.135), (150, 0.01)])
def test_munro_paterson_failure_rates_at_9999(room, rate, rng):
    trials = 400
    seen = np.mean([munro_paterson_fails(rng.permutation(9999).astype(float), room) for _ in range(trials)])
    assert abs(seen - rate) < 3 * math.sqrt(rate * (1 - rate) / trials)


def test_the_median_of_the_mixture_in_the_sas_article(rng):
    def below(x):
        return 0.4 * (1 - math.exp(-x / 0.5)) + 0.6 * (1 + math.erf((x - 10) / 2 / math.sqrt(2))) / 2

    assert below(8.0645) < 0.5 < below(8.0655)
    n = 10**7
    values = np.where(rng.random(n) < 0.6, rng.normal(10, 2, n), rng.exponential(0.5, n))
    exact, estimate = median(values, rng=rng), median(values, "monte-carlo", rng=rng)
    assert exact.value == pytest.approx(8.065, abs=0.008)  # Four standard errors of a sample's median.
    assert estimate.lower <= exact.value <= estimate.upper
    assert median(values, "sample", size=n // 10, rng=rng).value == pytest.approx(8.065, abs=0.03)


def test_the_size_of_our_sample():
    assert sample_size(0.01, 0.01) == 26_492
