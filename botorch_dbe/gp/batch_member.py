"""Selects one GP from a batched model, whose tensors and modules serve the whole batch."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, zero_pullback
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


@dataclass(frozen=True)
class BatchMember:
    """One GP of a model's batch: an output, or a member of an ensemble.

    Attributes:
        xp: The backend that its arrays live on.
        dtype: The model's own dtype. The arrays are float64 whatever it is.
        index: Its position in the batch.
        count: The size of the batch, or None if the model has no batch.
    """

    xp: Backend
    dtype: torch.dtype
    index: int = 0
    count: int | None = None

    def of(self, tensor: Tensor, *shape: int) -> Array:
        """This member's share of a tensor, broadcast to `shape`."""
        array = self.xp.from_torch(tensor)
        if array.ndim > len(shape):
            if array.ndim > len(shape) + 1 or len(array) not in (1, self.count):
                raise Unsupported("a hyperparameter has batch dimensions")
            array = array[self.index if len(array) > 1 else 0]
        return array if array.shape == shape else self.xp.broadcast_to(array, shape)

    def called(self, module: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A module that answers for the whole batch, as one that answers for this member."""
        if self.count is None:
            return module

        def own(*points: Tensor) -> Tensor:
            result = module(*(X[:, None] for X in points))
            return result[:, self.index if result.shape[1] > 1 else 0]

        return own

    def by_autograd(self, function: Callable[[Tensor], Tensor]) -> Differentiable:
        """A torch function with no closed form, given a pullback that calls autograd.

        The graph is recorded only if grad mode is on.
        """
        xp = self.xp

        def part(X: Array) -> tuple[Array, Pullback]:
            if isinstance(X, Tensor) and X.requires_grad:  # A second derivative is wanted.
                return function(X.to(self.dtype, copy=True)).double(), zero_pullback
            leaf = xp.for_model(X).detach().requires_grad_(torch.is_grad_enabled())
            with gpytorch_lock():
                result = function(leaf.to(self.dtype, copy=True))

            def pullback(by: Array) -> Array | None:
                if not result.requires_grad:
                    return None
                by_result = xp.for_model(by)
                (by_X,) = torch.autograd.grad(
                    result, leaf, by_result, retain_graph=True, allow_unused=True
                )
                return None if by_X is None else xp.from_torch(by_X)

            return xp.from_torch(result), pullback

        return part
