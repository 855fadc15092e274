"""Functions that differ from restart to restart: they must see each in its own row.

Of a batched model's function, or of sample paths, `PerRestartFunction` makes an ordinary function
whose points carry their restart's number as a further feature. So the usual evaluators, chunks and
check can ask about any few of the restarts.

BoTorch's `IndexSampler` draws other members of an ensemble for each row, and draws anew when the
batch changes its size. A solver needs one function throughout, so there too each restart keeps its
row.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.compat import EnsembleModel, IndexSampler
from botorch_dbe.adapters.inspection import copy_logarithmic
from botorch_dbe.errors import ShapeError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.runtime.gpytorch_lock import modules_of

# (the restart of each point, `b x q x d` points, whether gradients are wanted) -> `b` values and
# their gradients.
EvaluateRestarts = Callable[[Sequence[int], np.ndarray, bool], tuple[np.ndarray, Any]]


def numbered(X: np.ndarray, restarts: Sequence[int] | None = None) -> np.ndarray:
    """`k x q x d` -> `k x q x (d + 1)`. By default the points are those of all restarts."""
    points = np.empty((*X.shape[:2], X.shape[2] + 1))
    points[..., :-1] = X
    points[..., -1] = np.array(range(len(X)) if restarts is None else restarts)[:, None]
    return points


class PerRestartFunction(Module):
    """From `numbered` points of distinct restarts to one value for each: the sum of its values.

    Attributes:
        function: It always gets points in the shape of `starts`.
        starts: `batch x q x d` points, which fill the rows of all other restarts.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], starts: Tensor) -> None:
        super().__init__()
        self.function, self.starts = function, starts
        copy_logarithmic(function, self)

    def forward(self, X: Tensor) -> Tensor:
        rows, starts = X[:, 0, -1].long(), self.starts
        whole = starts.reshape(-1, *starts.shape[-2:]).index_put((rows,), X[..., :-1])
        values = self.function(whole.view(starts.shape))
        return values.sum_to_size(self.aligned(values)).reshape(-1)[rows]

    def aligned(self, values: Tensor) -> tuple[int, ...]:
        """The starts' batch shape, aligned with `values`: leading, or broadcast by a model."""
        batch = tuple(self.starts.shape[:-2])
        extra = values.ndim - len(batch)
        if max(batch) == 1:
            return ()
        if values.shape[: len(batch)] == batch:
            return batch + (1,) * extra
        if extra >= 0 and all(n in (1, m) for n, m in zip(batch, values.shape[extra:])):
            return batch
        if extra > 0 and all(n in (1, m) for n, m in zip(batch, values.shape)):
            return batch + (1,) * extra
        raise ShapeError(
            f"`acquisition_function` returned shape {tuple(values.shape)} for starts of batch "
            f"shape {batch}. Make it return at least one value for each q-batch."
        )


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
