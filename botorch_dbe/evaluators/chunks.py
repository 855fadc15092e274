"""Evaluation in chunks that fit the caller's limit, the memory and the time left."""

import math
from time import perf_counter
from typing import Any, Protocol

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError

from botorch_dbe.engine.deadline import NEVER, Deadline

NUMERICAL_ERRORS = (
    NotPSDError,
    NanError,
    torch.linalg.LinAlgError,
    np.linalg.LinAlgError,
    FloatingPointError,
)
# This many points that each raise, with none that works, show that no point is to blame.
_MAX_FAILURES = 128
_MAX_PARTS = 8  # In which optional points are tried, after one of them has raised.


class Evaluator(Protocol):
    """From `b x q x d` points to `b` values and, if asked for, their gradients."""

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]: ...

    def chunk_size(self, limit: int | None) -> int: ...


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    # torch's CPU allocator, and some CUDA libraries, have no class of their own.
    signs = ("can't allocate memory", "not enough memory", "out of memory", "ALLOC_FAILED")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


class Chunked:
    """Evaluates any number of q-batches, a chunk at a time.

    Points that raise a numerical error, or that the deadline leaves out, get NaN.
    """

    def __init__(self, evaluator: Evaluator, limit: int | None, deadline: Deadline = NEVER) -> None:
        self._evaluator = evaluator
        self._size = evaluator.chunk_size(limit)
        self._deadline = deadline
        self._seconds_per_point = 0.1  # A cautious guess, until a chunk has been timed.
        self._failures: float = 0  # Single points that raised; -inf once any call has worked.

    def values(self, X: np.ndarray) -> np.ndarray:
        return self(X, False)[0]

    def __call__(
        self,
        X: np.ndarray,
        gradient: bool,
        until_finite: bool = False,
        optional: np.ndarray | bool = False,
    ) -> tuple[np.ndarray, Any]:
        """With `until_finite`, go on past the deadline until some value is finite.

        The `optional` points are those that BoTorch would not have asked for. Any error at them
        gives NaN, unless no point repeats it. Many of them are dropped in parts, to save calls.
        """
        try:
            if self._deadline.end == math.inf and len(X) <= self._size:
                return self._bisecting(X, gradient)
            return self._in_chunks(X, gradient, until_finite)
        except Exception as error:
            optional = np.broadcast_to(optional, len(X))
            if not optional.any() or is_out_of_memory(error):
                raise
            unexplained: Exception | None = error
        values, gradients = np.full(len(X), np.nan), np.full(X.shape, np.nan)
        parts = np.flatnonzero(~optional), *np.array_split(np.flatnonzero(optional), _MAX_PARTS)
        for rows in filter(len, parts):
            try:
                values[rows], gradients[rows] = self(X[rows], gradient, until_finite)
            except Exception:
                if not optional[rows[0]]:
                    raise
                unexplained = None
        if unexplained is not None:
            raise unexplained
        return values, gradients if gradient else None

    def _in_chunks(
        self, X: np.ndarray, gradient: bool, until_finite: bool
    ) -> tuple[np.ndarray, Any]:
        timed = self._deadline.end < math.inf
        values = np.full(len(X), np.nan)
        gradients = np.full(X.shape, np.nan) if gradient else None
        done = 0
        while done < len(X):
            size = self._size
            if timed:
                if self._deadline.passed and (not until_finite or np.isfinite(values).any()):
                    break
                affordable = self._deadline.remaining / self._seconds_per_point
                size = int(min(size, max(affordable, 2)))
            began = perf_counter()
            part = slice(done, done + size)
            values[part], part_gradients = self._bisecting(X[part], gradient)
            if gradients is not None:
                gradients[part] = part_gradients
            done += size
            self._seconds_per_point = (perf_counter() - began + 1e-9) / len(values[part])
        return values, gradients

    def _bisecting(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        """Evaluate X, in halves if it is too large or if some point of it raises."""
        if len(X) <= self._size:
            try:
                answer = self._evaluator(X, gradient)
                self._failures = -math.inf
                return answer
            except NUMERICAL_ERRORS:
                self._failures += len(X) == 1
                if self._failures >= _MAX_FAILURES:
                    raise
                if len(X) == 1:
                    return np.full(1, np.nan), np.full(X.shape, np.nan) if gradient else None
            except Exception as error:
                if len(X) == 1 or not is_out_of_memory(error):
                    raise
                self._size = (len(X) + 1) // 2
        # Outside the handlers, whose traceback holds on to the failed attempt's memory.
        values, gradients = zip(*(self._bisecting(half, gradient) for half in np.array_split(X, 2)))
        return np.concatenate(values), np.concatenate(gradients) if gradient else None
