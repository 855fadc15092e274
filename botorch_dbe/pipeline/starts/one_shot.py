"""Starts for the one-shot knowledge gradients, by BoTorch's recipes but with our own stages.

A start has q candidates, and then the points of the fantasies. Most of those are taken from the
maxima of the current model.

As in BoTorch, fixed features and constraints on single points hold for those points too. The maxima
do not depend on pending points, nor on a fixed fidelity that is projected away. So the steps and
the levels of a call share them.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_dbe.adapters.functions.value_functions import expected_objective, hypervolume
from botorch_dbe.adapters.inspection import drawn_by_value
from botorch_dbe.argument_checks import require_memory, whole_number
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import BYTES_PER_RESTART
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import Options, parse_options
from botorch_dbe.pipeline.randomness import Randomness
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.starts.raw_samples import RawSampler, require_samples_fit
from botorch_dbe.pipeline.starts.sampled import sampled_starts
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.space.fixed_features import FixedFeatures

ToTargetFidelity = Callable[[Tensor], Tensor]

_PROBES = 64  # Points at which a projection shows what it does.


def knowledge_gradient_starts(
    call: Arguments, evaluation: Evaluation, level: FixedFeatures, deadline: Deadline
) -> Points:
    """`b x (q + num_fantasies) x d` raw samples, with maxima in place of most fantasies' points."""
    share = _share_from_maxima(call)
    points = evaluation.acqf.get_augmented_q_batch_size(call.q)
    X = sampled_starts(replace(call, q=points), evaluation, level, deadline.share(2)).X
    maxima = best_points(call, evaluation, level, deadline)
    count = int(share * (points - call.q))
    if count and len(maxima.X):
        drawn = draw_maxima(call, maxima, len(X) * count, evaluation.info.dtype)
        X[:, -count:] = drawn.reshape(len(X), count, -1)
    return Points.of(level, X)


def hypervolume_starts(
    call: Arguments, evaluation: Evaluation, level: FixedFeatures, deadline: Deadline
) -> Points:
    """`b x (q + num_fantasies num_pareto) x d` starts.

    In most of them each fantasy has a Pareto set of the current model, and the candidates are
    chosen among raw samples, given those sets. The others are raw samples as a whole.
    """
    acqf, total = evaluation.acqf, level.num_new_starts
    count = round(total * _share_from_maxima(call))
    maxima = best_pareto_sets(call, evaluation, level, deadline.share(3))
    if not len(maxima.X):
        count = 0
    parts = []
    if count < total:
        whole = replace(call, q=acqf.get_augmented_q_batch_size(call.q))
        X = sampled_starts(whole, evaluation, level, deadline.share(count + 1)).X
        parts.append(X[call.randomness.permutation(total)[count:]])
    if not all(intra_point for _, intra_point in call.domain.nonlinear.constraints):
        # Such a constraint takes all the points, and so cannot judge the candidates alone.
        single = FixedFeatures(call.domain.pointwise(), level.fixed, None, 1)
    else:
        single = replace(level, given=None, num_new_starts=1)
    for left in range(count, 0, -1):
        sets = draw_maxima(call, maxima, acqf.num_fantasies, evaluation.info.dtype)
        fantasies = sets.reshape(-1, call.domain.d)
        start = sampled_starts(call, evaluation, single, deadline.share(left), fantasies)
        parts.append(start.X)
    return Points.of(level, np.concatenate(parts))


def draw_maxima(call: Arguments, maxima: Points, n: int, dtype: torch.dtype) -> np.ndarray:
    """`n` of the `maxima`, drawn with replacement and in favour of high values."""
    values = torch.from_numpy(maxima.values).to(dtype)
    with call.randomness.as_global_rng():
        chosen = drawn_by_value(values, n, call.options.given)
    return maxima.X[chosen.numpy()]


def _share_from_maxima(call: Arguments) -> float:
    frac_random = call.options.given.get("frac_random", 0.1)
    if not 0 < frac_random < 1:
        raise ValueError(f"`options['frac_random']` is {frac_random}. Pass a number in (0, 1).")
    return 1 - frac_random


def best_points(
    call: Arguments, evaluation: Evaluation, level: FixedFeatures, deadline: Deadline
) -> Points:
    """`k x 1 x d` local maxima of the posterior mean, or of the expected objective."""
    acqf = evaluation.acqf
    inner = _inner_call(call, 1, inner_options(call))

    def value_function() -> Any:
        return expected_objective(acqf, acqf.model, deepcopy(acqf.inner_sampler))

    project = getattr(acqf, "project", None)
    return _maxima(inner, evaluation, value_function, project, level, deadline)


