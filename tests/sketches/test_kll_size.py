"""The size of `kll` over very long streams."""

import numpy as np
import pytest

from midstream.sketches import KLL, weighted
from tests.support.truth import rank_error


@pytest.mark.parametrize("batch", [1000, 3300, 1_000_000])
def test_a_hundred_million_values_fit_in_26_kb_and_their_bucket_counts(batch, rng):
    values, sketch = rng.lognormal(size=batch), KLL(rng=rng)
    while sketch.count < 10**8:
        sketch.update(values)
        assert sketch._size() <= 26_300 + 3 * len(sketch._counts.unpacked().keys)
    assert sketch._size() == len(sketch.to_bytes()) <= sketch._plan(10**8).bytes
    (unclamped,) = KLL._summarise([sketch]).weighted.quantiles([0.5], None)
    for answer in (sketch.median(), unclamped):
        assert rank_error(np.sort(values), 0.5, answer.value) <= answer.guarantee.epsilon <= 0.005


@pytest.mark.parametrize("closing", [False, True], ids=["open", "closed"])
def test_a_lifetime_of_uneven_weighted_slots_stays_small_and_accurate(closing, rng):
    lifetime, pool = KLL(rng=rng), rng.lognormal(size=30_000)
    for _ in range(1500):
        slot, values = KLL(rng=rng), pool[: int(10 ** rng.uniform(0, 4.4))]
        slot.update(values, rng.integers(1, 1000, len(values)) if rng.random() < 0.1 else None)
        if closing:
            slot._close()
        lifetime.merge(slot)
        assert lifetime._size() <= 26_300 + 3 * len(lifetime._counts.unpacked().keys)
        assert weighted.rank_epsilon(lifetime._variance, lifetime.count, 0.01) <= 0.005
