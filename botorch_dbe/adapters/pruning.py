"""BoTorch's `is_non_dominated` in less time, and with it the pruning of a baseline."""

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.acquisition.pareto import non_dominated
from botorch_dbe.adapters import compat

MAX_OBJECTIVES = 16  # With many more, our copies would take more memory than BoTorch does.
_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32)
# The constructor's arguments that it passes on to the pruning, under the same names.
_PASSED_ON = ("model", "objective", "constraints", "marginalize_dim")
_OF_PRUNING = {*_PASSED_ON, "X", "ref_point", "num_samples", "max_frac"}


def with_quick_fronts(original: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Our function in the place of `is_non_dominated`, which is `original`."""

    def is_non_dominated(Y: Tensor, maximize: bool = True, deduplicate: bool = True) -> Tensor:
        points = _read(Y)
        if points is None:
            return original(Y, maximize=maximize, deduplicate=deduplicate)
        mask = non_dominated(points, bool(maximize), bool(deduplicate))
        return torch.from_numpy(mask.reshape(Y.shape[:-1]))

    return is_non_dominated


def _read(Y: Any) -> np.ndarray | None:
    """A `b x n x m` view of the points, or None if they are for BoTorch."""
    if type(Y) is not Tensor or not Y.is_cpu or Y.dtype not in _DTYPES or torch.jit.is_tracing():
        return None
    if Y.ndim < 2 or not Y.numel() or Y.shape[-1] > MAX_OBJECTIVES:
        return None
    try:
        points = (Y.view(-1, *Y.shape[-2:]) if Y.ndim > 3 else Y).numpy(force=True)
    except (RuntimeError, TypeError):  # It would take a copy, or has no plain storage.
        return None
    if np.isnan(points.max()):  # What BoTorch makes of NaN depends on the size and the order.
        return None
    return points[None] if Y.ndim == 2 else points


def with_baseline_pruned(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """The `arguments` of the noisy hypervolume function `kind`, with its pruning done already.

    They come back as they are if we cannot be sure to prune as its constructor would.
    """
    X, ref_point = arguments.get("X_baseline"), arguments.get("ref_point")
    if not arguments.get("prune_baseline") or not isinstance(X, Tensor) or X.ndim != 2:
        return arguments
    prune = _quick_pruning()
    if prune is None or compat.new_arguments(kind) or ref_point is None or len(ref_point) < 2:
        return arguments
    ref_point = torch.as_tensor(ref_point, dtype=X.dtype, device=X.device)
    X = prune(X=X, ref_point=ref_point, **{name: arguments.get(name) for name in _PASSED_ON})
    return arguments | {"X_baseline": X, "prune_baseline": False}


def _quick_pruning() -> Callable[..., Tensor] | None:
    """BoTorch's pruning, run with globals of its own in which `is_non_dominated` is ours."""
    prune, theirs = compat.prune_inferior_points_multi_objective, compat.is_non_dominated
    if type(prune) is not FunctionType or prune.__globals__.get("is_non_dominated") is not theirs:
        return None
    if compat.named_parameters(prune).keys() != _OF_PRUNING:
        return None
    if list(compat.named_parameters(theirs)) != ["Y", "maximize", "deduplicate"]:
        return None
    names = prune.__globals__ | {"is_non_dominated": with_quick_fronts(compat.is_non_dominated)}
    copy = FunctionType(prune.__code__, names, None, prune.__defaults__, prune.__closure__)
    return partial(copy, **(prune.__kwdefaults__ or {}))
