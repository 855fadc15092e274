"""Pictures of a `Report`, drawn with matplotlib.

A round is one batched evaluation of all restarts that are still running.
"""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import read_info
from botorch_dbe.engine.report import Report
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.gp.backend import as_array

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "`botorch_dbe.plots` needs matplotlib. Install the extra `plots`: `botorch_dbe[plots]`."
    ) from error

__all__ = ["plot_batch_sizes", "plot_paths", "plot_values"]

_POINTS_PER_AXIS = 80
_ADDED: Final = "--"


def plot_values(report: Report, *, ax: Axes | None = None) -> Axes:
    """Draw each restart's best value so far, by round. A dot marks where it stopped.

    The restarts that we added to BoTorch's have dashed lines.
    Starts far worse than the others are left outside the view; `ax.autoscale()` shows them.

    Args:
        report: One entry of the list that `record()` yields.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import numpy as np
        >>> from botorch_dbe import minimize_batched, record
        >>> from botorch_dbe.plots import plot_values
        >>> starts = np.array([[1.0, 2.0], [3.0, -1.0]])
        >>> with record() as reports:
        ...     results = minimize_batched(lambda X: ((X**4).sum(axis=1), 4 * X**3), starts)
        >>> ax = plot_values(reports[0])
        >>> len(ax.lines)
        2
    """
    minimized = _checked(report).evaluator == "function"
    ax = _axes(ax, "round", "function value" if minimized else "acquisition value")
    curves = []
    for restart, style in _with_line_styles(report):
        if restart.values is not None and len(restart.values):
            best = _best_so_far(restart, -1.0 if minimized else 1.0)
            ax.plot(np.arange(len(best)) + 1, best, style, marker="o", markevery=[-1], markersize=4)
            curves.append(best[np.isfinite(best)])
    _crop_outliers(ax, [curve for curve in curves if len(curve)])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title("Best value so far, per restart")
    if report.added_restarts:
        added = Line2D([], [], color="gray", linestyle=_ADDED, label="added restart")
        ax.legend(handles=[added], loc="lower right", frameon=False)
    return ax


def _with_line_styles(report: Report) -> list[tuple[RestartResult, str]]:
    usual = [(restart, "-") for restart in report.restarts]
    return usual + [(restart, _ADDED) for restart in report.added_restarts]


def _best_so_far(restart: RestartResult, sign: float) -> np.ndarray:
    """The running best value, where `sign` is 1 for a maximum and -1 for a minimum.

    Values that beat the restart's result are left out: SLSQP meets those at infeasible points.
    """
    values = sign * np.asarray(restart.values)
    beyond = values > sign * restart.value + 1e-6 * (1 + abs(restart.value))
    return sign * np.fmax.accumulate(np.where(np.isfinite(values) & ~beyond, values, np.nan))


def _crop_outliers(ax: Axes, curves: list[np.ndarray]) -> None:
    """Narrow the view if a start deep in a logarithm's tail would flatten every other curve."""
    if not curves:
        return
    starts = [curve[0] for curve in curves]
    kept = np.array([np.median(starts), *(curve[-1] for curve in curves)])
    span = np.ptp(kept)
    if 0 < 4 * span < np.ptp([*kept, *starts]):
        widest = kept.min() - span / 2, kept.max() + span / 2
        low, high = np.clip([min(starts), max(starts)], *widest)
        ax.set_ylim(min(low, kept.min() - span / 10), max(high, kept.max() + span / 10))


