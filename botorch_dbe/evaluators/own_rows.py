"""Functions that differ from restart to restart: those of a batched model, and sample paths.

Such a function must see every restart at its own batch index. `InOwnRows` makes an ordinary
function of it, whose points carry their restart's number as a further feature. So the usual
evaluators, chunks and check can ask about any few of the restarts.
"""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.inspection import copy_logarithmic
from botorch_dbe.errors import ShapeError


def numbered(X: np.ndarray, restarts: Sequence[int] | None = None) -> np.ndarray:
    """`k x q x d` -> `k x q x (d + 1)`. By default the points are those of all restarts."""
    points = np.empty((*X.shape[:2], X.shape[2] + 1))
    points[..., :-1] = X
    points[..., -1] = np.array(range(len(X)) if restarts is None else restarts)[:, None]
    return points


class InOwnRows(Module):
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
