"""The second stage: local search from every start, all in one active set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import run
from botorch_dbe.engine.report import is_recording
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.settings import GRADIENT_FREE, SLSQP, UNBOUNDED, SolverSettings
from botorch_dbe.errors import UnboundedMethodError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Restarts, SearchResult
from botorch_dbe.pipeline.search.row_dependence import (
    EvaluateRestarts,
    depends_on_row,
    in_own_rows,
    samples_by_index,
)
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.nonlinear import RoundOfConstraints
from botorch_dbe.space.variables import StackedVariables, Variables, make_variables

_PROBED_STARTS = 4


def search(
    call: Arguments, evaluation: Evaluation, starts: Restarts, deadline: Deadline
) -> SearchResult:
    options = call.options
    with muted():
        evaluator = evaluation.evaluator(starts.X)
        untimed = Chunked(evaluator, options.batch_limit)  # A deadline would change the batches.
        by_values = not options.with_grad or options.solver.method in GRADIENT_FREE
        doubtful = by_values or samples_by_index(evaluation.acqf)
        if doubtful and depends_on_row(untimed, starts.X[:_PROBED_STARTS], evaluation.dtype):
            return search_with(in_own_rows(untimed, starts.X), call, evaluation, starts, deadline)
        chunked = Chunked(evaluator, options.batch_limit, deadline)
        return search_with(
            lambda _, X, gradient: chunked(X, gradient), call, evaluation, starts, deadline
        )


def search_with(
    function: EvaluateRestarts,
    call: Arguments,
    evaluation: Evaluation,
    starts: Restarts,
    deadline: Deadline,
) -> SearchResult:
    options = call.options
    each = _variables(call, evaluation, starts)
    settings = _settings(call, each, evaluation.dtype)
    stacked = StackedVariables(each)

    def with_gradients(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = function(active, stacked.points(active, z), True)
        return -values, -stacked.slopes(active, gradients)

    def without_gradients(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -function(active, stacked.points(active, z), False)[0], np.zeros(z.shape)

    def by_differences(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (k, width), steps = z.shape, np.ones(z.shape)
        for row, i in enumerate(active):
            n = len(each[i].scale)
            steps[row, :n] = each[i].steps(z[row, :n], evaluation.dtype, options.eps)
        moved = z[:, None] + np.eye(width + 1, width, -1) * steps[:, None]
        rows = np.repeat(active, width + 1).tolist()
        X = stacked.points(rows, moved.reshape(k * (width + 1), width))
        values = -function(rows, X, False)[0].reshape(k, width + 1)
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / steps

    evaluate = with_gradients if options.with_grad else by_differences
    if settings.method in GRADIENT_FREE or not any(len(variables.scale) for variables in each):
        evaluate = without_gradients
    round_ = RoundOfConstraints(call.domain.nonlinear)

    def with_constraints(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        round_.prepare(stacked.points(active, z))
        return evaluate(active, z)

    if call.domain.nonlinear:
        round_.prepare(np.concatenate([v.points(v.start(X)[None]) for v, X in zip(each, starts.X)]))
    problems = [v.problem(X, options.callback, round_=round_) for v, X in zip(each, starts.X)]
    results, batch_sizes = run(
        with_constraints if call.domain.nonlinear else evaluate, problems, settings, deadline
    )

    X, values = starts.X.copy(), starts.values.copy()
    for i, (variables, result) in enumerate(zip(each, results)):
        if np.isfinite(result.value):  # Otherwise the start, whose value may be known, stands.
            X[i], values[i] = variables.points(result.x[None])[0], -result.value
    reported = list(map(_reported, results, each, X, values)) if is_recording() else []
    reasons = [result.stop_reason for result in results]
    return SearchResult(Restarts(X, values, starts.levels), reasons, reported, batch_sizes)


def _variables(call: Arguments, evaluation: Evaluation, starts: Restarts) -> list[Variables]:
    scaling, q = call.options.scaling, starts.X.shape[1]
    lengthscales = evaluation.lengthscales(starts.X) if scaling == "lengthscale" else None
    each = {
        level: make_variables(level.region(q), scaling, lengthscales)
        for level in dict.fromkeys(starts.levels)
    }
    return [each[level] for level in starts.levels]


def _settings(call: Arguments, each: list[Variables], dtype: torch.dtype) -> SolverSettings:
    settings = call.options.solver
    if settings.method in UNBOUNDED and any(np.isfinite(variables.box).any() for variables in each):
        raise UnboundedMethodError(
            f"`options['method']` is {settings.method!r}, which cannot keep to `bounds`. Leave it "
            "out to get L-BFGS-B."
        )
    untouched = all(call.options.given.get(name) is None for name in ("ftol", "tol"))
    if settings.method == SLSQP and untouched and dtype == torch.float64:
        # BoTorch's 1e-6 is for the sum over its restarts, and so is tighter for each of them.
        return replace(settings, options=settings.options | {"ftol": 1e-8})
    if call.options.scaling != "lengthscale" or "gtol" not in settings.options:
        return settings
    # A short lengthscale shrinks its gradient. The tolerance follows, so as to be no looser.
    factor = min((variables.scale / variables.region.width).min(initial=1.0) for variables in each)
    return replace(settings, options=settings.options | {"gtol": factor * settings.options["gtol"]})


def _reported(
    result: RestartResult, variables: Variables, X: np.ndarray, value: float
) -> RestartResult:
    return replace(
        result,
        x=X.copy(),
        value=float(value),
        values=None if result.values is None else -result.values,
        path=None if result.path is None else variables.points(result.path),
    )
