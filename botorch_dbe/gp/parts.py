"""What the parts of a GP share: one member of its batch, tables by task, and autograd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.runtime.turns import turn

# From the derivatives by a step's result to those by its `b x q x d` points, or None for zeros.
Pullback = Callable[[Array], Array | None]
Part = Callable[[Array], tuple[Array, Pullback]]


def flat(by: Array) -> None:
    """The pullback of a part that is constant, or constant between steps."""


@dataclass(frozen=True)
class Member:
    """One GP of a model's batch: an output, or a member of an ensemble.

    `count` is None if there is no batch. `dtype` is the model's own.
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

    def called(self, module: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A module that answers for the whole batch, as one that answers for this member."""
        if self.count is None:
            return module

        def own(X: Tensor) -> Tensor:
            result = module(X[:, None])
            return result[:, self.index if result.shape[1] > 1 else 0]

        return own

    def by_autograd(self, function: Callable[[Tensor], Tensor]) -> Part:
        """A part with no closed form. Grad mode tells whether its pullback will be called."""
        xp = self.xp

        def part(X: Array) -> tuple[Array, Pullback]:
            if isinstance(X, Tensor) and X.requires_grad:  # A second derivative is wanted.
                return function(X.to(self.dtype, copy=True)).double(), flat
            leaf = xp.to_torch(X).detach().requires_grad_(torch.is_grad_enabled())
            with turn():
                result = function(leaf.to(self.dtype, copy=True)).double()

            def pullback(by: Array) -> Array | None:
                if not result.requires_grad:
                    return None
                seed = xp.to_torch(by)
                (by_X,) = torch.autograd.grad(result, leaf, seed, True, allow_unused=True)
                return None if by_X is None else xp.from_torch(by_X)

            return xp.from_torch(result), pullback

        return part


def padded(xp: Backend, table: Array) -> Array:
    """With one more entry along each axis, NaN, for the tasks that do not exist."""
    result = xp.zeros([size + 1 for size in table.shape]) + torch.nan
    result[(slice(-1),) * table.ndim] = table
    return result


def task_indices(xp: Backend, values: Array, table: Array) -> Array:
    """Into a padded `table`. NaN makes the evaluator ask the model, which raises its own error."""
    last = len(table) - 1
    return xp.as_indices(xp.where((values >= 0) & (values < last), values, last))


def by_task(xp: Backend, column: int, values: Array) -> Part:
    """`b x q x d` points -> the `b x q` entries of `values` for the tasks in their `column`."""
    table = padded(xp, values)
    return lambda Z: (table[task_indices(xp, Z[..., column], table)], flat)


def added(first: Any, second: Any) -> Any:
    """A sum in which None stands for zeros."""
    return second if first is None else first if second is None else first + second
