"""Starts for the one-shot knowledge gradients, by BoTorch's recipes but with our own stages.

A start has q candidates, and then the points of the fantasies. Most of those are taken from the
maxima of the current model.
"""

from dataclasses import replace

import numpy as np
import torch

from botorch_dbe.adapters.sampling_of_starts import drawn_by_value
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.starts.current_maxima import best_pareto_sets, best_points
from botorch_dbe.pipeline.starts.sampled import sampled_starts
from botorch_dbe.space.fixed_features import FixedFeatures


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
