"""Evaluators for many sample paths at once, each with restarts of its own.

The points of all restarts form one `paths x restarts x d` tensor, where `paths` may be several
dimensions. The engine numbers them in that order, and asks only about those that are still active.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.known import is_ensemble
from botorch_dbe.adapters.models.paths import read_paths
from botorch_dbe.engine.driver import Evaluate
from botorch_dbe.errors import ShapeError, Unsupported
from botorch_dbe.gp.backend import Array, backend_for, download
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


@dataclass(frozen=True)
class PathObjective:
    """What is to be maximized on each path, by the caller's own code.

    Attributes:
        paths: From `[paths x] n x d` points to `paths x n x m` values.
        transform: From those to `paths x n` or `paths x n x 1` values. None is the identity.
    """

    paths: Callable[[Tensor], Tensor]
    transform: Callable[[Tensor], Tensor] | None

    def __call__(self, X: Tensor) -> Tensor:
        with gpytorch_lock():
            Y = self.paths(X)
        return self.of_outputs(Y)

    def of_outputs(self, Y: Tensor) -> Tensor:
        return (self.transform(Y) if self.transform else Y).squeeze(-1)


def _of_active_rows(
    function: Callable[[Tensor], Tensor], latest: Tensor, active: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """The values and gradients of a `function` that must see all restarts in their places.

    `latest` is `paths x restarts x width`. Its `active` rows are overwritten with `rows`.
    """
    flat = latest.view(-1, latest.shape[-1])
    flat[active] = rows.to(latest.dtype)
    leaf = latest.detach().requires_grad_()
    with torch.enable_grad():
        values = function(leaf.clone())  # A copy, since the caller's code may write into it.
        total = values.sum()
    if values.numel() != len(flat):
        raise ShapeError(
            f"`paths` and `sample_transform` gave shape {tuple(values.shape)} for points of batch "
            f"shape {tuple(latest.shape[:-1])}. They must give one value for each point. For an "
            "ensemble, draw the paths with `ensemble_as_batch=True`."
        )
    if not total.requires_grad:
        raise RuntimeError(
            "`paths` or `sample_transform` has no gradient. Keep both differentiable in X."
        )
    (gradients,) = torch.autograd.grad(total, leaf, materialize_grads=True)
    return values.detach().reshape(-1)[active], gradients.reshape(flat.shape)[active]


class AutogradPaths:
    """Calls the paths themselves. They cannot be taken apart, so finished restarts come along."""

    name: ClassVar[str] = "autograd"

    def __init__(self, objective: PathObjective, reason: str) -> None:
        self.objective, self.reason = objective, reason

    def on_every_path(self, points: Tensor) -> Tensor:
        """The `paths x n` values of `n x d` points."""
        return self.objective(points)

    def for_restarts(self, starts: Tensor) -> Evaluate:
        """The function that the engine needs for `paths x restarts x d` starts."""
        latest = starts.clone()

        def evaluate(active: Sequence[int], X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = torch.from_numpy(X).to(latest.dtype).to(latest.device)
            indices = torch.from_numpy(np.array(active)).to(latest.device)
            return download(*_of_active_rows(self.objective, latest, indices, rows))

        return evaluate


class FusedPaths:
    """Evaluates each point in closed form, on its own path only. Raises `Unsupported`.

    The transform runs under autograd on the values of all restarts, since it may differ by path.
    """

    name: ClassVar[str] = "fused"
    reason: ClassVar[None] = None

    def __init__(self, objective: PathObjective, points: Tensor, round_off: float = 0.0) -> None:
        """`points` are like those to come. `round_off` is as in `read_paths`."""
        model: Any = objective.paths
        self.objective = objective
        self._xp = backend_for(points.device)
        self._paths = read_paths(model, self._xp, points.shape[-1], round_off)
        if is_ensemble(model.model) and not model.ensemble_as_batch:
            raise Unsupported("the members of the ensemble share their points")
        self._shape = model.batch_shape
        self._dtype = torch.promote_types(self._paths.dtype, points.dtype)

    def on_every_path(self, points: Tensor) -> Tensor:
        """As in `AutogradPaths`."""
        xp = self._xp
        X, size = xp.from_torch(points)[:, None], 4 * self._paths.chunk
        parts = [self._paths.on_every_path(X[i : i + size]) for i in range(0, len(X), size)]
        Y = xp.to_torch(xp.concatenate(parts, -2)).to(self._dtype)
        return self.objective.of_outputs(Y.reshape(*self._shape, *Y.shape[-2:]))

    def for_restarts(self, starts: Tensor) -> Evaluate:
        """As in `AutogradPaths`. The function's first call must have all restarts."""
        xp, transform = self._xp, self.objective.transform
        if starts.shape[:-2] != self._shape:
            raise Unsupported("`sample_transform` changes the number of paths")
        latest = starts.new_zeros((*starts.shape[:-1], len(self._paths.outputs)), dtype=self._dtype)

        def evaluate(active: Sequence[int], X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            indices = np.array(active)
            Y, jacobian = self._with_jacobian(indices // starts.shape[-2], xp.from_numpy(X))
            values, by_X = Y[:, 0], jacobian[:, 0]
            if transform:
                rows = xp.to_torch(xp.from_numpy(indices))
                transformed = _of_active_rows(transform, latest, rows, xp.to_torch(Y))
                values, by_Y = map(xp.from_torch, transformed)
                # by_x = Σ by_Yⱼ dYⱼ/dx, over the outputs j
                by_X = (by_Y[..., None] * jacobian).sum(1)
            values, by_X = xp.to_numpy(values, by_X)
            # A search would steer around a region that is wrongly NaN, and no check would see it.
            finite = np.isfinite(values.sum() + by_X.sum())
            if not finite and not xp.isfinite(Y.sum() + jacobian.sum()):
                raise Unsupported("the closed form of the paths is not finite everywhere")
            return values, by_X

        return evaluate

    def _with_jacobian(self, owners: np.ndarray, X: Array) -> tuple[Array, Array]:
        """`k x m` values and `k x m x d` derivatives. `owners` number the paths of all members."""
        xp, paths = self._xp, self._paths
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
