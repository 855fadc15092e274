"""The second stage: local search from every start, all in one active set."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import run
from botorch_dbe.engine.report import is_recording
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.engine.settings import GRADIENT_FREE, SLSQP, UNBOUNDED, SolverSettings
from botorch_dbe.errors import UnboundedMethodError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.pipeline.acquisition import Acquisition
from botorch_dbe.pipeline.job import Job
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.problem.chart import Atlas, Chart, make_chart
from botorch_dbe.runtime.quiet import muted

# (each point's restart, `k x q x d` points, whether gradients are wanted) -> values and gradients.
Function = Callable[[Sequence[int], np.ndarray, bool], tuple[np.ndarray, Any]]


@dataclass(frozen=True)
class Search:
    """`results`, in the caller's units and sign, are filled in only inside `record()`."""

    ends: Restarts
    reasons: list[StopReason]
    results: list[RestartResult]
    batch_sizes: list[int]

    @property
    def thin(self) -> bool:
        """Whether abnormal ends have left fewer than two restarts to choose from."""
        return sum(reason.normal for reason in self.reasons) < min(2, len(self.reasons))

    def failures(self) -> str | None:
        """The stop reasons, if none is normal."""
        if any(reason.normal for reason in self.reasons):
            return None
        return ", ".join(f"{n} x {reason.value}" for reason, n in Counter(self.reasons).items())


def search(job: Job, acquisition: Acquisition, starts: Restarts, deadline: Deadline) -> Search:
    with muted():
        chunked = Chunked(acquisition.evaluator(starts.X), job.options.batch_limit, deadline)
        return search_with(
            lambda _, X, gradient: chunked(X, gradient), job, acquisition, starts, deadline
        )


def search_with(
    function: Function, job: Job, acquisition: Acquisition, starts: Restarts, deadline: Deadline
) -> Search:
    options = job.options
    charts = _charts(job, acquisition, starts)
    settings = _settings(job, charts, acquisition.dtype)
    atlas = Atlas(charts)

    def with_gradients(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = function(active, atlas.points(active, z), True)
        return -values, -atlas.slopes(active, gradients)

    def without_gradients(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -function(active, atlas.points(active, z), False)[0], np.zeros(z.shape)

    def by_differences(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (k, width), steps = z.shape, np.ones(z.shape)
        for row, i in enumerate(active):
            n = len(charts[i].scale)
            steps[row, :n] = charts[i].steps(z[row, :n], acquisition.dtype, options.eps)
        moved = z[:, None] + np.eye(width + 1, width, -1) * steps[:, None]
        rows = np.repeat(active, width + 1).tolist()
        X = atlas.points(rows, moved.reshape(k * (width + 1), width))
        values = -function(rows, X, False)[0].reshape(k, width + 1)
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / steps

    evaluate = with_gradients if options.with_grad else by_differences
    if settings.method in GRADIENT_FREE or not any(len(chart.scale) for chart in charts):
        evaluate = without_gradients
    problems = [chart.problem(X, options.callback) for chart, X in zip(charts, starts.X)]
    results, batch_sizes = run(evaluate, problems, settings, deadline)

    X, values = starts.X.copy(), starts.values.copy()
    for i, (chart, result) in enumerate(zip(charts, results)):
        if np.isfinite(result.value):  # Otherwise the start, whose value may be known, stands.
            X[i], values[i] = chart.points(result.x[None])[0], -result.value
    reported = list(map(_reported, results, charts, X, values)) if is_recording() else []
    reasons = [result.stop_reason for result in results]
    return Search(Restarts(X, values, starts.levels), reasons, reported, batch_sizes)


def _charts(job: Job, acquisition: Acquisition, starts: Restarts) -> list[Chart]:
    scaling, (_, q, d) = job.options.scaling, starts.X.shape
    lengthscales = acquisition.lengthscales(d) if scaling == "lengthscale" else None
    charts = {
        level: make_chart(level.region(q), scaling, lengthscales)
        for level in dict.fromkeys(starts.levels)
    }
    return [charts[level] for level in starts.levels]


def _settings(job: Job, charts: list[Chart], dtype: torch.dtype) -> SolverSettings:
    settings = job.options.solver
    if settings.method in UNBOUNDED and any(np.isfinite(chart.box).any() for chart in charts):
        raise UnboundedMethodError(
            f"`options['method']` is {settings.method!r}, which cannot keep to `bounds`. Leave it "
            "out to get L-BFGS-B."
        )
    untouched = all(job.options.given.get(name) is None for name in ("ftol", "tol"))
    if settings.method == SLSQP and untouched and dtype == torch.float64:
        # BoTorch's 1e-6 is for the sum over its restarts, and so is tighter for each of them.
        return replace(settings, options=settings.options | {"ftol": 1e-8})
    if job.options.scaling != "lengthscale" or "gtol" not in settings.options:
        return settings
    # A short lengthscale shrinks its gradient. The tolerance follows, so as to be no looser.
    factor = min((chart.scale / chart.region.width).min(initial=1.0) for chart in charts)
    return replace(settings, options=settings.options | {"gtol": factor * settings.options["gtol"]})


def _reported(result: RestartResult, chart: Chart, X: np.ndarray, value: float) -> RestartResult:
    return replace(
        result,
        x=X.copy(),
        value=float(value),
        values=None if result.values is None else -result.values,
        path=None if result.path is None else chart.points(result.path),
    )
