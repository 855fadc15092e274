"""Decides which calls of a model's `posterior` get their moments without the joint covariance."""

from contextlib import suppress
from inspect import signature
from itertools import dropwhile
from sys import _getframe
from traceback import walk_stack
from types import FrameType
from typing import Any

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.models.reading import submodels
from botorch_dbe.errors import Unsupported
from botorch_dbe.evaluators.lean.marginals import marginal_posterior
from botorch_dbe.patching.swap import Function, is_ours
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.same_as_botorch import follows_botorch

# With fewer, BoTorch takes no longer than we do to check a few rows and to copy the model.
MIN_POINTS, MIN_ENSEMBLE_POINTS = 2000, 500


def with_marginals(original: Function) -> Function:
    """Our method in the place of one class's `posterior`."""

    def posterior(*args: Any, **kwargs: Any) -> Any:
        X = args[1] if len(args) > 1 else kwargs.get("X")
        is_large = isinstance(X, Tensor) and X.shape[:-1].numel() >= MIN_ENSEMBLE_POINTS
        if is_large and not follows_botorch():
            with suppress(Exception):  # If the fault is the caller's, BoTorch raises its own error.
                return _served(original, args, kwargs)
        return original(*args, **kwargs)

    return posterior


def _served(original: Function, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    given = signature(original).bind(*args, **kwargs).arguments
    given.update(given.pop("kwargs", {}))
    model, X = given.pop("self"), given.pop("X")
    is_ensemble = all(map(compat.is_ensemble, submodels(model)))
    if X.shape[:-1].numel() < MIN_POINTS and not is_ensemble:
        raise Unsupported("few points")
    noisy, transform = given.pop("observation_noise", False), given.pop("posterior_transform", None)
    if not isinstance(noisy, bool) or given.pop("output_indices", None) is not None or given:
        raise Unsupported("another argument is set")
    # An ensemble's graph would hold several covariances for each member, and so take gigabytes.
    if torch.is_grad_enabled() and not (is_ensemble and X.ndim == 2 and transform is None):
        raise Unsupported("gradients")
    if torch.jit.is_tracing() or unpack_dual(X).tangent is not None:
        raise Unsupported("the operations are being followed")
    owner = next(kind for kind in type(model).__mro__ if "posterior" in vars(kind))
    if original.__qualname__ != f"{owner.__qualname__}.posterior":
        raise Unsupported("a subclass calls its parent's method, perhaps at other points")
    frames = (frame for frame, _ in walk_stack(_getframe()))
    if any(map(_needs_original, dropwhile(lambda one: one.f_code.co_name != "_redirect", frames))):
        raise Unsupported("the call is part of a search, a check or an acquisition function")
    with gpytorch_lock():
        return marginal_posterior(original, model, X, noisy, transform)


def _needs_original(frame: FrameType) -> bool:
    """Our checks must not rest on our closed forms, and BoTorch's own callers go on to sample."""
    package, name = str(frame.f_globals.get("__package__")), frame.f_code.co_name
    if package.startswith("botorch_dbe."):
        return is_ours(frame) and package != __package__  # The runner runs a user's code.
    if package.partition(".")[0] == "botorch":
        return name not in ("posterior", "_redirect")
    return name == "forward" and isinstance(frame.f_locals.get("self"), AcquisitionFunction)
