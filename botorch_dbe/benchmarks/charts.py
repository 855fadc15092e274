"""Pictures of the speed table and of the BBOB sweep."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

Rows = Sequence[dict[str, Any]]
_COMPARED = {"fused-sequential": "Sequential", "fused-c-be": "Coupled", "fused": "Decoupled"}
_DRAWN = "median iterations", "total s"
# The table of Irie, Watanabe and Onishi, by function and dimension. It has the two measures above,
# each for those three methods.
PUBLISHED = {
    ("centred-sphere", 5): ((7.0, 7.5, 7.0), (196.9, 121.8, 128.2)),
    ("centred-sphere", 10): ((13.0, 26.0, 12.8), (213.6, 146.8, 141.6)),
    ("centred-sphere", 20): ((15.5, 48.8, 15.0), (225.4, 173.1, 147.4)),
    ("centred-sphere", 40): ((21.2, 75.2, 22.0), (291.4, 220.9, 190.2)),
    ("attractive-sector", 5): ((12.0, 37.0, 12.5), (127.8, 72.2, 72.5)),
    ("attractive-sector", 10): ((17.4, 57.0, 17.0), (195.8, 134.9, 121.9)),
    ("attractive-sector", 20): ((6.2, 104.0, 9.5), (203.8, 183.2, 151.6)),
    ("attractive-sector", 40): ((3.0, 102.2, 3.5), (130.5, 139.5, 108.1)),
    ("step-ellipsoidal", 5): ((12.5, 37.0, 12.5), (115.5, 70.6, 69.4)),
    ("step-ellipsoidal", 10): ((18.5, 75.0, 18.2), (126.5, 89.2, 77.4)),
    ("step-ellipsoidal", 20): ((14.1, 76.0, 14.8), (118.1, 95.2, 81.1)),
    ("step-ellipsoidal", 40): ((23.0, 122.5, 23.0), (293.9, 231.9, 184.6)),
    ("rastrigin", 5): ((11.0, 35.0, 11.0), (92.7, 62.0, 59.2)),
    ("rastrigin", 10): ((14.8, 54.2, 15.0), (96.5, 73.7, 67.3)),
    ("rastrigin", 20): ((21.5, 68.8, 20.0), (129.4, 95.4, 86.4)),
    ("rastrigin", 40): ((26.5, 87.0, 25.8), (169.2, 120.6, 108.2)),
}


def waits(rows: Rows, path: Path) -> None:
    """The seconds with BoTorch and with us, for each row of the speed table."""
    from matplotlib.figure import Figure

    groups = [(title, list(group)) for title, group in groupby(rows, lambda row: row["timed"])]
    figure = Figure(figsize=(9, 0.9 + 0.4 * len(groups) + 0.27 * len(rows)), layout="constrained")
    heights = [len(group) for _, group in groups]
    axes = figure.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, (title, group) in zip(axes, groups):
        _before_and_after(ax, group)
        ax.set_title(title, loc="left", fontsize=10, fontweight="bold")
    ticks = {0.01: "0.01 s", 0.1: "0.1 s", 1: "1 s", 10: "10 s", 60: "1 min"}
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xticks([], minor=True)
    times = [row[side] / 1e3 for row in rows for side in ("our ms", "BoTorch ms")]
    ax.set_xlim(min(times) / 6, max(times) * 3.5)
    ax.set_xlabel("Median wait, on a logarithmic scale")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    figure.savefig(path, dpi=110, bbox_inches="tight", pad_inches=0.2)


def _before_and_after(ax: Any, rows: Rows) -> None:
    places = range(len(rows))
    before, after = ([row[side] / 1e3 for row in rows] for side in ("BoTorch ms", "our ms"))
    ax.hlines(places, after, before, color="lightgray", linewidth=3)
    ax.plot(after, places, "o", color="tab:blue", label="botorch_dbe")
    ax.plot(before, places, "o", color="dimgray", label="BoTorch")
    for place, old, new in zip(places, before, after):
        ax.text(old * 1.2, place, _seconds(old), va="center", color="dimgray", fontsize=9)
        ax.text(new / 1.2, place, _seconds(new), va="center", ha="right", fontsize=9, weight="bold")
    ax.set_xscale("log")
    ax.set_yticks(places, [row["workload"].replace("`", "") for row in rows], fontsize=9)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.spines[["top", "right"]].set_visible(False)


def _seconds(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds >= 9.95 else f"{seconds:#.2g} s"


def paper(rows: Rows, path: Path) -> None:
    """Iterations and seconds by dimension, with a column for each function."""
    from matplotlib.figure import Figure

    functions = [(name, list(group)) for name, group in groupby(rows, lambda row: row["function"])]
    figure = Figure(figsize=(1.5 + 2.2 * len(functions), 5.6), layout="constrained")
    axes = figure.subplots(2, len(functions), sharex=True, sharey="row", squeeze=False)
    for column, (function, group) in zip(axes.T, functions):
        column[0].set_title(function.replace("-", " ").title())
        column[1].set_xlabel("D")
        for measure, ax in zip(_DRAWN, column):
            _by_dimension(ax, function, group, measure)
    axes[0, 0].set_ylabel("Iterations of a restart")
    axes[1, 0].set_ylabel("Seconds for the whole run")
    axes[0, 0].plot([], "x", color="black", label="Published")
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def _by_dimension(ax: Any, function: str, rows: Rows, measure: str) -> None:
    dims = sorted({row["D"] for row in rows})
    for i, method in enumerate(dict.fromkeys(row["method"] for row in rows)):
        # BoTorch's optimizers tell only the mean of the iterations, and Optuna's not even that.
        found = {r["D"]: r[measure] or r["iterations"] for r in rows if r["method"] == method}
        is_underneath = method == "fused-sequential"  # Its iterations are the decoupled ones.
        style = {"color": f"C{i}", "linewidth": 4 if is_underneath else 1.5}
        ax.plot(dims, [found[d] for d in dims], ".-", label=_COMPARED.get(method, method), **style)
        for d in dims:
            if (function, d) in PUBLISHED and method in _COMPARED:
                figures = PUBLISHED[function, d][_DRAWN.index(measure)]
                ax.plot(d, figures[list(_COMPARED).index(method)], "x", color=f"C{i}")
    ax.set(xscale="log", yscale="log")
    ax.set_xticks(dims, map(str, dims))
    ax.set_xticks([], minor=True)
    ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.tick_params(which="minor", labelleft=False)
    ax.spines[["top", "right"]].set_visible(False)


def regrets(rows: Rows, path: Path) -> None:
    """The median regret and its quartiles against evaluations, for each problem of whole runs."""
    import numpy as np
    from matplotlib.figure import Figure

    rows = [row for row in rows if row["regrets"]]
    columns = min(len(rows), 5)
    lines = -(-len(rows) // columns)
    figure = Figure(figsize=(0.8 + 2.0 * columns, 0.9 + 1.6 * lines), layout="constrained")
    axes = figure.subplots(lines, columns, squeeze=False).ravel()
    for ax, row in zip(axes, rows):
        for (method, curves), color in zip(row["regrets"].items(), ("tab:blue", "dimgray")):
            low, high = np.quantile(curves, [0.25, 0.75], axis=0, method="nearest")
            middle = np.median(curves, axis=0)
            ax.fill_between(range(len(middle)), low, high, color=color, alpha=0.2, linewidth=0)
            ax.plot(middle, color=color, label=method)
        ax.set_title(row["problem"], fontsize=9)
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
        low, high = ax.get_ylim()
        if high < 30 * low:
            ax.set_yticks([float(f"{y:.2g}") for y in np.geomspace(low, high, 7)[1::2]])
        ax.tick_params(labelsize=8)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[len(rows) :]:
        ax.remove()
    figure.supxlabel("Evaluations after the initial ones", fontsize=10)
    figure.supylabel("Regret: the median and the quartiles over seeds", fontsize=10)
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
