"""The closed-form moments of a posterior as one node of an autograd graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments


def differentiable_moments(
    X: Tensor,
    xp: Backend,
    outputs: Sequence[Any],
    on_torch: Callable[[], Sequence[Any]],
    batched: bool = False,
) -> list[Moments]:
    """Each output's moments at `batch x q x d` points, as float64 tensors with that batch shape.

    Outputs that are `batched` broadcast their own batch shape with it. `on_torch` gives the same
    outputs on the torch backend. Only second derivatives need them.
    """
    gradient = X.requires_grad and torch.is_grad_enabled()
    flat = _Node.apply(X, xp, outputs, on_torch, batched, gradient)
    return _grouped(flat, len(outputs))


def _grouped(flat: Sequence[Any], count: int) -> list[Moments]:
    size = len(flat) // count
    return [Moments(*flat[i : i + size]) for i in range(0, len(flat), size)]


def _evaluated(outputs: Sequence[Any], X: Array, batched: bool) -> tuple[list[Array], Any]:
    """The arrays of all outputs' moments in turn, and the pullback from such a list to `X`."""
    points = X if batched else X.reshape(-1, *X.shape[-2:])
    moments, pullbacks = zip(*[output(points) for output in outputs])
    arrays = [array for one in moments for array in one if array is not None]
    shapes = [array.shape for array in arrays]
    if not batched:
        arrays = [array.reshape((*X.shape[:-2], *array.shape[1:])) for array in arrays]

    def pullback(by: Sequence[Array]) -> Array:
        by_moments = _grouped([one.reshape(shape) for one, shape in zip(by, shapes)], len(outputs))
        total: Array = sum(back(one) for back, one in zip(pullbacks, by_moments))
        return total.reshape(X.shape)

    return arrays, pullback


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, X: Tensor, xp: Backend, outputs: Any, on_torch: Any, batched: bool, gradient: bool
    ) -> tuple[Tensor, ...]:
        with np.errstate(all="ignore"), torch.set_grad_enabled(gradient):
            arrays, pullback = _evaluated(outputs, xp.from_torch(X), batched)
        if gradient:
            ctx.xp, ctx.on_torch, ctx.batched, ctx.pullback = xp, on_torch, batched, pullback
            ctx.save_for_backward(X)
        return tuple(map(xp.for_model, arrays))

    @staticmethod
    def backward(ctx: Any, *by: Tensor) -> tuple[Tensor | None, ...]:
        (X,) = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the closed form as a graph.
            moments, _ = _evaluated(ctx.on_torch(), X.double(), ctx.batched)
            (by_X,) = torch.autograd.grad(moments, X, by, create_graph=True)
        else:
            with np.errstate(all="ignore"):
                by_X = ctx.xp.for_model(ctx.pullback(list(map(ctx.xp.from_torch, by)))).to(X.dtype)
        return by_X, None, None, None, None, None
