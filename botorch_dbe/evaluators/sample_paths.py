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

from botorch_dbe.errors import ShapeError, no_gradient
from botorch_dbe.gp.backend import Array, backend_for, download
from botorch_dbe.gp.posterior.paths import read_paths
from botorch_dbe.gp.recognition import Unsupported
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
        raise no_gradient()
    (gradients,) = torch.autograd.grad(total, leaf, materialize_grads=True)
    return values.detach().reshape(-1)[active], gradients.reshape(flat.shape)[active]


class AutogradPaths:
    """Calls the paths themselves. They cannot be taken apart, so finished restarts come along."""

    name: ClassVar[str] = "autograd"

    def __init__(self, objective: PathObjective, starts: Tensor, reason: str) -> None:
        self.reason = reason
        self._objective, self._latest = objective, starts.clone()

    def __call__(self, active: Sequence[int], X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `k` values and `k x d` gradients at the `k x d` points of the `active` restarts."""
        device = self._latest.device
        rows = torch.from_numpy(X).to(self._latest.dtype).to(device)
        indices = torch.from_numpy(np.array(active)).to(device)
        return download(*_of_active_rows(self._objective, self._latest, indices, rows))


class FusedPaths:
    """Evaluates each point in closed form, on its own path only. Raises `Unsupported`.

    The transform runs under autograd on the values of all restarts, since it may differ by path.
    """

    name: ClassVar[str] = "fused"
    reason: ClassVar[None] = None

    def __init__(self, objective: PathObjective, starts: Tensor, round_off: float = 0.0) -> None:
        model: Any = objective.paths
        self._xp = backend_for(starts.device)
        self._paths = read_paths(model, self._xp, starts.shape[-1], round_off)
        self._members = len(self._paths.outputs[0])
        inserts_members = model.model.batch_shape and model.model._is_ensemble
        if model.batch_shape != starts.shape[:-2] or (
            inserts_members and not model.ensemble_as_batch
        ):
            raise Unsupported("the paths do not take one batch of points each")
        self._restarts, self._transform = starts.shape[-2], objective.transform
        shape = (*starts.shape[:-1], len(self._paths.outputs))
        self._latest = starts.new_zeros(shape, dtype=self._paths.dtype)

    def __call__(self, active: Sequence[int], X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As in `AutogradPaths`. The first call must have all restarts."""
        xp, indices = self._xp, np.array(active)
        m, chunk = len(self._paths.outputs), self._paths.chunk
        numbers, members = np.divmod(indices // self._restarts, self._members)
        members = np.broadcast_to(members[:, None], (len(X), m))
        points = xp.from_numpy(X)[:, None]
        units = xp.eye(m)
        values, jacobians = [], []
        # Each chunk is differentiated at once, while its angles are still in the cache.
        for first in range(0, len(X), chunk):
            part = slice(first, first + chunk)
            Y, pullback = self._paths(points[part], numbers[part], members[part])
            values.append(Y)
            jacobians.append(xp.concatenate([pullback(xp.zeros(Y.shape) + e) for e in units], 1))
        return self._transformed(indices, xp.concatenate(values), xp.concatenate(jacobians))

    def _transformed(
        self, indices: np.ndarray, Y: Array, jacobian: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """From `k x m` values of paths and their `k x m x d` derivatives to the objective's."""
        xp = self._xp
        if not self._transform:
            return xp.to_numpy(Y[:, 0], jacobian[:, 0])
        active = xp.to_torch(xp.from_numpy(indices))
        values, by_Y = _of_active_rows(self._transform, self._latest, active, xp.to_torch(Y))
        # by_x = Σ by_Yⱼ dYⱼ/dx, over the outputs j
        by_X = (xp.from_torch(by_Y)[..., None] * jacobian).sum(1)
        return xp.to_numpy(xp.from_torch(values), by_X)
