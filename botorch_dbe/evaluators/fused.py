"""Moments and head in closed form, with no graph."""

from typing import Any, ClassVar

import numpy as np
import torch

from botorch_dbe.acquisition.closed_form import read_function
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


class Fused:
    name: ClassVar[str] = "fused"
    reason: ClassVar[None] = None

    def __init__(
        self,
        acqf: Any,
        xp: Backend,
        q: int,
        d: int,
        one_call: bool,
        round_off_shift: tuple[float, float] | None = None,
    ) -> None:
        self.xp, self._source = xp, (acqf, xp, q, d, one_call)
        self._closed = read_function(acqf, xp, q, d, one_call, round_off_shift)
        self._function = np.errstate(all="ignore")(self._closed.function)

    def chunk_size(self, limit: int | None) -> int:
        """By its own memory budget: `limit` is for the caller's acquisition function."""
        return self._closed.chunk

    def with_round_off(self, multiples: tuple[float, float]) -> "Fused":
        with gpytorch_lock():
            return Fused(*self._source, multiples)

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        return self.xp.to_numpy(*self.on_device(self.xp.from_numpy(X), gradient))

    def on_device(self, X: Array, gradient: bool) -> tuple[Array, Array | None]:
        if torch.is_grad_enabled() == gradient:  # As in every round of a search.
            return self._function(X, gradient)
        with torch.set_grad_enabled(gradient):
            return self._function(X, gradient)
