"""The value of a finished batch as a whole, after its points were chosen one by one.

For a knowledge gradient that is an optimization of its own: with the batch held fixed, each
fantasy's value function is maximized. It follows the recipe of `qKnowledgeGradient.evaluate`, and
so keeps to the bounds, but not to constraints or fixed features.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_dbe.adapters.known import OneShotAcquisitionFunction, is_ensemble, qKnowledgeGradient
from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.engine.deadline import NEVER
from botorch_dbe.evaluators.precision import in_working_dtype
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.starts.current_maxima import best_points, inner_options
from botorch_dbe.pipeline.starts.one_shot import draw_maxima
from botorch_dbe.pipeline.starts.raw_samples import RawSampler
from botorch_dbe.pipeline.starts.selection import select
from botorch_dbe.pipeline.starts.value_functions import fantasy_values
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.fixed_features import Level

# The numbers of `evaluate`, for each fantasy.
_RESTARTS = 20
_RAW_SAMPLES = 1024
_FROM_MAXIMA = 409  # So many of the raw samples are maxima of the current model.
_ETA = 2.0

_CHUNK = 64  # Raw samples in one evaluation.


def joint_value(call: Arguments, acqf: Any, X: Tensor) -> Tensor:
    """The value of the `q x d` batch `X` as a whole."""
    points = in_working_dtype(X, acqf)
    one_shot: bool = isinstance(acqf, OneShotAcquisitionFunction)
    if not one_shot:
        with call.randomness.lent(), torch.no_grad():
            return called(acqf, points[None]).reshape(1).to(X)
    usual = getattr(acqf.evaluate, "__func__", None) is qKnowledgeGradient.evaluate
    if usual and not is_ensemble(acqf.model):
        with muted():
            return _knowledge_gradient(call, acqf, points).to(X)
    with call.randomness.lent():
        return acqf.evaluate(X=points, bounds=call.bounds).detach().to(X)


class _FantasyValues(AcquisitionFunction):
    """The sum of the fantasies' value functions, each at a point of its own, given fixed `X`."""

    def __init__(self, acqf: Any, X: Tensor) -> None:
        super().__init__(acqf.model)
        self.X = X  # 1 x q x d
        self.sampler, self.inner_sampler = acqf.sampler, acqf.inner_sampler
        self.objective, self.posterior_transform = acqf.objective, acqf.posterior_transform
        self.project = getattr(acqf, "project", None)

    def by_fantasy(self, points: Tensor) -> Tensor:
        """`b x num_fantasies x d` points -> `num_fantasies x b` values."""
        return fantasy_values(self, self.X, points.transpose(0, 1).unsqueeze(-2))

    def forward(self, points: Tensor) -> Tensor:
        return self.by_fantasy(points).sum(0)


def _knowledge_gradient(call: Arguments, acqf: Any, X: Tensor) -> Tensor:
    """The mean over the fantasies of their gain in value, from observing the `q x d` points."""
    if acqf.X_pending is not None:
        X = torch.cat([X, acqf.X_pending.to(X)], dim=-2)
    X = acqf.expand(X[None]) if hasattr(acqf, "expand") else X[None]
    values = _maximize(call, _FantasyValues(acqf, X), acqf.num_fantasies)  # num_fantasies x 1
    with call.randomness.lent(), lock_for(acqf), torch.no_grad():
        if acqf.current_value is not None:
            values = values - acqf.current_value
        if getattr(acqf, "cost_aware_utility", None) is not None:
            values = acqf.cost_aware_utility(X=X, deltas=values, sampler=acqf.cost_sampler)
        return values.mean(0)


def _maximize(call: Arguments, function: _FantasyValues, num_fantasies: int) -> Tensor:
    """The `num_fantasies x 1` maxima. A restart moves one point for each fantasy."""
    domain = call.domain.box()
    level = Level(domain, np.full((1, domain.d), np.nan), None, _RESTARTS)
    options = inner_options(call, constrained=False)
    call = replace(
        call, domain=domain, levels=[level], options=options, ic_gen_kwargs={}, inner_maxima={}
    )
    evaluation = Evaluation(function, domain, options, call.randomness)
    raw = _raw_samples(call, evaluation, level, num_fantasies)
    while True:  # A second time, by autograd, if the lean evaluator proves wrong.
        starts = Restarts.of(level, _starts(call, evaluation, raw))
        ends = search(call, evaluation, starts, NEVER).ends.X
        # A restart's sum can rise while one of its terms falls, so the starts count too.
        values = _by_fantasy(evaluation, function, np.concatenate([ends, starts.X]))
        if evaluation.confirm(ends, as_array(values.sum(0))[: len(ends)]):
            return values.nan_to_num(nan=-torch.inf).amax(1, keepdim=True)


def _raw_samples(
    call: Arguments, evaluation: Evaluation, level: Level, num_fantasies: int
) -> np.ndarray:
    """`_RAW_SAMPLES x num_fantasies x d`: Sobol points, and maxima of the current model."""
    assert call.bounds is not None
    acqf = evaluation.acqf
    sampler = RawSampler(acqf, call.bounds, num_fantasies, call.options, call.randomness, None)
    X = sampler.draw(level, _RAW_SAMPLES, 0, NEVER)
    maxima = best_points(call, evaluation, level, NEVER, retry=False)
    if len(maxima.X):
        drawn = draw_maxima(call, maxima, _FROM_MAXIMA * num_fantasies, evaluation.dtype)
        X[-_FROM_MAXIMA:] = drawn.reshape(_FROM_MAXIMA, num_fantasies, -1)
    return X


def _starts(call: Arguments, evaluation: Evaluation, raw: np.ndarray) -> np.ndarray:
    """`_RESTARTS x num_fantasies x d`. Each fantasy chooses among its own raw samples."""
    evaluation.evaluator(raw)
    chosen_evaluator: Any = evaluation.chosen
    function = chosen_evaluator.function  # It may be a lean copy.
    columns = []
    for i, values in enumerate(as_array(_by_fantasy(evaluation, function, raw))):
        finite = np.flatnonzero(np.isfinite(values))
        rows = np.arange(_RESTARTS)
        if len(finite):
            eta = {"eta": _ETA}
            chosen = select(
                values[finite], _RESTARTS, eta, False, call.randomness, evaluation.dtype
            )
            rows = finite[chosen.indices]
        columns.append(raw[rows, i])
    return np.stack(columns, 1)


def _by_fantasy(evaluation: Evaluation, function: _FantasyValues, X: np.ndarray) -> Tensor:
    points = torch.from_numpy(X).to(evaluation.autograd.device, evaluation.dtype)
    with lock_for(evaluation.acqf), torch.no_grad():
        return torch.cat([function.by_fantasy(chunk) for chunk in points.split(_CHUNK)], dim=1)
