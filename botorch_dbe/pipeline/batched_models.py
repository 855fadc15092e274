"""The stages for a function that differs from start to start, as that of a batched model does.

The step runs on `PerRestartFunction` of that function. Each q-batch still has a solver of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import as_points
from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import lean_or_autograd
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.evaluators.own_rows import (
    EvaluateRestarts,
    PerRestartFunction,
    in_own_rows,
    numbered,
)
from botorch_dbe.gp.backend import Backend
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.default_stages import CONTINUOUS
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.final_values import make_feasible
from botorch_dbe.pipeline.restarts import Candidates, Points, SearchResult
from botorch_dbe.pipeline.search.continuous import search_with
from botorch_dbe.pipeline.step import optimize_step
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted


def differs_by_start(acqf: Any, starts: Tensor) -> bool:
    """Whether `acqf` takes the starts, but does not give one value for one of them on its own."""
    points = as_points(starts.detach().clone(), acqf)
    alone = _shape_of_values(acqf, points.reshape(-1, *points.shape[-2:])[:1])
    if alone is None:
        return _shape_of_values(acqf, points) is not None
    return alone not in ((), (1,))


def _shape_of_values(acqf: Any, X: Tensor) -> torch.Size | None:
    try:
        with muted(), lock_for(acqf), torch.no_grad():
            return called(acqf, X).shape
    except Exception:  # If it has another cause than the shape, the search meets it again.
        return None


def optimize_batched_model(
    call: Arguments, acqf: Any, starts: Tensor, deadline: Deadline
) -> tuple[Tensor, Tensor]:
    """Candidates of the shape of `starts`, and the values in the shape that `acqf` gives them."""
    given = np.concatenate([level.given for level in call.levels])
    points = call.read(acqf).points(torch.from_numpy(given))
    function = PerRestartFunction(acqf, points.view(*starts.shape[:-2] or (1,), *starts.shape[-2:]))
    call = replace(call, options=replace(call.options, batch_limit=len(points)))
    stages = replace(CONTINUOUS, choose=_choose, search=_search, finish=finish_numbered)
    found = optimize_step(call, stages, call.read(function), deadline)
    X = call.domain.tensor(found.X[..., :-1]).contiguous().view(starts.shape)
    with lock_for(acqf), torch.no_grad():
        values = acqf(X.to(points, copy=True)).to(X)
    feasible = torch.from_numpy(found.feasible).to(X.device).view(function.aligned(values))
    return X, values.masked_fill(~(values.isfinite() & feasible), -torch.inf)


def _choose(autograd: Autograd, X: np.ndarray, preference: str, xp: Backend) -> Autograd:
    chosen = autograd if preference == "autograd" else lean_or_autograd(autograd, X, xp)
    return replace(chosen, reason="the function differs from start to start")


def _search(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    with muted():
        function = in_own_rows(
            partial(by_number(evaluation, starts), range(len(starts.X))), starts.X
        )
        return search_with(function, call, evaluation, starts, deadline)


def by_number(evaluation: Evaluation, starts: Points) -> EvaluateRestarts:
    """Evaluates an `PerRestartFunction` at the points of distinct restarts."""
    chunked = Chunked(evaluation.evaluator(numbered(starts.X)), len(starts.X))

    def evaluate(restarts: Sequence[int], X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        values, gradients = chunked(numbered(X, restarts), gradient)
        return values, gradients[..., :-1] if gradient else None

    return evaluate


def finish_numbered(
    call: Arguments, evaluation: Evaluation, ends: Points, deadline: Deadline
) -> Candidates:
    """The candidates are `numbered`, since the check evaluates them."""
    points = make_feasible(call, ends)
    X = numbered(points.X)
    with muted():
        return replace(points, X=X, values=Chunked(evaluation.autograd, len(X)).values(X))
