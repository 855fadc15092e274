"""Reads `PathwiseThompsonSampling`, and `PosteriorMean` or `qSimpleRegret` of a sample path."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.acquisition.closed_form import ClosedForm
from botorch_dbe.acquisition.thompson import weighted_sum
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.paths import read_paths
from botorch_dbe.adapters.recognition import known_kind, recognise
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.paths import SamplePaths
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

_FUNCTIONS = (compat.PathwiseThompsonSampling, compat.PosteriorMean, compat.qSimpleRegret)
_OBJECTIVES = (compat.IdentityMCObjective, compat.LinearMCObjective, compat.GenericMCObjective)


def follows_paths(acqf: Any) -> bool:
    """Whether `read_path_function` is the reader for `acqf`."""
    model = getattr(acqf, "model", None)
    return isinstance(acqf, compat.PathwiseThompsonSampling) or isinstance(
        model, compat.MatheronPathModel
    )


def read_path_function(acqf: Any, xp: Backend, q: int, d: int, round_off: float) -> ClosedForm:
    """The closed form of `acqf` for `b x q x d` points. `round_off` is as in `read_paths`."""
    kind = recognise(acqf, "acquisition function of sample paths", _FUNCTIONS)
    if kind is compat.PathwiseThompsonSampling:
        _draw(acqf, q)
        return _sum_of_paths(acqf, read_paths(acqf.samples, xp, d, round_off), q)
    model = acqf.model
    transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
    if model.batch_shape or transformed or acqf.posterior_transform is not None:
        raise Unsupported("the model is a batch of sample paths, or a transform of one")
    with gpytorch_lock():
        model.eval()  # As `posterior` does.
    paths = read_paths(model, xp, d, round_off)
    return (
        _path_value(acqf, paths, q)
        if kind is compat.PosteriorMean
        else _best_on_path(acqf, paths, q)
    )


def _draw(acqf: Any, q: int) -> None:
    """Has the function draw its paths, if it has none yet, as its first call would."""
    with gpytorch_lock(), torch.no_grad():
        if acqf.samples is None:
            acqf.batch_size = q
            acqf.redraw(batch_size=q)
    if acqf.batch_size != q or getattr(acqf.samples, "sample_shape", (q,)) != (q,):
        raise Unsupported(f"the paths were not drawn for q = {q}")


def _sum_of_paths(acqf: Any, paths: SamplePaths, q: int) -> ClosedForm:
    """Σ objective(pathᵢ(xᵢ)). Each path and output of an ensemble is that of one member."""
    members = None
    if compat.is_ensemble(acqf.model) and not acqf.samples.ensemble_as_batch:
        members = acqf.ensemble_indices.numpy(force=True)[:, 0]
    elif acqf.samples.batch_shape != (q,):
        raise Unsupported("the model is batched")
    transform = acqf.posterior_transform

    def objective(Y: Tensor, X: Tensor) -> Tensor:
        points = compat.points_argument(X.unsqueeze(-2))
        return acqf.objective(transform.evaluate(Y=Y, **points) if transform else Y)

    plain = not transform and _is_identity(acqf.objective, paths)
    return weighted_sum(
        paths, np.arange(q), members, None if plain else objective, paths.xp.ones_like
    )


def _path_value(acqf: Any, paths: SamplePaths, q: int) -> ClosedForm:
    """The path itself, or its negative."""
    if q != 1 or len(paths.outputs) != 1:
        raise Unsupported("`PosteriorMean` needs one point and one output")
    sign = 1.0 if acqf.maximize else -1.0

    def signs(values: Array) -> Array:
        return sign * paths.xp.ones_like(values)

    return weighted_sum(paths, np.zeros(1, int), None, None, signs)


def _best_on_path(acqf: Any, paths: SamplePaths, q: int) -> ClosedForm:
    """max objective(path(xᵢ)) over the q and the pending points. All samples are that one path."""
    xp = paths.xp
    recognise(acqf.objective, "objective of sample paths", _OBJECTIVES)
    reductions = [getattr(one, "func", one) for one in (acqf._sample_reduction, acqf._q_reduction)]
    if acqf._constraints is not None or reductions != [torch.mean, torch.amax]:
        raise Unsupported("the function has outcome constraints or reductions of its own")
    pending = xp.zeros((0, 1)) if acqf.X_pending is None else xp.from_torch(acqf.X_pending)
    if pending.ndim != 2:
        raise Unsupported("the pending points have batch dimensions")

    def objective(Y: Tensor, X: Tensor) -> Tensor:
        return acqf.objective(Y[None], X=X)[0]

    def shares(values: Array) -> Array:
        """As in `torch.amax`, points that tie share the gradient."""
        best = xp.zeros(values.shape) + (values == xp.amax(values, -1)[:, None])
        return best / best.sum(-1)[:, None]

    called = None if _is_identity(acqf.objective, paths) else objective
    joint = weighted_sum(paths, np.zeros(q + len(pending), int), None, called, shares)
    return joint.with_pending(xp, q, pending)


def _is_identity(objective: Any, paths: SamplePaths) -> bool:
    return (
        len(paths.outputs) == 1 and known_kind(objective, [compat.IdentityMCObjective]) is not None
    )