def best_pareto_sets(
    call: Arguments, evaluation: Evaluation, level: FixedFeatures, deadline: Deadline
) -> Points:
    """`k x num_pareto x d` local maxima of the hypervolume. The caller's options hold for them."""
    acqf = evaluation.acqf
    options = replace(call.options, callback=None, evaluator=_evaluator(call))
    inner = _inner_call(call, acqf.num_pareto, options)

    def value_function() -> Any:
        points = _samples(inner, evaluation, level, 1, deadline)
        with call.randomness.as_global_rng(), lock_for(acqf):
            return hypervolume(acqf, points)

    project = evaluation.info.one_shot.project if evaluation.info.one_shot else None
    return _maxima(inner, evaluation, value_function, project, level, deadline)


def inner_options(call: Arguments) -> Options:
    """The default options, with the call's seed and evaluator."""
    options = {"seed": call.options.seed, "evaluator": _evaluator(call)}
    return parse_options(options, call.domain.constrained)


def _evaluator(call: Arguments) -> str:
    """To insist on "fused" is to do so for the caller's function, not for one of ours."""
    return "autograd" if call.options.evaluator == "autograd" else "auto"


def _inner_call(call: Arguments, q: int, options: Options) -> Arguments:
    """The arguments for a value function of `q` points. Its one level holds only the restarts."""
    given = call.options.given
    restarts = whole_number(given.get("num_inner_restarts", 20), "options['num_inner_restarts']", 1)
    raw = given.get("raw_inner_samples", 1024)
    raw = whole_number(raw, "options['raw_inner_samples']", restarts)
    domain = call.domain.pointwise()
    level = FixedFeatures(domain, np.full((1, domain.d), np.nan), None, restarts)
    inner = replace(call, domain=domain, levels=[level], q=q, raw_samples=raw, options=options)
    require_samples_fit(inner, raw, "options['raw_inner_samples']")
    require_memory("options['num_inner_restarts']", restarts * BYTES_PER_RESTART)
    return inner


def _maxima(
    inner: Arguments,
    outer: Evaluation,
    value_function: Callable[[], Any],
    project: ToTargetFidelity | None,
    level: FixedFeatures,
    deadline: Deadline,
) -> Points:
    """The local maxima of `value_function()` after `project`, within `level`."""
    domain, fixed = inner.domain, level.fixed
    if project is not None:
        # With a seed of its own, so that the starts get the random numbers that BoTorch's do.
        apart = replace(inner, options=replace(inner.options, seed=0), randomness=Randomness(0))
        samples = _samples(apart, outer, level, _PROBES, deadline)
        targets = _targets(project, samples)
        # To fix the features instead leaves a function with a closed form.
        if targets is not None and not domain.constrains(np.flatnonzero(~np.isnan(targets))):
            fixed, project = np.where(np.isnan(targets), fixed, targets), None
    key = id(outer.acqf.model), fixed.tobytes(), project is None, inner.is_retry
    if key not in inner.inner_maxima:
        function = value_function() if project is None else _Projected(value_function(), project)
        evaluation = Evaluation(inner.read(function), inner)
        inner_level = FixedFeatures(domain, fixed, None, inner.levels[0].num_new_starts)
        starts = sampled_starts(inner, evaluation, inner_level, deadline.share(2))
        inner.inner_maxima[key] = search(inner, evaluation, starts, deadline).ends
    ends = inner.inner_maxima[key]
    X = np.where(np.isnan(level.fixed), ends.X.clip(domain.lower, domain.upper), level.fixed)
    finite = np.isfinite(ends.values)
    return Points.of(level, X[finite], ends.values[finite])


def _samples(
    inner: Arguments, outer: Evaluation, level: FixedFeatures, n: int, deadline: Deadline
) -> Tensor:
    """About `n x q x d` feasible points, as the acquisition function takes them."""
    options = inner_options(inner)
    sampler = RawSampler(outer.info, replace(inner, options=options, ic_gen_kwargs={}))
    X = sampler.draw(FixedFeatures(inner.domain, level.fixed, None, n), n, 0, deadline)
    return torch.from_numpy(X).to(inner.domain.device, outer.info.dtype)


def _targets(project: ToTargetFidelity, X: Tensor) -> np.ndarray | None:
    """The `d` constants that `project` puts into the points `X`, with NaN for features it keeps.

    It is None if `project` does anything else.
    """
    with torch.no_grad():
        projected = project(X.clone())
    if projected.shape != X.shape:
        return None
    before, after = (as_array(one).reshape(-1, X.shape[-1]) for one in (X, projected))
    kept = (after == before).all(0)
    constant = (after == after[0]).all(0)
    return np.where(kept, np.nan, after[0]) if (kept | constant).all() else None


class _Projected(AcquisitionFunction):
    """A value function of projected points."""

    def __init__(self, function: Any, project: ToTargetFidelity) -> None:
        super().__init__(function.model)
        self.function, self.project = function, project

    def forward(self, X: Tensor) -> Tensor:
        return self.function(self.project(X))
