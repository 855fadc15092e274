"""Functions whose value at a point depends on that point's row in the batch.

BoTorch's `IndexSampler` draws other members of an ensemble for each row, and draws anew when the
batch changes its size. A solver needs one function throughout, so each restart then keeps its row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from botorch_dbe.adapters.known import EnsembleModel, IndexSampler
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.runtime.gpytorch_lock import modules_of

# (the restart of each point, `b x q x d` points, whether gradients are wanted) -> `b` values and
# their gradients.
EvaluateRestarts = Callable[[Sequence[int], np.ndarray, bool], tuple[np.ndarray, Any]]


def samples_by_index(acqf: Any) -> bool:
    """Whether `acqf` has an ensemble model, or a sampler that draws members of one."""
    return any(isinstance(one, EnsembleModel | IndexSampler) for one in modules_of(acqf))


def depends_on_row(chunked: Chunked, X: np.ndarray, dtype: torch.dtype) -> bool:
    """Whether the points `X`, each given twice in one batch, get two different values."""
    first, second = chunked.values(X.repeat(2, 0)).reshape(-1, 2).T
    round_off = 1e3 * torch.finfo(dtype).eps
    return not np.allclose(first, second, rtol=round_off, atol=0.0, equal_nan=True)


def in_own_rows(
    evaluate: Callable[[np.ndarray, bool], Any], starts: np.ndarray
) -> EvaluateRestarts:
    """`evaluate` always gets one point for each restart. An idle restart's row holds its start."""

    def by_row(restarts: Sequence[int], X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        rows = np.array(restarts)
        waiting = np.arange(len(X))
        values, gradients = np.empty(len(X)), np.empty(X.shape)
        while len(waiting):  # Finite differences ask for several points in one row.
            filled, first = np.unique(rows[waiting], return_index=True)
            now = waiting[first]
            waiting = np.delete(waiting, first)
            points = starts.copy()
            points[filled] = X[now]
            all_values, all_gradients = evaluate(points, gradient)
            values[now] = all_values[filled]
            if gradient:
                gradients[now] = all_gradients[filled]
        return values, gradients if gradient else None

    return by_row
