"""Error against bytes, for docs/algorithms.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from audit.cases import NARROW, ORDERS
from midstream.sketches.registry import ALGORITHMS

_COUNT = 1_000_000
_TRIALS = 20
_SETTINGS = {
    "kll": [{"epsilon": epsilon} for epsilon in (0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001)],
    "sample": [{"epsilon": epsilon} for epsilon in (0.1, 0.05, 0.02, 0.01, 0.005)],
    "log-histogram": [{"epsilon": epsilon} for epsilon in (0.1, 0.03, 0.01, 0.003, 0.001)],
    "remedian": [{"base": base} for base in (3, 5, 11, 31, 101)],
    "munro-paterson": [{"expected_count": count} for count in (10**2, 10**3, 10**4, 10**6)],
}
_FLOOR = 1e-5


def _measure(name: str, options: dict[str, float], streams: list[np.ndarray]) -> tuple[float, float, float]:
    """Bytes, the worst rank error of the median, and the largest rank error stated."""
    rows = []
    for seed, values in enumerate(streams):
        sketch = ALGORITHMS[name](rng=np.random.default_rng(seed), **options)
        for batch in np.split(values, 200):
            sketch.update(batch)
        answer = sketch.median()
        below, at_or_below = np.count_nonzero(values < answer.value), np.count_nonzero(values <= answer.value)
        error = max(0, below / _COUNT - 0.5, 0.5 - at_or_below / _COUNT)
        rows.append((len(sketch.to_bytes()), error, answer.guarantee.epsilon))
    return tuple(np.maximum(np.max(rows, axis=0), _FLOOR))


def draw(path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    rng = np.random.default_rng(0)
    titles = {"shuffled": "In random order", "drifting": "With a drifting median", NARROW: "All in one bucket"}
    for axes, (order, title) in zip(figure.subplots(1, len(titles), sharey=True), titles.items(), strict=True):
        streams = [ORDERS[order](rng, _COUNT) for _ in range(_TRIALS)]
        for name, settings in _SETTINGS.items():
            size, error, stated = np.transpose([_measure(name, options, streams) for options in settings])
            (line,) = axes.loglog(size, error, "o-", markersize=4, label=name)
            if name in ("kll", "sample", "remedian"):
                axes.loglog(size, stated, ":", color=line.get_color())
        axes.set(title=title, xlabel="serialised bytes")
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel(f"median's rank error, worst of {_TRIALS} runs")
    figure.axes[0].plot([], [], ":", color="grey", label="stated ε, at δ = 0.01")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)
