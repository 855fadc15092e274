"""Stands in for `model.posterior(X).rsample(...)` on a long list of points.

It draws the same base samples from torch's generator, in the same order, and adds the same jitter.
"""

from collections.abc import Callable, Sequence
from typing import Any

import linear_operator.settings
import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.reading import (
    interleaves_outputs,
    read_model,
    read_scalarization,
    require_plain_outcomes,
)
from botorch_dbe.adapters.values import jitters_for
from botorch_dbe.argument_checks import require_memory
from botorch_dbe.errors import SearchWarning, Unsupported, warn
from botorch_dbe.gp.backend import Backend
from botorch_dbe.gp.posterior.point_lists import PointLists, joint_root
from botorch_dbe.gp.posterior.surrogate import Output
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

MIN_POINTS = 400  # For fewer, the check costs more than the factorization saves.
_MAX_WHOLE = 10_000  # Beyond so many points, the model's draw needs over 3 GB of a device.
_CHECKED_POINTS = 13
_MIN_JITTER = 1e-13  # As a share of the prior variance. Below it, round-off is as large.


def require_known(strategy: Any, kind: type) -> None:
    """Has the guard give the call to BoTorch, if `strategy` sets an argument that is new to us."""
    if reason := compat.new_setting(strategy, kind):
        raise compat.MissingError(reason)


def scores_of(strategy: Any) -> Callable[[Tensor, Tensor], Tensor]:
    """A constrained strategy's scores, from samples of the objective and of the constraints."""
    return strategy._convert_samples_to_scores


def draw_samples(
    model: Any, xp: Backend, X: Tensor, count: int, noise: Any, transform: Any
) -> Tensor:
    """`count x batch x N x m` samples at `batch x N x d` points. It may raise `Unsupported`.

    `noise` and `transform` are the posterior's `observation_noise` and `posterior_transform`.
    """
    outputs = _read_outputs(model, xp, X, noise, transform)
    # With a kernel of low rank, the model itself may do with less than our triangle.
    require_memory("X", (xp.device.type == "cpu") * X.element_size() * X.shape[-2] ** 2 // 2)
    each = [PointLists(output.parts) for output in outputs]
    lists_of_points = X.reshape(-1, *X.shape[-2:])
    step = max(X.shape[-2] // _CHECKED_POINTS, 1)
    own_batch = _check(each, model, lists_of_points[0, ::step][:_CHECKED_POINTS], noise, transform)
    samples: Any = None
    for i, j in np.ndindex(len(lists_of_points), len(each)):
        points = each[j].project(xp.from_torch(lists_of_points[i]))
        root = joint_root(each[j], points, jitters_for(X.dtype))
        if root is None or not xp.isfinite(points.mean).all():
            raise Unsupported("the posterior is not finite, or its covariance has no Cholesky root")
        if 0 < root.jitter < _MIN_JITTER * sum(part.prior_variance for part in outputs[j].parts):
            raise Unsupported("for such large outcomes, round-off decides on the jitter")
        if root.jitter:
            warn(f"A not p.d., added jitter of {root.jitter:.1e} to the diagonal", NumericalWarning)
        if samples is None:  # Only now, so that after a refusal BoTorch draws what it would have.
            shape = len(lists_of_points), len(each), len(points.mean), count
            samples = torch.randn(shape, dtype=X.dtype, device=X.device).to(xp.device)
        samples[i, j] = root.times(samples[i, j]) + xp.to_torch(points.mean)[:, None]
        del root  # Before the next one is built.
    m = sum(output.count for output in outputs)
    by_output = samples.reshape(*np.broadcast_shapes(own_batch, X.shape[:-2]), m, -1, count)
    return by_output.movedim(-1, 0).mT.contiguous().to(X.device)


def _read_outputs(model: Any, xp: Backend, X: Tensor, noise: Any, transform: Any) -> list[Output]:
    if X.shape[-2] < MIN_POINTS:
        raise Unsupported(f"there are fewer than {MIN_POINTS} candidates")
    if xp.device.type != "cpu" and X.shape[-2] <= _MAX_WHOLE:
        raise Unsupported("on a device, the model's own draw launches fewer kernels")
    if not isinstance(noise, bool):
        raise Unsupported("`observation_noise` is a tensor")
    if linear_operator.settings.ciq_samples.on():
        raise Unsupported("the setting ciq_samples is on")
    surrogate = read_model(model, xp, X.shape[-1])[0]
    require_plain_outcomes(surrogate)
    if not X.dtype == surrogate.dtype == torch.float64:
        raise Unsupported("below float64, round-off decides on the jitter and so on the samples")
    if surrogate.member.count is not None:
        raise Unsupported("the model is an ensemble")
    if surrogate.groups or interleaves_outputs(model) or (surrogate.joint and transform):
        raise Unsupported("the model's outputs are grouped, interleaved, or correlated and summed")
    if any(process.singular_jitter for process in surrogate.processes):
        raise Unsupported("the model has a jitter of its own")
    surrogate = surrogate.with_observation_noise() if noise else surrogate
    return surrogate.outputs(read_scalarization(transform))


def _check(
    each: Sequence[PointLists], model: Any, X: Tensor, noise: bool, transform: Any
) -> torch.Size:
    """Compares the moments at a few points with the model's own, and returns their batch shape.

    That shape is all ones, as a kernel or a mean with `batch_shape=[1]` gives.
    """
    with gpytorch_lock():
        posterior = model.posterior(X, observation_noise=noise, posterior_transform=transform)
        batch, covariance = posterior.mean.shape[:-2], posterior.covariance_matrix
        means = posterior.mean.mT.reshape(len(each), -1).to(each[0].xp.device)
    if batch.numel() != 1:
        raise Unsupported("the model's posterior is batched")
    size, covariance = means.shape[1], covariance.reshape(covariance.shape[-2:]).to(means.device)
    for j, lists in enumerate(each):
        xp, own = lists.xp, slice(j * size, (j + 1) * size)
        points = lists.project(xp.from_torch(X))
        ours = xp.to_torch(lists.covariance(points, points))
        ours.diagonal().copy_(xp.to_torch(points.variance))
        prior = float((abs(points.variance) + (points.columns**2).sum(-1)).max())
        mean = xp.to_torch(points.mean)
        errors = (
            (ours - covariance[own, own]).abs().max() / prior,
            (mean - means[j]).abs().max() / (prior**0.5 + 1e-8 * mean.abs().max()),
        )
        if not all(error <= 1e-6 for error in errors):
            reason = "the fused posterior differs from the model's own"
            if all(error.isfinite() for error in errors) and max(errors) > 1e-3:
                warn(f"In Thompson sampling, {reason}. Using the model itself.", SearchWarning)
            raise Unsupported(reason)
    return batch
