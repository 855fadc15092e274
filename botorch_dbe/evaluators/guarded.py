"""A fast evaluator, with the function itself behind it.

A search steers around a region that is wrongly NaN, and the final check would never see it. So an
error or a value that is not finite proves nothing, until the function itself has given it too.
"""

import math
from typing import Any

import numpy as np

from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import Fast, objection, value_scale
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS, Chunked, is_out_of_memory
from botorch_dbe.gp.recognition import describe_failure


class Guarded:
    """Once the function has answered where `fast` did not, `failure` says so, and it takes over."""

    def __init__(self, fast: Fast, autograd: Autograd, limit: int | None) -> None:
        self.fast = fast
        self._autograd = autograd
        self._limit = limit
        self._slow = Chunked(autograd, limit)
        self.failure: str | None = None
        self._scale: float | None = None  # Known once `fast` has answered.

    def chunk_size(self, limit: int | None) -> int:
        return (self._autograd if self.failure else self.fast).chunk_size(limit)

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        if self.failure is not None:
            return self._slow(X, gradient)
        try:
            values, gradients = self.fast(X, gradient)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            failure = describe_failure(self.fast.name, error)
            answer = self._slow(X, gradient)  # An error of the user's own code comes again here.
            if isinstance(error, NUMERICAL_ERRORS) and np.isnan(answer[0]).any():
                raise
            self.failure = failure
            return answer
        # One number that is finite only if all values and gradients are: the cheapest test.
        total = sum(values.tolist()) + (np.vdot(gradients, gradients) if gradient else 0.0)
        if not math.isfinite(total) and not self._fails_alike(X, values, gradients):
            self.failure = f"the {self.fast.name} evaluator is not finite where the function is"
            return self._slow(X, gradient)
        if self._scale is None:
            self._scale = value_scale(self._autograd.function, values)
        return values, gradients

    def _fails_alike(self, X: np.ndarray, values: np.ndarray, gradients: Any) -> bool:
        """Whether the function itself is not finite wherever these results are not."""
        doubted = X[~np.isfinite(values)]
        if len(doubted) and np.isfinite(self._slow.values(doubted)).any():
            return False
        if gradients is None:
            return True
        doubted = X[np.isfinite(values) & ~np.isfinite(gradients).all((1, 2))]
        if not len(doubted):
            return True
        _, true_gradients = self._slow(doubted, True)
        return not np.isfinite(true_gradients).all((1, 2)).any()

    def objection(self, X: np.ndarray, true: np.ndarray) -> str | None:
        """Why what `fast` has answered cannot be trusted, given the `true` values at `X`."""
        if self.failure is not None and self._scale is None:
            return None  # It has answered nothing.
        return objection(self.fast, self._autograd, X, true, self._limit, self._scale or 0.0)
