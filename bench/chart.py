"""Ingestion rates as bars, for docs/performance.md."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from bench.rows import Row


def draw(rows: Sequence[Row], path: Path) -> None:
    bars = {}
    for row in rows:
        if row.work in ("JSON × 1,000", "Binary × 10,000", "On Redis, JSON × 1,000"):
            bars[f"Midstream: {row.work}"] = row.ours
        if row.work == "JSON × 1,000":
            bars[f"{row.peer.replace('`', '')} × 1,000"] = row.theirs
    names = sorted(bars, key=bars.get)
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    colours = ["#2563eb" if name.startswith("Midstream") else "#9ca3af" for name in names]
    axes.bar_label(axes.barh(names, [bars[name] for name in names], color=colours), fmt="%.1f", padding=3)
    axes.set_xlabel("million values a second, on one core")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0.08)
    figure.savefig(path, dpi=110)
