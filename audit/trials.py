"""Running one case many times, against answers worked out by sorting."""

import math
import zlib
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np

from audit.cases import ORDERS, Case, read_traces
from midstream.selection import median
from midstream.sketches import Estimate, from_bytes
from midstream.sketches.registry import ALGORITHMS, AnySketch

_traces = cache(read_traces)


@dataclass
class Result:
    case: Case
    trials: int = 0
    # The largest that any trial stated or showed.
    epsilon: float = 0.0
    delta: float = 0.0
    error: float = 0.0
    bytes: int = 0
    # For each question: how often it missed its ε, and how often its interval missed the truth.
    failures: dict[tuple[float, str], int] = field(default_factory=dict)
    # False where the order is not what the algorithm assumes. Only what it states for any order then counts.
    promised: bool = True
    # Promises that hold always, and did not.
    violations: int = 0

    @property
    def failed(self) -> int:
        return max(self.failures.values())


def run_case(case: Case, trials: int) -> Result:
    rng = np.random.default_rng(zlib.crc32(repr(case).encode()))
    result = Result(case, trials)
    for _ in range(trials):
        if case.family == "counter":
            answer = _built(case, None, rng, result).estimate()
            _record(result, 0.5, answer, abs(answer.value - case.size) / case.size, case.size)
            continue
        values = _values(case, rng)
        weights = rng.integers(1, 4, len(values)) if case.batching == "weighted" else None
        ordered = np.sort(values if weights is None else values.repeat(weights))
        if case.family == "method":
            answers = {0.5: median(values, case.name, rng=rng, **dict(case.options))}
        else:
            sketch = _built(case, (values, weights), rng, result)
            qs = [0.125, 0.5, 0.96875] if sketch._mergeable else [0.5]
            answers = dict(zip(qs, sketch._summarise([sketch]).quantiles(qs, None), strict=True))
        for q, answer in answers.items():
            truth = ordered[math.ceil(q * len(ordered)) - 1]
            _record(result, q, answer, _error(ordered, q, truth, answer), truth)
    return result


def _values(case: Case, rng: np.random.Generator) -> np.ndarray:
    if case.order in ORDERS:
        return ORDERS[case.order](rng, case.size)
    values = _traces()[case.order.removeprefix("shuffled ")]
    return rng.permutation(values) if case.order.startswith("shuffled ") else values


def _built(case: Case, data: tuple | None, rng: np.random.Generator, result: Result) -> AnySketch:
    def blank() -> AnySketch:
        return ALGORITHMS[case.name](rng=rng, **dict(case.options))

    pieces = {"one batch": 1, "merged": 4}.get(case.batching, 10 if data is None else 25)
    sketch = blank()
    for start, end in pairwise([0, *sorted(rng.integers(case.size + 1, size=pieces - 1).tolist()), case.size]):
        part = blank() if case.batching == "merged" else sketch
        if data is None:
            part.add(end - start)
        else:
            part.update(*(None if array is None else array[start:end] for array in data))
        if part is not sketch:
            sketch = from_bytes(sketch.to_bytes(), rng=rng)
            sketch.merge(part)
    result.bytes = max(result.bytes, len(sketch.to_bytes()))
    return sketch


def _error(ordered: np.ndarray, q: float, truth: float, answer: Estimate) -> float:
    if answer.guarantee.error == "relative":
        return 0.0 if answer.value == truth else abs(answer.value - truth) / abs(truth) if truth else math.inf
    return rank_error(ordered, q, answer.value)


def rank_error(ordered: np.ndarray, q: float, value: float) -> float:
    below, at_or_below = ordered.searchsorted(value, "left"), ordered.searchsorted(value, "right")
    return max(0, below - q * len(ordered), q * len(ordered) - at_or_below) / len(ordered)


def _record(result: Result, q: float, answer: Estimate, error: float, truth: float) -> None:
    guarantee = answer.guarantee
    result.promised = guarantee.assumes == "nothing" or result.case.order.startswith("shuffled")
    result.epsilon, result.error = max(result.epsilon, guarantee.epsilon), max(result.error, error)
    result.delta = max(result.delta, guarantee.delta)
    misses = {
        "epsilon": error > guarantee.epsilon,
        "interval": not answer.lower <= truth <= (math.inf if answer.upper is None else answer.upper),
    }
    for kind, missed in misses.items():
        result.failures[q, kind] = result.failures.get((q, kind), 0) + bool(missed)
    configured = math.inf
    if result.case.family != "method":
        configured = {**ALGORITHMS[result.case.name]._defaults, **dict(result.case.options)}.get("epsilon", math.inf)
    result.violations += bool(
        (guarantee.epsilon == 0 and answer.value != truth)
        or (guarantee.delta == 0 and any(misses.values()))
        or (guarantee.worst_case_epsilon is not None and error > guarantee.worst_case_epsilon)
        or guarantee.epsilon > configured
    )
