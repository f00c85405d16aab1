"""Exact answers to compare with, worked out apart from the product's code."""

import csv
import math
import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

TRACES = ["5g_urban.csv", "jmeter_http.csv", "lambda_invocations.csv", "rpc_spans.csv"]

TAILS = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999]

STREAMS = {
    "sorted": lambda rng, n: np.arange(n, dtype=float),
    "reversed": lambda rng, n: np.arange(n, 0, -1, dtype=float),
    "tied": lambda rng, n: rng.integers(0, 300, n).astype(float),
    "drifting": lambda rng, n: np.linspace(0, 10, n) + rng.normal(size=n),
    "heavy-tailed": lambda rng, n: rng.pareto(0.5, n),
}


def in_one_bucket(values):
    """The same order and ties, so close together that `kll`'s bucket counts cannot mend a wrong rank."""
    return 1e9 + np.unique(values, return_inverse=True)[1]


def exact_quantile(ordered, q):
    return ordered[max(1, math.ceil(Decimal(str(q)) * len(ordered))) - 1]


def rank_error(ordered, q, value):
    """The least ε for which `value` is an ε-accurate answer for `q`."""
    below, at_or_below = np.searchsorted(ordered, value, "left"), np.searchsorted(ordered, value, "right")
    wanted, n = Decimal(str(q)) * len(ordered), len(ordered)
    return float(max(0, int(below) - wanted, wanted - int(at_or_below)) / n)


def assert_within_bounds(answer, values):
    """For a reply from `/quantiles`."""
    ordered = np.sort(values)
    assert answer["count"] == len(ordered)
    assert answer["quantiles"]
    for one in answer["quantiles"]:
        assert rank_error(ordered, one["q"], one["value"]) <= answer["guarantee"]["epsilon"]
        truth = exact_quantile(ordered, one["q"])
        assert one["lower"] <= truth <= one["upper"]
        if answer["guarantee"].get("value_epsilon") is not None:
            assert abs(one["value"] - truth) <= answer["guarantee"]["value_epsilon"] * abs(truth)


def trace_path(name):
    folder = os.environ.get("MIDSTREAM_TEST_DATA")
    if not folder:
        pytest.skip("MIDSTREAM_TEST_DATA does not name a folder of real traces")
    return Path(folder) / name


def read_trace(name):
    with trace_path(name).open() as file:
        return [(float(row["value"]), row.get("label", "")) for row in csv.DictReader(file)]
