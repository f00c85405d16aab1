"""The table of methods, and the one function that runs any of them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from midstream.selection import approximate, sentinels
from midstream.selection.arrays import as_floats, blocks, exactly
from midstream.selection.exact import select
from midstream.selection.passes import DEFAULT_MEMORY, median_in_passes
from midstream.sketches.answers import Estimate, nearest_rank
from midstream.sketches.batch import Floats


class UnsupportedOption(ValueError):
    """The method has no use for an option that another has."""


def _quickselect(values: Floats, rng: np.random.Generator) -> Estimate:
    return exactly(select(values, nearest_rank(0.5, len(values)), rng=rng))


def _median_of_medians(values: Floats, rng: np.random.Generator) -> Estimate:
    return exactly(select(values, nearest_rank(0.5, len(values)), "median-of-medians"))


def _munro_paterson(values: Floats, rng: np.random.Generator, *, memory: int = DEFAULT_MEMORY) -> Estimate:
    return median_in_passes(lambda: blocks(values), memory=memory, rng=rng)


# A method's options are its keyword-only arguments.
METHODS: dict[str, Callable[..., Estimate]] = {
    "sentinel": sentinels.sentinel,
    "monte-carlo": sentinels.monte_carlo,
    "quickselect": _quickselect,
    "median-of-medians": _median_of_medians,
    "munro-paterson": _munro_paterson,
    "sample": approximate.sample,
    "remedian": approximate.remedian,
}

_OPTIONS = {name: inspect.getfullargspec(method).kwonlyargs for name, method in METHODS.items()}


def median(
    values: ArrayLike,
    method: str = "sentinel",
    *,
    epsilon: float | None = None,
    delta: float | None = None,
    size: int | None = None,
    base: int | None = None,
    threshold: int | None = None,
    memory: int | None = None,
    overwrite: bool = False,
    rng: np.random.Generator | None = None,
) -> Estimate:
    """The median of finite `values`, by nearest rank: that of 1, 2, 3, 4 is 2.

    `sentinel`, `quickselect`, `median-of-medians` and `munro-paterson` (with `memory`) are exact.
    `monte-carlo` states its real error. `sample` takes `epsilon` or `size`, and `delta`. `remedian` takes
    `base`, `threshold` and `delta`, and assumes random order. `values` is reordered only with `overwrite`.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}")
    given = {"epsilon": epsilon, "delta": delta, "size": size, "base": base, "threshold": threshold, "memory": memory}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    # A method that cannot fail meets every δ.
    if "delta" not in _OPTIONS[method]:
        options.pop("delta", None)
    for name in options.keys() - _OPTIONS[method]:
        takers = [other for other in METHODS if name in _OPTIONS[other]]
        raise UnsupportedOption(f"{name} is not an option of {method}, but of {' and '.join(takers)}")
    if "overwrite" in _OPTIONS[method]:
        options["overwrite"] = overwrite
    array = as_floats(values)
    if not len(array):
        return exactly(None)
    return METHODS[method](array, np.random.default_rng() if rng is None else rng, **options)
