"""What the audit runs: each algorithm and method, at its shipped accuracy and at one loose enough to fail."""

import csv
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from midstream.selection.methods import METHODS
from midstream.sketches.base import Sketch
from midstream.sketches.registry import ALGORITHMS

Order = Callable[[np.random.Generator, int], np.ndarray]

# All in one bucket. Elsewhere `kll` moves its answers into the right bucket, which hides a wrong bound on the rank.
NARROW = "shuffled narrow"
# In so many buckets that they are joined.
WIDEST = "shuffled every size"

# Those that begin with "shuffled" are in uniformly random order, as the remedian assumes.
ORDERS: dict[str, Order] = {
    "shuffled": lambda rng, n: rng.lognormal(size=n),
    "shuffled ties": lambda rng, n: rng.integers(-40, 40, n).astype(float),
    "shuffled heavy tail": lambda rng, n: rng.pareto(0.5, n),
    "shuffled half zeros": lambda rng, n: rng.permutation(np.maximum(0.0, np.arange(n) - n // 2)),
    NARROW: lambda rng, n: 1e9 + rng.random(n),
    WIDEST: lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-300, 300, n),
    "drifting narrow": lambda rng, n: 1e9 + np.linspace(0, 10, n) + rng.normal(size=n),
    "sorted": lambda rng, n: np.arange(n, dtype=float),
    "reversed": lambda rng, n: np.arange(n, 0, -1, dtype=float),
    "drifting": lambda rng, n: np.linspace(0, 10, n) + rng.normal(size=n),
    "sawtooth": lambda rng, n: np.arange(n) % 64 + np.arange(n) / n,
}

# `building.py` says what each is.
_ONE_STREAM_WAYS = ("one batch", "many batches")
_MERGING_WAYS = ("merged", "unequal union", "wide union")
_CLOSING_WAYS = ("closed", "written after closing", "closed union", "young lifetime", "lifetime")

# Even a twentieth of so many values is closed, and the whole is more than a default `sample` holds.
_SHORT_SIZE = 32_000
_SHORT_TRIALS = 80

_LOOSE = {"epsilon": 0.1, "delta": 0.3, "base": 3, "expected_count": 1000, "threshold": 1}


@dataclass(frozen=True)
class Case:
    family: str
    name: str
    options: tuple[tuple[str, float], ...]
    order: str
    size: int
    way: str
    trials: int

    @property
    def setting(self) -> str:
        return " ".join(f"{name}={value:g}" for name, value in self.options) or "defaults"


def read_traces() -> dict[str, np.ndarray]:
    folder = os.environ.get("MIDSTREAM_TEST_DATA")
    traces = {}
    for path in sorted(Path(folder).glob("*.csv")) if folder else []:
        with path.open() as file:
            traces[path.stem] = np.array([float(row["value"]) for row in csv.DictReader(file)])
    return traces


def last_exact_count(name: str, options: dict[str, float]) -> int:
    """Where the algorithm stops holding everything."""
    sketch = ALGORITHMS[name](**options)
    parameters = sketch._plan(1).parameters
    if "mantissa_bits" in parameters:
        return max(1, 2 ** parameters["mantissa_bits"] - 1)
    held = [parameters[key] for key in ("max_values", "sample_size", "kept_values") if key in parameters]
    return held[0] if held else getattr(sketch, "base", 1)


def all_cases(traces: dict[str, np.ndarray], large: int, trials: int) -> list[Case]:
    real = [(f"{prefix}{trace}", len(values)) for trace, values in traces.items() for prefix in ("", "shuffled ")]
    return [Case(*fields, trials) for fields in (*_of_sketches(real, large), *_of_methods(real, large))]


def short_cases() -> list[Case]:
    """Every case once, for what must always hold. Those that best show a wrong chance run often enough to show it."""
    cases = all_cases({}, _SHORT_SIZE, 1)
    return [replace(case, trials=_SHORT_TRIALS) if _is_telling(case) else case for case in cases]


def _is_telling(case: Case) -> bool:
    if case.name == "kll" and case.way in _CLOSING_WAYS:  # At a loose ε it holds too few values to be closed.
        return not case.options and case.order == NARROW
    return "delta" in dict(case.options) and case.size == _SHORT_SIZE and case.order in (NARROW, "")


def _of_sketches(real: list[tuple[str, int]], large: int) -> Iterator[tuple]:
    for name, cls in ALGORITHMS.items():
        ways = _ONE_STREAM_WAYS + _MERGING_WAYS * cls._mergeable
        for options in dict.fromkeys([(), tuple((field, _LOOSE[field]) for field in cls._defaults)]):
            edge = last_exact_count(name, dict(options))
            edges = sorted({max(1, edge - 1), edge, edge + 1, edge + 2, 2 * edge + 1})
            if cls.kind == "counter":
                for size in sorted({*edges, 99, large, 10**12}):
                    for way in ways if size >= 99 else (*_ONE_STREAM_WAYS, "merged"):
                        yield "counter", name, options, "", size, way
                continue
            for order, size in [*(("shuffled", size) for size in edges), ("sorted", edge + 1), *real]:
                yield "quantile", name, options, order, size, "many batches"
            closes = cls._close is not Sketch._close and not options
            for order, way in product(ORDERS, ways + ("weighted",) * cls._weighted + _CLOSING_WAYS * closes):
                yield "quantile", name, options, order, large, way
            for order, size in [(NARROW, 1000), (NARROW, 1001), (NARROW, 1500), *real] * closes:
                yield "quantile", name, options, order, size, "closed"


def _of_methods(real: list[tuple[str, int]], large: int) -> Iterator[tuple]:
    settings = {
        "sample": [(("epsilon", 0.1), ("delta", 0.3)), (("size", 1), ("delta", 0.5)), (("size", 20), ("delta", 0.3))],
        "remedian": [(("base", 3), ("threshold", 1), ("delta", 0.3))],
        "munro-paterson": [(("memory", 100),)],
    }
    for method in METHODS:
        for options in [(), *settings.get(method, [])]:
            for order, size in [*((order, large) for order in ORDERS), *(("shuffled", n) for n in (1, 2, 100)), *real]:
                yield "method", method, options, order, size, "one batch"
