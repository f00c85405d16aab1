"""Running one case many times, and keeping count of what each answer promised and did."""

import math
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from audit.building import build
from audit.cases import ORDERS, WIDEST, Case, read_traces
from audit.truth import rank_error, true_quantile, true_rank, value_error
from midstream.selection import median
from midstream.sketches import Estimate
from midstream.sketches.registry import ALGORITHMS, AnySketch

_QUANTILES = [0.001, 0.125, 0.5, 0.96875, 0.99, 0.999, 0.9999]
# `rank` is asked for the values at these. Its errors are measured together at the first, where a sample's are largest.
_MIDDLE_RANKS = [0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65]
_TAIL_RANKS = [0.001, 0.99, 0.9999]
# A sketch's own, and one so small that a single miss is too many.
_DELTAS = (None, 1e-12)
# Those whose proofs bound the variance of a rank's error.
_SUB_GAUSSIAN = ("kll", "sample")
# A share of the values is a quotient of floats, and so is its error.
_ROUNDING = 1e-15

_traces = cache(read_traces)


class Question(NamedTuple):
    kind: str
    q: float
    # What was asked for, or None for the sketch's own.
    delta: float | None


@dataclass
class Result:
    case: Case
    # The largest that any trial stated or showed for a quantile or a count, at the sketch's own δ.
    epsilon: float = 0.0
    delta: float = 0.0
    error: float = 0.0
    # The largest error in a value, as a share of the `value_epsilon` that came with it.
    value_share: float | None = None
    # For each question: the largest δ stated, how often it missed its ε, and how often its interval missed the truth.
    deltas: dict[Question, float] = field(default_factory=dict)
    failures: Counter[tuple[Question, str]] = field(default_factory=Counter)
    # For each δ that was asked for and each trial: the mean squared error of `rank`, over the variance that ε implies.
    squares: dict[float | None, list[float]] = field(default_factory=lambda: defaultdict(list))
    # False where the order is not what the algorithm assumes. Only what it states for any order then counts.
    promised: bool = True
    # Promises that hold always, and how often each did not.
    violations: Counter[str] = field(default_factory=Counter)

    @property
    def failed(self) -> int:
        return max(self.failures.values())


def run_case(case: Case) -> Result:
    rng = np.random.default_rng(zlib.crc32(repr(case).encode()))
    result = Result(case)
    for _ in range(case.trials):
        if case.family == "counter":
            _ask_counters(result, build(case, rng))
            continue
        values = _values(case, rng)
        if case.family == "method":
            answer = median(values, case.name, rng=rng, **dict(case.options))
            _record_quantile(result, Question("quantile", 0.5, None), answer, np.sort(values))
        elif case.way == "weighted":
            weights = rng.integers(1, 4, len(values))
            _ask_sketches(result, build(case, rng, values, weights), np.sort(values.repeat(weights)))
        else:
            _ask_sketches(result, build(case, rng, values), np.sort(values))
    return result


def _values(case: Case, rng: np.random.Generator) -> np.ndarray:
    if case.order in ORDERS:
        return ORDERS[case.order](rng, case.size)
    values = _traces()[case.order.removeprefix("shuffled ")]
    return rng.permutation(values) if case.order.startswith("shuffled ") else values


def _ask_counters(result: Result, parts: list[AnySketch]) -> None:
    truth = result.case.size
    for delta in _DELTAS:
        answer = parts[0].estimate(delta=delta) if len(parts) == 1 else parts[0]._total(parts, delta)
        _record(result, Question("count", 0, delta), answer, value_error(truth, answer.value), truth)


def _ask_sketches(result: Result, parts: list[AnySketch], ordered: np.ndarray) -> None:
    first = parts[0]
    summary, qs = first._summarise(parts), _QUANTILES if first._mergeable else [0.5]
    if summary.count != len(ordered):
        result.violations["a wrong count"] += 1
    for delta in _DELTAS:
        answers = summary.quantiles(qs, delta)
        if len(parts) == 1 and first.median(delta=delta) != answers[qs.index(0.5)]:
            result.violations["the library's answer is not the service's"] += 1
        for q, answer in zip(qs, answers, strict=True):
            _record_quantile(result, Question("quantile", q, delta), answer, ordered)
            if first._bounds_values:
                _record_value(result, answer, true_quantile(ordered, q))
        if not first._mergeable:
            continue
        squares = []
        for q in _MIDDLE_RANKS + _TAIL_RANKS:
            value = true_quantile(ordered, q)
            answer, truth = summary.rank(value, delta), true_rank(ordered, value)
            error, stated = max(0, abs(answer.value - truth) - _ROUNDING), answer.guarantee
            _record(result, Question("rank", q, delta), answer, error, truth)
            # An ε of 1 may have been cut to that, and then tells no variance.
            if q in _MIDDLE_RANKS and first.algorithm in _SUB_GAUSSIAN and 0 < stated.epsilon < 1:
                squares.append((error / stated.epsilon) ** 2 * 2 * math.log(2 / stated.delta))
        if squares:
            result.squares[delta].append(sum(squares) / len(squares))


def _record_quantile(result: Result, question: Question, answer: Estimate, ordered: np.ndarray) -> None:
    truth = true_quantile(ordered, question.q)
    relative = answer.guarantee.error == "relative"
    error = value_error(truth, answer.value) if relative else rank_error(ordered, question.q, answer.value)
    _record(result, question, answer, error, truth)


def _record_value(result: Result, answer: Estimate, truth: float) -> None:
    error, stated = value_error(truth, answer.value), answer.guarantee.value_epsilon
    if stated is None or error > stated:
        result.violations["value_epsilon missed"] += 1
    elif stated:
        result.value_share = max(result.value_share or 0, error / stated)


def _record(result: Result, question: Question, answer: Estimate, error: float, truth: float) -> None:
    stated = answer.guarantee
    result.promised = stated.assumes == "nothing" or result.case.order.startswith("shuffled")
    if question.delta is None and question.kind != "rank":
        result.epsilon, result.error = max(result.epsilon, stated.epsilon), max(result.error, error)
        result.delta = max(result.delta, stated.delta)
    result.deltas[question] = max(result.deltas.get(question, 0), stated.delta)
    misses = {
        "epsilon": error > stated.epsilon,
        "interval": not answer.lower <= truth <= (math.inf if answer.upper is None else answer.upper),
    }
    for kind, missed in misses.items():
        result.failures[question, kind] += missed
    faults = {
        "wrong, though exact": stated.epsilon == 0 and answer.value != truth,
        "missed at δ = 0": stated.delta == 0 and any(misses.values()),
        "worst_case_epsilon missed": stated.worst_case_epsilon is not None and error > stated.worst_case_epsilon,
        "ε above the configured one": stated.epsilon > _most_epsilon(result.case, question),
        "δ above the one asked for": stated.delta > (question.delta or 1),
    }
    result.violations.update(fault for fault, found in faults.items() if found)


def _most_epsilon(case: Case, question: Question) -> float:
    unlimited = case.name == "log-histogram" and (question.kind == "rank" or case.order == WIDEST)
    if case.family == "method" or question.delta or unlimited:
        return math.inf
    return {**ALGORITHMS[case.name]._defaults, **dict(case.options)}.get("epsilon", math.inf)
