"""The evaluator for any acquisition function: its own `forward`, and torch's autograd."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.real_fantasies import called
from botorch_dbe.errors import ShapeError, no_gradient
from botorch_dbe.evaluators import separate_rows
from botorch_dbe.gp.backend import download
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock, holds_gpytorch

# Without a `batch_limit`. It keeps memory flat in the raw samples, at little cost in time.
_DEFAULT_LIMIT = 256


@dataclass(frozen=True)
class Autograd:
    """Calls an acquisition function at NumPy points.

    Attributes:
        name: What the report calls this evaluator.
        function: From `b x q x d` points to `b` values.
        dtype: The dtype in which `function` gets its points.
        device: The device on which it gets them.
        reason: Why no faster evaluator is used, for the report.
        rows_apart: Whether to undo the mixing of q-batches that `separate_rows.py` describes.
        alone: Whether to pass each q-batch on its own, since `function` mixes them in another way.
    """

    name: ClassVar[str] = "autograd"

    function: Callable[[Tensor], Tensor]
    dtype: torch.dtype
    device: torch.device
    reason: str | None = None
    rows_apart: bool = True
    alone: bool = False

    @property
    def _callers_function(self) -> Any:
        return self.function

    @cached_property
    def _reaches_gpytorch(self) -> bool:
        return holds_gpytorch(self.function)

    def because(self, reason: str) -> Self:
        return replace(self, reason=reason)

    def chunk_size(self, limit: int | None) -> int:
        function = self._callers_function
        if self.alone or (self.rows_apart and separate_rows.needs_single_rows(function)):
            return 1
        return limit or _DEFAULT_LIMIT

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        """`b x q x d` points -> `b` values and, if asked for, their `b x q x d` gradients."""
        points = torch.from_numpy(X).to(self.device, self.dtype, copy=True).requires_grad_(gradient)
        lock = gpytorch_lock() if self._reaches_gpytorch else nullcontext()
        with lock, torch.set_grad_enabled(gradient):
            values = self._values(points)
            if not gradient:
                return download(values, None)
            gradients = None
            if values.requires_grad:
                (gradients,) = torch.autograd.grad(values.sum(), points, allow_unused=True)
        if gradients is None:
            if values.isfinite().any():
                raise no_gradient()
            gradients = torch.zeros_like(
                points
            )  # A function may give up on a batch with a constant.
        return download(values, gradients)

    def _values(self, points: Tensor) -> Tensor:
        if self.rows_apart and separate_rows.can_be_arranged(self._callers_function):
            points = separate_rows.arranged(self._callers_function, points)
        values = called(self.function, points)
        b = len(points)
        if not isinstance(values, Tensor) or values.numel() != b:
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values)
            raise ShapeError(
                f"`acq_function` returned {got} for X of shape {tuple(points.shape)}. Make it "
                f"return a tensor with one value per q-batch, of shape ({b},)."
            )
        return values.reshape(b)
