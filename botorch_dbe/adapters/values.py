"""Reads plain numbers and points from BoTorch's objects, and from GPyTorch's settings."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import settings
from torch import Tensor

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend


def scalar(value: Any, name: str) -> float:
    """`value` as a float. `name` is for the refusal, if it is a tensor of several numbers."""
    if isinstance(value, Tensor) and value.numel() != 1:
        raise Unsupported(f"`{name}` is not a single number")
    return float(value.detach() if isinstance(value, Tensor) else value)


def read_points(points: Tensor | None, name: str, xp: Backend) -> Array | None:
    """`n x d` points as an array, or None if there are none. `name` is for the refusal."""
    if points is None or not points.numel():
        return None
    if points.ndim != 2:
        raise Unsupported(f"`{name}` has batch dimensions")
    return xp.from_torch(points)


def jitters_for(dtype: torch.dtype) -> Sequence[float]:
    """What GPyTorch adds to the diagonal in each attempt at a Cholesky factorization."""
    first = settings.cholesky_jitter.value(dtype)
    return [0.0, *(first * 10**i for i in range(settings.cholesky_max_tries.value()))]


def min_variance(dtype: torch.dtype) -> float:
    """GPyTorch's lower limit on a variance."""
    return settings.min_variance.value(dtype)
