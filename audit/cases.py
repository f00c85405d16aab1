"""What the audit runs: each algorithm and method, at its shipped accuracy and at one loose enough to fail."""

import csv
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from midstream.selection.methods import METHODS
from midstream.sketches.registry import ALGORITHMS

Order = Callable[[np.random.Generator, int], np.ndarray]

# Those that begin with "shuffled" are in uniformly random order, as the remedian assumes.
ORDERS: dict[str, Order] = {
    "shuffled": lambda rng, n: rng.lognormal(size=n),
    "shuffled ties": lambda rng, n: rng.integers(-40, 40, n).astype(float),
    "shuffled heavy tail": lambda rng, n: rng.pareto(0.5, n),
    "shuffled half zeros": lambda rng, n: rng.permutation(np.maximum(0.0, np.arange(n) - n // 2)),
    "sorted": lambda rng, n: np.arange(n, dtype=float),
    "reversed": lambda rng, n: np.arange(n, 0, -1, dtype=float),
    "drifting": lambda rng, n: np.linspace(0, 10, n) + rng.normal(size=n),
    "sawtooth": lambda rng, n: np.arange(n) % 64 + np.arange(n) / n,
}
BATCHINGS = ("one batch", "many batches", "merged", "weighted")

_LOOSE = {"epsilon": 0.1, "delta": 0.3, "base": 3, "expected_count": 1000, "threshold": 1}


@dataclass(frozen=True)
class Case:
    family: str
    name: str
    options: tuple[tuple[str, float], ...]
    order: str
    size: int
    batching: str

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


def all_cases(traces: dict[str, np.ndarray], large: int) -> Iterator[Case]:
    real = [(f"{prefix}{trace}", len(values)) for trace, values in traces.items() for prefix in ("", "shuffled ")]
    for name, cls in ALGORITHMS.items():
        for options in dict.fromkeys([(), tuple((field, _LOOSE[field]) for field in cls._defaults)]):
            edge = last_exact_count(name, dict(options))
            edges = sorted({max(1, edge - 1), edge, edge + 1, edge + 2, 2 * edge + 1})
            if cls.kind == "counter":
                for size in sorted({*edges, 99, large, 10**12}):
                    for batching in BATCHINGS[:3]:
                        yield Case("counter", name, options, "", size, batching)
                continue
            for order, size in [*(("shuffled", size) for size in edges), ("sorted", edge + 1), *real]:
                yield Case("quantile", name, options, order, size, "many batches")
            for order in ORDERS:
                for batching in BATCHINGS if cls._mergeable else BATCHINGS[:2]:
                    yield Case("quantile", name, options, order, large, batching)
    settings = {
        "sample": [(("epsilon", 0.1), ("delta", 0.3)), (("size", 1), ("delta", 0.5)), (("size", 20), ("delta", 0.3))],
        "remedian": [(("base", 3), ("threshold", 1), ("delta", 0.3))],
        "munro-paterson": [(("memory", 100),)],
    }
    for method in METHODS:
        for options in [(), *settings.get(method, [])]:
            for order, size in [*((order, large) for order in ORDERS), *(("shuffled", n) for n in (1, 2, 100)), *real]:
                yield Case("method", method, options, order, size, "one batch")
