"""Functions that differ from restart to restart: they must see each in its own row.

Of a batched model's function, or of sample paths, `PerRestartFunction` makes an ordinary function
whose points carry their restart's number as a further feature. So the usual evaluators, chunks and
check can ask about any few of the restarts.

BoTorch's `IndexSampler` draws other members of an ensemble for each row, and draws anew when the
batch changes its size. A solver needs one function throughout, so there too each restart keeps its
row.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from botorch_dbe.adapters.compat import EnsembleModel, IndexSampler, is_ensemble
from botorch_dbe.adapters.inspection import copy_logarithmic
from botorch_dbe.adapters.models.paths import read_paths
from botorch_dbe.errors import ShapeError, Unsupported
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock, modules_of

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


@dataclass(frozen=True)
class PathObjective:
    """What is to be maximized on each path, by the caller's own code.

    Each path has restarts of its own. They are numbered in the order of a `paths x restarts`
    tensor, where `paths` may be several dimensions.

    Attributes:
        paths: From `[paths x] n x d` points to `paths x n x m` values.
        transform: From those to `paths x n` or `paths x n x 1` values. None is the identity.
        num_restarts: For each path.
    """

    paths: Callable[[Tensor], Tensor]
    transform: Callable[[Tensor], Tensor] | None
    num_restarts: int

    def __call__(self, X: Tensor) -> Tensor:
        """`paths x restarts x 1 x d` points -> `paths x restarts` values."""
        values = self.on_every_path(X.squeeze(-2))
        if values.numel() != X.shape[:-2].numel():
            raise ShapeError(
                f"`paths` and `sample_transform` gave shape {tuple(values.shape)} for points of "
                f"batch shape {tuple(X.shape[:-2])}. They must give one value for each point. For "
                "an ensemble, draw the paths with `ensemble_as_batch=True`."
            )
        if X.requires_grad and not values.requires_grad:
            raise RuntimeError(
                "`paths` or `sample_transform` has no gradient. Keep both differentiable in X."
            )
        return values.reshape(X.shape[:-2])

    def on_every_path(self, points: Tensor) -> Tensor:
        """The `paths x n` values of `[paths x] n x d` points."""
        with gpytorch_lock():
            Y = self.paths(points.clone())  # A copy, since the caller's code may write into it.
        return self.of_outputs(Y)

    def of_outputs(self, Y: Tensor) -> Tensor:
        return (self.transform(Y) if self.transform else Y).squeeze(-1)


class FusedPaths:
    """Evaluates `numbered` points in closed form, each on its own path only. Raises `Unsupported`.

    Attributes:
        raw_values: The `paths x n` values of the `n x d` points that it was built with.
    """

    name: ClassVar[str] = "fused"
    reason: ClassVar[None] = None

    def __init__(
        self, objective: PathObjective, points: Tensor, xp: Backend, round_off: float = 0.0
    ) -> None:
        """`round_off` is as in `read_paths`."""
        model: Any = objective.paths
        self._objective, self._points = objective, points
        self.xp = xp
        paths = self._paths = read_paths(model, xp, points.shape[-1], round_off)
        if is_ensemble(model.model) and not model.ensemble_as_batch:
            raise Unsupported("the members of the ensemble share their points")
        self._dtype = torch.promote_types(paths.dtype, points.dtype)
        X, size = xp.from_torch(points)[:, None], 4 * paths.chunk
        parts = [paths.on_every_path(X[i : i + size]) for i in range(0, len(X), size)]
        Y = xp.for_model(xp.concatenate(parts, -2)).to(self._dtype)
        Y = Y.reshape(*model.batch_shape, *Y.shape[-2:])
        # The transform may differ by path, so it always gets outputs for all restarts.
        self._idle = Y[..., :1, :].repeat_interleave(objective.num_restarts, -2)
        with torch.no_grad():
            self.raw_values = objective.of_outputs(Y)
        if self.raw_values.shape[:-1] != model.batch_shape:
            raise Unsupported("`sample_transform` changes the number of paths")

    def chunk_size(self, limit: int | None) -> int:
        return sys.maxsize  # It keeps to a memory budget of its own.

    def with_round_off(self, multiples: tuple[float, float]) -> "FusedPaths":
        """A path is a mean function, and has no variance to move."""
        return FusedPaths(self._objective, self._points[:2], self.xp, multiples[0])

    def __call__(self, X: np.ndarray, gradient: bool) -> tuple[np.ndarray, Any]:
        xp, restarts = self.xp, X[:, 0, -1].astype(int)
        owners, points = restarts // self._objective.num_restarts, X[:, 0, :-1].copy()
        with np.errstate(all="ignore"):
            Y, jacobian = self._with_jacobian(owners, xp.from_numpy(points))
            values, by_X = Y[:, 0], jacobian[:, 0]
            if self._objective.transform:
                values, by_Y = self._transformed(xp.for_model(xp.from_numpy(restarts)), Y)
                # by_x = Σ by_Yⱼ dYⱼ/dx, over the outputs j
                by_X = (by_Y[..., None] * jacobian).sum(1)
        gradients = np.zeros(X.shape)
        values, gradients[:, 0, :-1] = xp.to_numpy(values, by_X)
        return values, gradients if gradient else None

    @torch.enable_grad()
    def _transformed(self, restarts: Tensor, Y: Array) -> tuple[Array, Array]:
        """The transform of the `k x m` outputs of k restarts, and its gradient by autograd."""
        leaf = self.xp.for_model(Y).to(self._dtype).requires_grad_()
        whole = self._idle.flatten(0, -2).index_put((restarts,), leaf).view_as(self._idle)
        values = self._objective.of_outputs(whole).reshape(-1)[restarts]
        (by_Y,) = torch.autograd.grad(values.sum(), leaf, materialize_grads=True)
        return self.xp.from_torch(values.detach()), self.xp.from_torch(by_Y)

    def _with_jacobian(self, owners: np.ndarray, X: Array) -> tuple[Array, Array]:
        """`k x m` values and `k x m x d` derivatives. `owners` number the paths of all members."""
        xp, paths = self.xp, self._paths
        m = len(paths.outputs)
        numbers, members = np.divmod(owners, len(paths.outputs[0]))
        numbers, members = xp.from_numpy(numbers), np.broadcast_to(members[:, None], (len(X), m))
        values, jacobians = [], []
        # Each chunk is differentiated at once, while its angles are still in the cache.
        for first in range(0, len(X), paths.chunk):
            part = slice(first, first + paths.chunk)
            Y, pullback = paths(X[part, None], numbers[part], members[part])
            rows = [pullback(xp.zeros(Y.shape) + unit) for unit in xp.eye(m)]
            values.append(Y)
            jacobians.append(xp.concatenate(rows, 1))
        return xp.concatenate(values), xp.concatenate(jacobians)
