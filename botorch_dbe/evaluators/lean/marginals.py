"""A model's posterior at many points, from its means and variances in closed form."""

from typing import Any

import torch
from gpytorch.settings import min_variance
from torch import Tensor

from botorch_dbe.adapters.inspection import training_inputs
from botorch_dbe.adapters.models.deferred import deferred_call, deferred_posterior
from botorch_dbe.adapters.models.reading import (
    read_model,
    read_scalarization,
    require_plain_outcomes,
    submodels,
)
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Backend, backend_for
from botorch_dbe.gp.posterior.surrogate import Output

_CHECKED_ROWS = 7
_MIN_CHUNK = 256  # Points.
_BLOCK = 128  # Points for which BoTorch builds a covariance, where it computes the moments.


def marginal_posterior(method: Any, model: Any, X: Tensor, noisy: bool, transform: Any) -> Any:
    """What `method`, BoTorch's `posterior`, returns for `model` at `batch x q x d` points.

    With gradients on, the model must be an ensemble, and `method` gives the moments by blocks.
    Raises `Unsupported` if there is no closed form, or if `method` disagrees with it on a few rows.
    """
    weights = read_scalarization(transform)
    points, (q, d) = X.flatten(0, -2), X.shape[-2:]
    inputs = training_inputs(submodels(model)[0])
    n = 0 if inputs is None else inputs.shape[-2]
    if len(points) < n:
        raise Unsupported("the solves cost more than the joint covariance")
    xp = backend_for(X.device, len(points) * n**2)
    surrogates = read_model(model, xp, d)
    require_plain_outcomes(surrogates[0])
    surrogates[0].require_joint(q)
    if noisy:
        surrogates = [one.with_observation_noise() for one in surrogates]

    rows = [i * (len(points) - 1) // (_CHECKED_ROWS - 1) for i in range(_CHECKED_ROWS)]
    few = points[rows] if X.ndim == 2 else points[rows][:, None]
    options = {"observation_noise": noisy, "posterior_transform": transform}
    theirs = method(model, few, **options)
    joint = deferred_call(method, model, X, **options)
    if torch.is_grad_enabled():
        blocks = [method(model, block, **options) for block in points.split(_BLOCK)]
        moments = torch.cat([torch.stack([one.mean, one.variance]) for one in blocks], -2)
    else:
        members = [
            torch.stack([_moments(xp, output, points) for output in one.marginals(weights)], -1)
            for one in surrogates
        ]
        moments = torch.stack(members, 1).to(theirs.mean)  # 2 x members x points x m

    def arranged(moments: Tensor, like: Tensor) -> Tensor:
        """`2 x batch x q x m`, with an ensemble's members before q."""
        moments = moments.unflatten(2, like.shape[:-1]).movedim(1, -3).contiguous()
        return moments.squeeze(-3) if surrogates[0].member.count is None else moments

    _check(arranged(moments[:, :, rows], few), theirs, moments)
    moments = arranged(moments, X)
    return deferred_posterior(theirs, moments[0], moments[1], joint)


def _moments(xp: Backend, output: Output, points: Tensor) -> Tensor:
    """`2 x N`: the means and the variances at `N x d` points."""
    X, size = xp.from_torch(points.contiguous()), max(xp.chunk_elements // output.width, _MIN_CHUNK)
    moments = xp.zeros((2, len(X)))
    for start in range(0, len(X), size):
        chunk = slice(start, start + size)
        mean, covariance, _ = output(X[chunk, None])[0]
        if mean.shape[1] != 1:
            raise Unsupported("an input transform turns each point into several")
        moments[0, chunk], moments[1, chunk] = mean[:, 0], covariance[:, 0, 0]
    return xp.to_torch(moments)


def _check(ours: Tensor, theirs: Any, everywhere: Tensor) -> None:
    """Refuses means and variances that are not finite `everywhere`, or not those of `theirs`."""
    means, variances = everywhere.flatten(1, 2)
    scale = means.amax(0) - means.amin(0) + variances.amax(0).sqrt()  # Of each output.
    tolerance = 1e-6 if ours.dtype == torch.float64 else 1e-3
    last_digits = 16 * torch.finfo(ours.dtype).eps * ours[0].abs()
    allowed = tolerance * scale + last_digits, tolerance * scale**2
    found = ours[0], ours[1].clamp_min(min_variance.value(ours.dtype))
    for one, other, error in zip(found, (theirs.mean, theirs.variance), allowed):
        if one.shape != other.shape or not ((one - other).abs() <= error).all():
            raise Unsupported("the model's own moments differ")
    if not everywhere.isfinite().all():
        raise Unsupported("a moment is not finite")
