"""The fastest evaluator: the posterior and the acquisition function both in closed form."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch

from botorch_dbe.adapters.functions.registry import read_function
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


class Fused:
    """Evaluates `acqf` with hand-written gradients. The arguments are `read_function`'s."""

    name: ClassVar[str] = "fused"
    reason: ClassVar[None] = None

    def __init__(self, acqf: Any, xp: Backend, *arguments: Any, **keywords: Any) -> None:
        self.xp, self._copy = xp, partial(Fused, acqf, xp, *arguments, **keywords)
        self._closed_form = read_function(acqf, xp, *arguments, **keywords)
        self._function = np.errstate(all="ignore")(self._closed_form.function)

    def chunk_size(self, limit: int | None) -> int:
        """By its own memory budget: `limit` is for the caller's acquisition function."""
        return self._closed_form.chunk

    def with_round_off(self, multiples: tuple[float, float]) -> "Fused":
        """A copy whose means and variances are moved by `multiples` of their round-off."""
        with gpytorch_lock():
            return self._copy(round_off_shift=multiples)

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        return self.xp.to_numpy(*self.on_device(self.xp.from_numpy(X), gradient))

    def on_device(self, X: Array, gradient: bool) -> tuple[Array, Array | None]:
        """Like a call, but from and to the backend's own arrays."""
        if torch.is_grad_enabled() == gradient:  # As in every round of a search.
            return self._function(X, gradient)
        with torch.set_grad_enabled(gradient):
            return self._function(X, gradient)
