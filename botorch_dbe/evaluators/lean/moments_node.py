"""The closed-form moments of a posterior as one node of an autograd graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.gp.backend import Backend
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output


def differentiable_moments(
    X: Tensor, xp: Backend, outputs: Sequence[Output], on_torch: Callable[[], Sequence[Output]]
) -> list[Moments]:
    """Each output's moments at `batch x q x d` points, as float64 tensors with that batch shape.

    `on_torch` gives the same outputs on the torch backend. Only second derivatives need them.
    """
    gradient = X.requires_grad and torch.is_grad_enabled()
    flat = _Node.apply(X, xp, outputs, on_torch, gradient)
    return _grouped(flat, len(outputs))


def _grouped(flat: Sequence[Any], count: int) -> list[Moments]:
    size = len(flat) // count
    return [Moments(*flat[i : i + size]) for i in range(0, len(flat), size)]


def _flattened(moments: Sequence[Moments], batch: torch.Size) -> list[Any]:
    """The arrays of all `moments` in turn, with the shape `batch` for their first dimension."""
    arrays = [array for one in moments for array in one if array is not None]
    return [array.reshape((*batch, *array.shape[1:])) for array in arrays]


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, X: Tensor, xp: Backend, outputs: list[Output], on_torch: Any, gradient: bool
    ) -> tuple[Tensor, ...]:
        points = xp.from_torch(X).reshape(-1, *X.shape[-2:])
        with np.errstate(all="ignore"), torch.set_grad_enabled(gradient):
            moments, pullbacks = zip(*[output(points) for output in outputs])
        if gradient:
            ctx.xp, ctx.on_torch, ctx.pullbacks = xp, on_torch, pullbacks
            ctx.save_for_backward(X)
        return tuple(map(xp.to_torch, _flattened(moments, X.shape[:-2])))

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor | None, ...]:
        (X,) = ctx.saved_tensors
        xp = ctx.xp
        if torch.is_grad_enabled():  # A second derivative needs the closed form as a graph.
            points = X.double().reshape(-1, *X.shape[-2:])
            moments = _flattened([output(points)[0] for output in ctx.on_torch()], X.shape[:-2])
            (by_X,) = torch.autograd.grad(moments, X, by, create_graph=True)
            return by_X, None, None, None, None
        arrays = [xp.from_torch(one).reshape(-1, *one.shape[X.ndim - 2 :]) for one in by]
        by_moments = _grouped(arrays, len(ctx.pullbacks))
        with np.errstate(all="ignore"):
            total = sum(pullback(one) for pullback, one in zip(ctx.pullbacks, by_moments))
        return xp.to_torch(total).to(X.dtype).reshape(X.shape), None, None, None, None
