"""Results as a Markdown table, and the speed table as a chart."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

_JSON_ONLY = "floor", "timed"


def _cell(value: Any, precise: bool = False) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_cell(part)}" for key, part in value.items())
    if isinstance(value, list):
        return "–".join(map(_cell, value))
    if isinstance(value, float):
        if precise:
            return f"{value:.6f}"
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def markdown(rows: Sequence[dict[str, Any]]) -> str:
    rows = [{key: row[key] for key in row if key not in _JSON_ONLY} for row in rows]
    cells = [[_cell(value, key.endswith("value")) for key, value in row.items()] for row in rows]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *cells]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def chart(rows: Sequence[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    groups = [(title, list(group)) for title, group in groupby(rows, lambda row: row["timed"])]
    figure = Figure(figsize=(8, 0.6 + 0.4 * len(groups) + 0.26 * len(rows)), layout="constrained")
    heights = [len(group) for _, group in groups]
    axes = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, (title, group) in zip(axes, groups):
        _bars(ax, group)
        ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ticks = [1, 2, 5, 10, 20, 50, 100]
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_xlim(0.7, 1.7 * max(row["range"][1] for row in rows))
    ax.set_xlabel("Times faster than with BoTorch: median and range")
    figure.savefig(path, dpi=110)


def _bars(ax: Any, rows: Sequence[dict[str, Any]]) -> None:
    places = range(len(rows))
    ax.barh(places, [row["ratio"] - 1 for row in rows], left=1, color="tab:blue")
    for place, row in zip(places, rows):
        ax.plot(row["range"], [place] * 2, color="black", linewidth=0.8)
        ax.text(1.06 * row["range"][1], place, _times(row["ratio"]), va="center", fontsize=9)
    ax.set_xscale("log")
    ax.set_yticks(places, [row["workload"] for row in rows], fontsize=9)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.axvline(1, color="gray", linewidth=0.8)
    ax.spines[["top", "right"]].set_visible(False)


def _times(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 9.95 else f"{ratio:.1f}×"
