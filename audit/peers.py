"""A closed `kll` slot beside DataSketches and DDSketch, for docs/algorithms.md."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from datasketches import kll_doubles_sketch, kll_floats_sketch, req_floats_sketch
from ddsketch import DDSketch
from ddsketch.pb.proto import DDSketchProto

from audit.truth import rank_error, true_position, true_quantile, value_error
from midstream.cli.output import table
from midstream.sketches import KLL

_QUANTILES = (0.5, 0.99, 0.999)
_COUNT = 1_000_000
_BATCHES = 25
# DataSketches states a rank error of about 0.005 for it, at a confidence of 99%.
_KLL_K = 560
_DEFAULT_REQ_K = 12


class _Run(NamedTuple):
    bytes: int
    answers: list[float]


def _ours(values: np.ndarray, seed: int) -> KLL:
    sketch = KLL(rng=np.random.default_rng(seed))
    for batch in np.array_split(values, _BATCHES):
        sketch.update(batch)
    sketch._close()
    return sketch


def _datasketches(make: partial, values: np.ndarray) -> _Run:
    """Its coins cannot be seeded, so its errors differ a little from run to run."""
    sketch = make()
    sketch.update(values)
    return _Run(len(sketch.serialize()), [sketch.get_quantile(q, inclusive=True) for q in _QUANTILES])


def _ddsketch(values: np.ndarray, accuracy: float) -> _Run:
    sketch = DDSketch(accuracy)
    for value in values.tolist():
        sketch.add(value)
    # It takes q to mean position ⌊q(n − 1)⌋ + 1, so it is asked for the q that gives the nearest rank.
    qs = [(true_position(q, len(values)) - 0.5) / (len(values) - 1) for q in _QUANTILES]
    return _Run(DDSketchProto.to_proto(sketch).ByteSize(), [sketch.get_quantile_value(q) for q in qs])


def _contenders(values: np.ndarray, trials: int) -> Iterator[tuple[str, np.ndarray, list[_Run]]]:
    """Each with the values as it holds them: rounding to 32 bits is not counted as an error."""
    slots = [_ours(values, seed) for seed in range(trials)]
    runs = [_Run(len(slot.to_bytes()), [slot.quantile(q).value for q in _QUANTILES]) for slot in slots]
    yield "Midstream kll, closed", values, runs

    singles = values.astype(np.float32)
    sizes = {k: _datasketches(partial(req_floats_sketch, k, True), singles).bytes for k in range(4, 42, 2)}
    alike = min(sizes, key=lambda k: abs(sizes[k] - runs[0].bytes))
    for name, make, held in [
        (f"KLL k={_KLL_K}, 64 bits", partial(kll_doubles_sketch, _KLL_K), values),
        (f"KLL k={_KLL_K}, 32 bits", partial(kll_floats_sketch, _KLL_K), singles),
        (f"REQ k={alike}, like bytes", partial(req_floats_sketch, alike, True), singles),
        (f"REQ k={_DEFAULT_REQ_K}, default", partial(req_floats_sketch, _DEFAULT_REQ_K, True), singles),
    ]:
        yield name, held, [_datasketches(make, held) for _ in range(trials)]

    # It draws no coins.
    yield "DDSketch", values, [_ddsketch(values, slots[0].median().guarantee.value_epsilon)]


def compare(traces: dict[str, np.ndarray], trials: int) -> str:
    rng = np.random.default_rng(0)
    streams = traces | {"heavy tail": 1 + rng.pareto(1, _COUNT), "very narrow": rng.normal(1000, 1, _COUNT)}
    rows = [("", "", "bytes", *(f"{kind} p{100 * q:g}" for kind in ("rank", "value") for q in _QUANTILES))]
    for stream, values in streams.items():
        for name, held, runs in _contenders(values, trials):
            ordered = np.sort(held).astype(float)
            by_q = list(zip(_QUANTILES, zip(*[run.answers for run in runs], strict=True), strict=True))
            ranks = [max(rank_error(ordered, q, one) for one in answers) for q, answers in by_q]
            sizes = [max(value_error(true_quantile(ordered, q), one) for one in answers) for q, answers in by_q]
            errors = [f"{100 * error:.3f}%" for error in ranks + sizes]
            rows.append((stream, name, f"{max(run.bytes for run in runs):,}", *errors))
    return f"{table(rows, list(range(2, 9)))}\n\nThe worst of {trials} runs."