def plot_batch_sizes(report: Report, *, ax: Axes | None = None) -> Axes:
    """Draw the number of restarts that are still running, by round.

    Args:
        report: One entry of the list that `record()` yields.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import numpy as np
        >>> from botorch_dbe import minimize_batched, record
        >>> from botorch_dbe.plots import plot_batch_sizes
        >>> starts = np.array([[1.0, 2.0], [3.0, -1.0]])
        >>> with record() as reports:
        ...     results = minimize_batched(lambda X: ((X**4).sum(axis=1), 4 * X**3), starts)
        >>> ax = plot_batch_sizes(reports[0])
        >>> ax.get_ylabel()
        'active restarts'
    """
    sizes = _checked(report).batch_sizes
    ax = _axes(ax, "round", "active restarts")
    ax.stairs(sizes, np.arange(len(sizes) + 1) + 0.5, fill=True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title("Size of the shared batch")
    return ax


def plot_paths(
    report: Report,
    acq_function: Callable[[Tensor], Tensor],
    bounds: Tensor,
    *,
    features: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw the restarts' paths over the acquisition surface.

    A path joins the points at which its restart improved. With more than two features, or q > 1,
    the first point's two `features` vary, and all else stays at the best result. The restarts that
    we added to BoTorch's have dashed lines, and diamonds for their starts.

    Args:
        report: One entry of the list that `record(paths=True)` yields.
        acq_function: The function that was maximized. It maps `b x q x d` points to `b` values.
        bounds: `2 x d` lower and upper bounds, which give the range of the picture.
        features: The indices of the features on the horizontal and the vertical axis.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import optimize_acqf_decoupled, record
        >>> from botorch_dbe.plots import plot_paths
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> with record(paths=True) as reports:
        ...     result = optimize_acqf_decoupled(acqf, bounds, q=1, num_restarts=4, raw_samples=64)
        >>> ax = plot_paths(reports[0], acqf, bounds)
        >>> len(ax.lines) == 4 + len(reports[0].added_restarts)
        True
    """
    styled = _with_line_styles(_checked(report))
    line_styles = {r: style for r, style in styled if r.path is not None and len(r.path)}
    restarts = list(line_styles)
    if not restarts or restarts[0].x.ndim != 2:
        raise ValueError(
            "`report` has no paths of an acquisition function. Optimize one inside "
            "`record(paths=True)`."
        )
    best = max(restarts, key=lambda r: np.nan_to_num(r.value, nan=-np.inf)).x
    d = best.shape[-1]
    columns = list(features)
    if len(columns) != 2 or columns[0] == columns[1] or not all(0 <= j < d for j in columns):
        raise ValueError(f"`features` is {features}. Pass two different indices below {d}.")
    box = as_array(bounds)
    if box.shape != (2, d) or not np.isfinite(box[:, columns]).all():
        raise ValueError(f"`bounds` has no finite range to draw. Pass a finite `2 x {d}` tensor.")

    ax = _axes(ax, *(f"$x_{{{j}}}$" for j in columns))
    _draw_surface(ax, acq_function, bounds, best, columns)
    for restart in restarts:
        so_far = np.fmax(_best_so_far(restart, 1.0), -np.inf)
        improves = np.append(True, so_far[1:] > so_far[:-1])
        path = np.concatenate([np.asarray(restart.path)[improves], restart.x[None]])
        ax.plot(*path[:, 0, columns].T, line_styles[restart], color="white", linewidth=1.2)
    starts = np.array([np.asarray(restart.path)[0, 0, columns] for restart in restarts])
    ends = np.array([restart.x[0, columns] for restart in restarts])
    style: dict[str, Any] = {"edgecolors": "black", "zorder": 3, "clip_on": False}
    added = np.array([line_styles[restart] == _ADDED for restart in restarts])
    ax.scatter(starts[~added, 0], starts[~added, 1], s=20, c="white", label="start", **style)
    if added.any():
        x, y = starts[added].T
        ax.scatter(x, y, s=25, c="tab:cyan", marker="D", label="added start", **style)
    ax.scatter(ends[:, 0], ends[:, 1], s=35, c="tab:red", label="end", **style)
    x, y = best[0, columns]
    ax.scatter(x, y, s=170, c="gold", marker="*", label="best", **style)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=4,
        frameon=False,
        columnspacing=0.6,
        handletextpad=0.1,
    )
    return ax


def _draw_surface(ax: Axes, acqf: Any, bounds: Tensor, at: np.ndarray, columns: list[int]) -> None:
    """Draw contours of `acqf` over two `columns` of the first point of the `q x d` batch `at`."""
    lower, upper = as_array(bounds)[:, columns]
    grid = np.meshgrid(*np.linspace(lower, upper, _POINTS_PER_AXIS).T)
    X = np.repeat(at[None], _POINTS_PER_AXIS**2, axis=0)
    X[:, 0, columns] = np.stack(grid, -1).reshape(-1, 2)
    info = read_info(acqf, X.shape[-1], bounds.dtype, bounds.device)
    values = Chunked(Autograd(acqf, info.dtype, info.points_device), 256).values(X)
    # Logarithmic functions plunge near the data: bands of equal area keep the peaks visible.
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0, 1, 21)))
    if len(levels) < 2:
        levels = levels + np.array([-0.5, 0.5])
    colors = pyplot.get_cmap("viridis")(np.linspace(0, 1, len(levels) - 1))
    filled = ax.contourf(
        *grid, values.reshape(_POINTS_PER_AXIS, _POINTS_PER_AXIS), levels=levels, colors=colors
    )
    ax.figure.colorbar(filled, ax=ax, label="acquisition value", format="%.3g")


def _checked(report: Any) -> Report:
    if not isinstance(report, Report) or not report.batch_sizes:
        raise ValueError(
            "`report` has no rounds to draw. Pass one entry of the list that `record()` yields, "
            "from an optimization by this package."
        )
    return report


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
