"""Optimizes the continuous features from every start.

Each restart has a solver of its own, and the points that the solvers ask for are evaluated in one
batch. This module translates between the two sides: the acquisition function is maximized over `q x
d` points X, and a solver minimizes over a vector z of scaled, free variables.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import run
from botorch_dbe.engine.report import is_recording
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.settings import GRADIENT_FREE, SLSQP, UNBOUNDED, SolverSettings
from botorch_dbe.errors import UnboundedMethodError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.evaluators.own_rows import (
    EvaluateRestarts,
    depends_on_row,
    in_own_rows,
    samples_by_index,
)
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points, SearchResult
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.nonlinear import Linearized
from botorch_dbe.space.variables import StackedVariables, Variables, make_variables

_PROBED_STARTS = 4
_GROUP_SIZE = 128  # Restarts, after which a group takes no further level.


def search(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    """Maximizes the acquisition function from each of the `starts`."""
    options = call.options
    with muted():
        evaluator = evaluation.evaluator(starts.X)
        untimed = Chunked(evaluator, options.batch_limit)  # A deadline would change the batches.
        by_values = not options.with_grad or options.solver.method in GRADIENT_FREE
        may_depend_on_row = by_values or samples_by_index(evaluation.acqf)
        probed = starts.X[:_PROBED_STARTS]
        if may_depend_on_row and depends_on_row(untimed, probed, evaluation.info.dtype):
            return search_with(in_own_rows(untimed, starts.X), call, evaluation, starts, deadline)
        chunked = Chunked(evaluator, options.batch_limit, deadline)

        def in_any_row(rows: Sequence[int], X: np.ndarray, grad: bool) -> tuple[np.ndarray, Any]:
            return chunked(X, grad, optional=starts.added.take(rows))

        return search_with(in_any_row, call, evaluation, starts, deadline)


def search_by_level(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    """Searches groups of levels in turn, best first, and leaves out those that time does not allow.

    One round of thousands of restarts can take longer than the limit, and improve none by much.
    """
    found: list[SearchResult] = []
    for rows in _groups(starts):
        if found and deadline.passed:
            break
        found.append(search(call, evaluation, starts.take(rows), deadline))
    return SearchResult.concatenate(found)


def _groups(starts: Points) -> list[list[int]]:
    """The rows of `starts` in groups of whole levels, ordered by the value of their best start."""
    rows: dict[FixedFeatures, list[int]] = defaultdict(list)
    for i, level in enumerate(starts.levels):
        rows[level].append(i)
    values = np.nan_to_num(starts.values, nan=-np.inf)
    groups: list[list[int]] = [[]]
    for level_rows in sorted(rows.values(), key=lambda level_rows: -values[level_rows].max()):
        if len(groups[-1]) >= _GROUP_SIZE:
            groups.append([])
        groups[-1] += level_rows
    return list(map(sorted, groups))


def search_with(
    function: EvaluateRestarts,
    call: Arguments,
    evaluation: Evaluation,
    starts: Points,
    deadline: Deadline,
    variables: Variables | None = None,
) -> SearchResult:
    """Maximizes `function`, which is also told the restart that each point belongs to.

    Without `variables` for all restarts, `options["scaling"]` decides them.
    """
    options = call.options
    each = [variables] * len(starts.X) if variables else _variables(call, evaluation, starts)
    settings = _settings(call, each, evaluation.info.dtype)
    stacked = StackedVariables(each)

    def with_gradients(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = function(active, stacked.points(active, z), True)
        return -values, -stacked.gradients(active, gradients)

    def without_gradients(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, _ = function(active, stacked.points(active, z), False)
        return -values, np.zeros(z.shape)

    def by_differences(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Forward differences: df/dz_j = (f(z + h_j e_j) - f(z)) / h_j.
        k, width = z.shape
        steps = np.ones(z.shape)
        for row, i in enumerate(active):
            n = len(each[i].scale)
            steps[row, :n] = each[i].steps(z[row, :n], evaluation.info.dtype, options.eps)
        # `k x (width + 1) x width`: z itself, and then z with a step in each variable.
        moved = z[:, None] + np.eye(width + 1, width, -1) * steps[:, None]
        rows = np.repeat(active, width + 1).tolist()
        X = stacked.points(rows, moved.reshape(k * (width + 1), width))
        values = -function(rows, X, False)[0].reshape(k, width + 1)
        with np.errstate(invalid="ignore"):
            return values[:, 0], (values[:, 1:] - values[:, :1]) / steps

    evaluate = with_gradients if options.with_grad else by_differences
    if settings.method in GRADIENT_FREE or not any(len(one.scale) for one in each):
        evaluate = without_gradients
    # Each solver asks for the constraints at its own point, after the round has evaluated it.
    nonlinear, known = call.domain.nonlinear, Linearized()

    def with_constraints(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known.clear()
        known.update(nonlinear.linearized(stacked.points(active, z)))
        return evaluate(active, z)

    if nonlinear:
        first_points = [v.points(v.start(X)[None]) for v, X in zip(each, starts.X)]
        known.update(nonlinear.linearized(np.concatenate(first_points)))
    problems = [v.problem(X, options.callback, known=known) for v, X in zip(each, starts.X)]
    objective = with_constraints if nonlinear else evaluate
    solve = evaluation.solver.run if options.rescales else run
    results, batch_sizes = solve(objective, problems, settings, deadline)

    z = np.zeros((len(results), max(len(result.x) for result in results)))
    for row, result in zip(z, results):
        row[: len(result.x)] = result.x
    values = -np.array([result.value for result in results])
    found = np.isfinite(values)  # Elsewhere the start, whose value may be known, stands.
    X = np.where(found[:, None, None], stacked.points(range(len(z)), z), starts.X)
    values = np.where(found, values, starts.values)
    reported = list(map(_reported, results, each, X, values)) if is_recording() else []
    reasons = [result.stop_reason for result in results]
    return SearchResult(replace(starts, X=X, values=values), reasons, reported, batch_sizes)


def _variables(call: Arguments, evaluation: Evaluation, starts: Points) -> list[Variables]:
    """The solver's variables for each restart. Restarts of one level share them."""
    scaling, q = call.options.scaling, starts.X.shape[1]
    lengthscales = evaluation.lengthscales(starts.X) if scaling == "lengthscale" else None
    each = {
        level: make_variables(level.region(q), scaling, lengthscales)
        for level in dict.fromkeys(starts.levels)
    }
    return [each[level] for level in starts.levels]


def _settings(call: Arguments, each: list[Variables], dtype: torch.dtype) -> SolverSettings:
    """The solver's settings, with tolerances that are no looser than BoTorch's."""
    settings = call.options.solver
    if settings.method in UNBOUNDED and any(np.isfinite(variables.box).any() for variables in each):
        raise UnboundedMethodError(
            f"`options['method']` is {settings.method!r}, which cannot keep to `bounds`. Leave it "
            "out to get L-BFGS-B."
        )
    default_tolerance = all(call.options.given.get(name) is None for name in ("ftol", "tol"))
    if settings.method == SLSQP and default_tolerance and dtype == torch.float64:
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
    """A solver's result, in the caller's units and sign."""
    return replace(
        result,
        x=X.copy(),
        value=float(value),
        values=None if result.values is None else -result.values,
        path=None if result.path is None else variables.points(result.path),
    )
