"""The value of a finished batch as a whole, after its points were chosen one by one.

For a knowledge gradient that is an optimization of its own: with the batch held fixed, each
fantasy's value function is maximized. It follows the recipe of `qKnowledgeGradient.evaluate`, and
so keeps to the bounds, but not to constraints or fixed features.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.functions.value_functions import FantasyValues
from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.engine.deadline import NEVER
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.starts.one_shot import best_points, draw_maxima, inner_options
from botorch_dbe.pipeline.starts.raw_samples import RawSampler
from botorch_dbe.pipeline.starts.sampled import select
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.fixed_features import FixedFeatures

# The numbers of `evaluate`, for each fantasy.
_RESTARTS = 20
_RAW_SAMPLES = 1024
_FROM_MAXIMA = 409  # So many of the raw samples are maxima of the current model.
_ETA = {"eta": 2.0}

_CHUNK = 64  # Raw samples in one evaluation.


def joint_value(call: Arguments, acqf: Any, X: Tensor) -> Tensor:
    """The value of the `q x d` batch `X` as a whole."""
    info = call.read(acqf)
    points = info.points(X)
    if info.one_shot is None:
        with call.randomness.as_global_rng(), torch.no_grad():
            return called(acqf, points[None]).reshape(1).to(X)
    if info.one_shot.has_usual_value:
        with muted():
            return _knowledge_gradient(call, acqf, points).to(X)
    with call.randomness.as_global_rng():
        return acqf.evaluate(X=points, bounds=call.bounds).detach().to(X)


class _Summed(FantasyValues):
    """The sum of the fantasies' value functions, each at a point of its own, given fixed `X`."""

    def __init__(self, acqf: Any, X: Tensor) -> None:
        super().__init__(acqf)
        self.X = self.observed(X[None])

    def by_fantasy(self, points: Tensor) -> Tensor:
        """`b x num_fantasies x d` points -> `num_fantasies x b` values."""
        return self.values(self.X, points.transpose(0, 1).unsqueeze(-2))

    def forward(self, points: Tensor) -> Tensor:
        return self.by_fantasy(points).sum(0)


def _knowledge_gradient(call: Arguments, acqf: Any, X: Tensor) -> Tensor:
    """The mean over the fantasies of their gain in value, from observing the `q x d` points."""
    function = _Summed(acqf, X)
    values = _maximize(call, function, acqf.num_fantasies)  # num_fantasies x 1
    with call.randomness.as_global_rng(), lock_for(acqf), torch.no_grad():
        if acqf.current_value is not None:
            values = values - acqf.current_value
        if getattr(acqf, "cost_aware_utility", None) is not None:
            values = acqf.cost_aware_utility(X=function.X, deltas=values, sampler=acqf.cost_sampler)
        return values.mean(0)


def _maximize(call: Arguments, function: _Summed, num_fantasies: int) -> Tensor:
    """The `num_fantasies x 1` maxima. A restart moves one point for each fantasy."""
    domain = call.domain.box()
    level = FixedFeatures(domain, np.full((1, domain.d), np.nan), None, _RESTARTS)
    call = replace(call, domain=domain, levels=[level], ic_gen_kwargs={}, inner_maxima={})
    call = replace(call, options=inner_options(call))
    evaluation = Evaluation(call.read(function), call)
    raw = _raw_samples(call, evaluation, level, num_fantasies)

    def maxima(_: object) -> Tensor:
        starts = Points.of(level, _starts(call, evaluation, raw))
        ends = search(call, evaluation, starts, NEVER).ends.X
        # A restart's sum can rise while one of its terms falls, so the starts count too.
        values = _by_fantasy(evaluation, function, np.concatenate([ends, starts.X]))
        evaluation.check(ends, as_array(values.sum(0))[: len(ends)])
        return values.nan_to_num(nan=-torch.inf).amax(1, keepdim=True)

    return evaluation.checked(maxima)


def _raw_samples(
    call: Arguments, evaluation: Evaluation, level: FixedFeatures, num_fantasies: int
) -> np.ndarray:
    """`_RAW_SAMPLES x num_fantasies x d`: Sobol points, and maxima of the current model."""
    sampler = RawSampler(evaluation.info, replace(call, q=num_fantasies))
    X = sampler.draw(level, _RAW_SAMPLES, 0, NEVER)
    maxima = best_points(call, evaluation, level, NEVER)
    if len(maxima.X):
        drawn = draw_maxima(call, maxima, _FROM_MAXIMA * num_fantasies, evaluation.info.dtype)
        X[-_FROM_MAXIMA:] = drawn.reshape(_FROM_MAXIMA, num_fantasies, -1)
    return X


def _starts(call: Arguments, evaluation: Evaluation, raw: np.ndarray) -> np.ndarray:
    """`_RESTARTS x num_fantasies x d`. Each fantasy chooses among its own raw samples."""
    function = evaluation.choose(raw).function  # It may be a lean copy.
    columns = []
    for i, values in enumerate(as_array(_by_fantasy(evaluation, function, raw))):
        finite = np.flatnonzero(np.isfinite(values))
        rows = np.arange(_RESTARTS)
        if len(finite):
            best, _ = select(
                values[finite], _RESTARTS, _ETA, False, call.randomness, evaluation.info.dtype
            )
            rows = finite[best]
        columns.append(raw[rows, i])
    return np.stack(columns, 1)


def _by_fantasy(evaluation: Evaluation, function: _Summed, X: np.ndarray) -> Tensor:
    points = torch.from_numpy(X).to(evaluation.autograd.device, evaluation.info.dtype)
    with lock_for(evaluation.acqf), torch.no_grad():
        return torch.cat([function.by_fantasy(chunk) for chunk in points.split(_CHUNK)], dim=1)
