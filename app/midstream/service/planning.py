"""What each algorithm would need for an accuracy, from the sketches' own sizing."""

import math
from typing import Any

from midstream.model.config import make_config
from midstream.model.limits import Limits
from midstream.service.questions import Fields, guarantee_fields
from midstream.sketches.answers import log_two_over
from midstream.sketches.base import Kind
from midstream.sketches.registry import ALGORITHMS, AnySketch

_ADVICE = {
    "quantile": (
        "kll",
        "kll bounds the rank and the value at once, for any order, window and union, in space that grows as 1/ε. "
        "For values nearer than 0.55%, use log-histogram.",
    ),
    "counter": (
        "exact",
        "exact has no error, and serialised it is the smallest. morris has a narrower register at large counts, "
        "and changes it less often.",
    ),
}
_YANG = 'Yang, "A short note on probabilistic median algorithms"'


def plan(kind: Kind, epsilon: float, delta: float, count: int, limits: Limits) -> Fields:
    # An accuracy that the default algorithm refuses is refused here too, and in the same words.
    make_config({"kind": kind, "epsilon": epsilon, "delta": delta}, limits)
    recommended, advice = _ADVICE[kind]
    plans = {}
    for name, cls in ALGORITHMS.items():
        if cls.kind == kind:
            try:
                sketch = cls._aimed_at(epsilon, delta, count)
            except ValueError:  # No setting of this algorithm comes near.
                continue
            plans[name] = _describe(sketch, epsilon, count, limits) | {"recommended": name == recommended}
    return {
        "kind": kind,
        "epsilon": epsilon,
        "delta": delta,
        "count": count,
        "recommended": recommended,
        "advice": advice,
        "plans": list(plans.values()),
        "papers": _paper_sizes(plans, epsilon, delta),
    }


def _describe(sketch: AnySketch, epsilon: float, count: int, limits: Limits) -> Fields:
    parameters, size, guarantee, note = sketch._plan(count)
    return {
        "algorithm": sketch.algorithm,
        "config": {"algorithm": sketch.algorithm, **sketch._accuracy()},
        "parameters": dict(parameters),
        "bytes": size,
        "guarantee": guarantee_fields(guarantee),
        "assumes": guarantee.assumes,
        "answers": "count" if sketch.kind == "counter" else "any quantile, rank" if sketch._mergeable else "the median",
        "note": note,
        "windows": sketch._mergeable,
        "meets": guarantee.epsilon <= epsilon and sketch._largest_size() <= limits.max_state_bytes,
    }


def _paper_sizes(plans: dict[str, Any], epsilon: float, delta: float) -> list[Fields]:
    log = log_two_over(delta)
    sizes = [
        ("sample", _YANG, 7 * log / epsilon**2, "7·ln(2/δ)/ε²"),
        ("sample", 'Lecture notes, "Epsilon-Delta Approximate Median"', 3 * log / epsilon**2, "3·ln(2/δ)/ε²"),
        ("sample", 'Blair and Hunter, "Constant Time Approximate Median"', 2 / epsilon**2, "2/ε², for δ = 1/4 only"),
        ("morris-plus-plus", _YANG, math.ceil(-math.log(delta)) / epsilon**2, "⌈ln(1/δ)⌉/ε², too few for a small δ"),
    ]
    return [
        {
            "algorithm": algorithm,
            "source": source,
            "size": math.ceil(size),
            "ours": math.prod(plans[algorithm]["parameters"].values()),
            "note": note,
        }
        for algorithm, source, size, note in sizes
        if algorithm in plans
    ]
