"""Sampled lines are rounded up or down at random, so that what is stored has the right mean."""

import random

import numpy as np
import pytest

from midstream.formats.statsd import StatsdParser
from midstream.model.limits import Limits
from midstream.model.writes import WEIGHT

SERIES = 2000


def parsed(lines):
    (block,) = StatsdParser(Limits()).parse("\n".join(lines).encode(), random.Random(1)).blocks
    assert block.sampled
    return block


@pytest.mark.parametrize("line", ["n:1|c|@0.8", "n:1.25|c", "t:7|ms|@0.8"])
def test_a_line_that_stands_for_one_and_a_quarter_does_so_on_average(line):
    block = parsed(f"{line}|#host:{host}" for host in range(SERIES))
    stored = np.frombuffer(block.weights, WEIGHT) if block.weights else np.frombuffer(block.numbers, "<u8")
    assert set(stored.tolist()) == {1, 2}
    assert stored.mean() == pytest.approx(1.25, abs=4 * np.sqrt(0.25 * 0.75 / SERIES))


def test_the_weight_at_or_below_any_value_is_off_by_less_than_one(rng):
    values, rates = rng.integers(-200, 200, 1000), rng.choice([0.7, 0.3, 0.11, 0.5], 1000)
    block = parsed(f"t:{value}|ms|@{rate}" for value, rate in zip(values, rates, strict=True))
    stored, weights = np.frombuffer(block.numbers), np.frombuffer(block.weights, WEIGHT)
    for value in range(-200, 200):
        assert abs(weights[stored <= value].sum() - (1 / rates[values <= value]).sum()) < 1
