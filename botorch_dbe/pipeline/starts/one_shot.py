"""Starts for a one-shot knowledge gradient, by BoTorch's recipe but with our own stages.

They are raw samples, in which most fantasies' points are replaced by maxima of the current model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qKnowledgeGradient, qSimpleRegret
from botorch.utils.sampling import boltzmann_sample

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.settings import whole_number
from botorch_dbe.gp.recognition import known_kind
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import parse_options
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.starts.sampled import sampled_starts
from botorch_dbe.space.fixed_features import Level


def takes_fantasy_starts(call: Arguments, acqf: Any, level: Level) -> bool:
    """Whether `fantasy_starts` applies. Otherwise BoTorch's generator, or the caller's, does."""
    hooked = call.ic_generator is not None or call.ic_gen_kwargs
    pointwise = len(level.fixed) == 1 and not call.domain.has_inter_point_constraints
    return bool(not hooked and pointwise and known_kind(acqf, [qKnowledgeGradient]))


def fantasy_starts(
    call: Arguments, evaluation: Evaluation, level: Level, deadline: Deadline, retry: bool
) -> Restarts:
    """Starts of shape `b x (q + num_fantasies) x d`."""
    acqf, given = evaluation.acqf, call.options.given
    frac_random = given.get("frac_random", 0.1)
    if not 0 < frac_random < 1:
        raise ValueError(f"`options['frac_random']` is {frac_random}. Pass a number in (0, 1).")
    points = acqf.get_augmented_q_batch_size(call.q)
    X = sampled_starts(replace(call, q=points), evaluation, level, deadline.share(2), retry).X
    maxima = _maxima(call, acqf, level, deadline, retry)
    finite = np.flatnonzero(np.isfinite(maxima.values))
    count = int((1 - frac_random) * (points - call.q))
    if count and len(finite):
        values = torch.from_numpy(maxima.values[finite]).to(evaluation.dtype)
        with call.randomness.lent():
            chosen = boltzmann_sample(values, len(X) * count, given.get("eta", 2.0), True)
        X[:, -count:] = maxima.X[finite[chosen.numpy()]].reshape(len(X), count, -1)
    return Restarts.of(level, X)


def _maxima(call: Arguments, acqf: Any, level: Level, deadline: Deadline, retry: bool) -> Restarts:
    """Local maxima of the current model's posterior mean, or of its expected objective."""
    given = call.options.given
    restarts = whole_number(given.get("num_inner_restarts", 20), "options['num_inner_restarts']", 1)
    raw = whole_number(given.get("raw_inner_samples", 1024), "options['raw_inner_samples']", 1)
    value_function: Any
    if acqf.objective is None:
        value_function = PosteriorMean(acqf.model, acqf.posterior_transform)
    else:
        value_function = qSimpleRegret(
            acqf.model, acqf.inner_sampler, acqf.objective, acqf.posterior_transform
        )
    kept = {name: given[name] for name in ("seed", "evaluator") if name in given}
    inner = replace(
        call, q=1, raw_samples=raw, options=parse_options(kept, call.domain.constrained)
    )
    evaluation = Evaluation(value_function, inner.domain, inner.options, inner.randomness)
    fresh = replace(level, given=None, num_new_starts=restarts)
    starts = sampled_starts(inner, evaluation, fresh, deadline.share(2), retry)
    return search(inner, evaluation, starts, deadline).ends
