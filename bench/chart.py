"""The fleet's costs as bars, for docs/performance.md."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from bench.rows import Row


def draw(rows: Sequence[Row], path: Path) -> None:
    """A panel for each piece of the fleet's work that has a target."""
    works = list(dict.fromkeys(row.work for row in rows if row.work.startswith("Fleet") and row.target))
    if not works:
        raise SystemExit("there is nothing to draw: the chart shows the fleet's rows that have a target")
    panels = [[row for row in rows if row.work == work] for work in works]
    heights = [1 + len(panel) for panel in panels]
    figure = Figure(figsize=(8, 0.4 + 0.24 * sum(heights) + 0.35 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for axes, panel in zip(grid[:, 0], panels, strict=True):
        bars = {"Midstream": panel[0].ours} | {row.peer.replace("`", ""): row.theirs for row in panel}
        names = sorted(bars, key=bars.get, reverse=True)
        colours = ["#2563eb" if name == "Midstream" else "#9ca3af" for name in names]
        drawn = axes.barh(names, [bars[name] for name in names], color=colours)
        axes.bar_label(drawn, fmt=lambda cost: f"{cost:,.0f}" if cost >= 100 else f"{cost:.3g}", padding=3)
        axes.set_title(f"{panel[0].work.replace('`', '')} ({panel[0].unit})", loc="left", fontsize=10)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.set_xticks([])
        axes.margins(x=0.08)
    figure.supxlabel("Processor time: shorter is better", fontsize=10)
    figure.savefig(path, dpi=110)
