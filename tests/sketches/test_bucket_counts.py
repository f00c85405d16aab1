"""The grid and the counts that `kll` and `log-histogram` share."""

import math
import sys
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.sketches import bucket_counts, codec, log_buckets, rising
from midstream.sketches.bucket_counts import BucketCounts, PackedCounts, joined

finite = st.floats(allow_nan=False, allow_infinity=False)


def plain(counts):
    return counts.scale, dict(zip(counts.keys.tolist(), counts.counts.tolist(), strict=True))


def around_every_bound(scale):
    bounds = np.ldexp(2 ** (np.arange(2**scale + 1) / 2**scale), [[-1], [0], [9]]).ravel()
    nearby = [bounds]
    for towards in (0, math.inf):
        nearby += [np.nextafter(bounds, towards), np.nextafter(np.nextafter(bounds, towards), towards)]
    return np.concatenate(nearby * 10)


@pytest.mark.parametrize("scale", [0, 3, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_every_way_of_counting_agrees_at_the_bounds(scale, sign):
    values = sign * around_every_bound(scale)
    one_by_one = Counter(int(log_buckets.keys_of(np.array([value]), scale)[0]) for value in values)
    assert plain(BucketCounts.of_values(values, None, scale)) == (scale, one_by_one)
    assert plain(BucketCounts.of_sorted(np.sort(values), scale)) == (scale, one_by_one)


@pytest.mark.parametrize("scale", range(13))
def test_the_table_of_keys_agrees_with_the_search(scale, rng):
    ends = [sys.float_info.max, sys.float_info.min]
    values = np.concatenate([rng.lognormal(0, 100, 1000), rng.uniform(4, 8, 20_000), around_every_bound(scale), ends])
    for some in (values, np.append(-values, [0.0, -0.0, 1.0])):
        # One value too small for the table has them all searched for.
        assert (log_buckets.keys_of(some, scale) == log_buckets.keys_of(np.append(some, 5e-324), scale)[:-1]).all()


@given(st.lists(finite | st.floats(-1e-307, 1e-307), min_size=1), st.integers(0, 7))
def test_a_bucket_holds_its_values_and_is_no_wider_than_stated(values, scale):
    keys = log_buckets.keys_of(np.array(values * 100), scale)[: len(values)]
    for value, key in zip(values, keys.tolist(), strict=True):
        lower, _, upper = log_buckets.bucket(key, scale)
        allowed = log_buckets.width(scale) * (2 if log_buckets.is_subnormal(np.array([key]), scale) else 1)
        assert lower <= value <= upper
        assert max(Fraction(value) - Fraction(lower), Fraction(upper) - Fraction(value)) <= Fraction(allowed) * abs(
            Fraction(value)
        )


@given(st.lists(st.integers(0, 2**55) | st.integers(0, 3), min_size=1, max_size=200))
def test_rising_numbers_come_back_in_the_size_foretold(steps):
    numbers = np.cumsum(steps)
    data, shape = rising.pack_rising(numbers), (len(numbers), int(numbers[-1]))
    assert rising.unpack_rising(data, *shape).tolist() == numbers.tolist()
    assert len(data) == rising.packed_size(*shape) <= rising.most_bytes(*shape)


@given(st.lists(st.tuples(finite | st.floats(1, 2), st.integers(1, 10**6))), st.integers(0, 7))
def test_packed_counts_come_back(pairs, scale):
    values, weights = np.array([value for value, _ in pairs]), np.array([weight for _, weight in pairs], np.int64)
    counts = BucketCounts.of_values(values, weights, scale)
    reader = codec.Reader(counts.packed().data + b"more")
    assert plain(PackedCounts.read(reader).unpacked()) == plain(counts)
    assert (reader.remaining, counts.packed().size) == (4, counts.size)


def test_joining_in_any_portions_gives_the_counts_of_all_at_the_coarsest_scale(rng, monkeypatch):
    monkeypatch.setattr(bucket_counts, "_AT_ONCE", 500)
    streams = [np.append(rng.normal(size=700), 0) for _ in range(9)]
    parts = [BucketCounts.of_values(values, None, 4 if n == 5 else 7) for n, values in enumerate(streams)]
    together = joined([part.packed() if n % 2 else part for n, part in enumerate(parts)], 7)
    assert plain(together) == plain(BucketCounts.of_values(np.concatenate(streams), None, 4))
