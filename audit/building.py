"""The ways in which a stream becomes the sketches that answer for it together."""

from itertools import pairwise

import numpy as np

from audit.cases import Case
from midstream.sketches import from_bytes
from midstream.sketches.registry import ALGORITHMS, AnySketch

# Enough that the variance of any one is a small share of their sum.
_MANY_PARTS = 20


def build(case: Case, rng: np.random.Generator, *columns: np.ndarray) -> list[AnySketch]:
    """`columns` are the values and any weights. A counter has neither."""

    def fed(start: int, end: int, batches: int) -> AnySketch:
        sketch = ALGORITHMS[case.name](rng=rng, **dict(case.options))
        for first, last in _cut_anywhere(start, end, batches, rng):
            if columns:
                sketch.update(*(column[first:last] for column in columns))
            else:
                sketch.add(last - first)
        return sketch

    def stored(sketch: AnySketch) -> AnySketch:
        return from_bytes(sketch.to_bytes(), rng=rng)

    def closed(sketch: AnySketch) -> AnySketch:
        sketch._close()
        return stored(sketch)

    def merged(parts: list[AnySketch]) -> list[AnySketch]:
        whole = fed(0, 0, 1)
        for part in parts:
            whole = stored(whole)
            whole.merge(part)
        return [whole]

    size = case.size
    match case.way:
        case "one batch":
            return [fed(0, size, 1)]
        case "many batches" | "weighted":
            return [fed(0, size, 25 if columns else 10)]
        case "merged":
            return merged([fed(*span, 1) for span in _cut_anywhere(0, size, 4, rng)])
        case "unequal union":
            return [fed(*span, 3) for span in pairwise([0, 0, 1, size // 100 + 1, size // 10 + 1, size // 3 + 1, size])]
        case "wide union":
            return [fed(*span, 1) for span in _cut_alike(size, rng)]
        case "closed":
            return [closed(fed(0, size, 10))]
        case "written after closing":
            slot, late = closed(fed(0, size // 3, 3)), columns[0][size // 3 :]
            for batch in np.array_split(late, 4):
                slot.update(batch)
                slot = closed(slot)
            return [slot]
        case "closed union":
            *ended, current = (fed(*span, 1) for span in _cut_alike(size, rng))
            return [*map(closed, ended), current]
        case "young lifetime":  # Too small to compact again, so all its error comes from the slots.
            return merged([closed(fed(*span, 3)) for span in pairwise([0, size // 4, size])])
        case "lifetime":
            return merged([closed(fed(*span, 1)) for span in _cut_alike(size, rng)])
    raise ValueError(f"no way is called {case.way}")


def _cut_anywhere(start: int, end: int, pieces: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    return list(pairwise([start, *sorted(rng.integers(start, end + 1, pieces - 1).tolist()), end]))


def _cut_alike(size: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Into many parts, none more than twice as long as another."""
    ends = rng.uniform(1, 2, _MANY_PARTS).cumsum()
    return list(pairwise([0, *(ends[:-1] / ends[-1] * size).astype(np.int64).tolist(), size]))
