"""One output of a GP given further observations, from the moments of the GP without them.

Let Y be observed at the p points A, and let L Lᵀ = cov(A, A) + noise. Then
    z = L⁻¹ (Y - mean(A))
    u(x) = L⁻¹ cov(A, x)
    new mean(x) = mean(x) + u(x)ᵀ z
    new covariance(x, x') = cov(x, x') - u(x)ᵀ u(x')

The moments on the right come from the closed form, and autograd differentiates these four lines.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.independent_posterior import Gaussian, times
from botorch_dbe.errors import Unsupported
from botorch_dbe.evaluators.lean.moments_node import differentiable_moments
from botorch_dbe.gp.backend import Backend
from botorch_dbe.gp.posterior.moments import GaussianProcess, Moments
from botorch_dbe.gp.posterior.surrogate import Output

_GROUP = 16  # So many test points share one joint covariance with the observed points.
_MIN_FIXED = 48  # Fewer fixed test points are not worth preparing.
_FIXED_BLOCK = 128  # The cost of a block of fixed test points is quadratic in its size.


@dataclass(frozen=True)
class _FixedPoints:
    """What does not change while the same N test points are asked for again and again.

    Attributes:
        X: A copy of the points, in their batch shape.
        gaussian: The GP at those points.
        blocks: For each block of points, those points and the GP with them as its baseline.
    """

    X: Tensor
    gaussian: Gaussian
    blocks: list[tuple[Tensor, Output]]


@dataclass
class Unconditioned:
    """One output of the caller's model, as differentiable functions of tensors.

    Attributes:
        process: Its closed form.
        on_torch: Reads it anew on the torch backend, for second derivatives.
    """

    process: GaussianProcess
    on_torch: Callable[[], GaussianProcess]
    _fixed: _FixedPoints | None = field(default=None, init=False)

    def _moments(self, X: Tensor) -> Moments:
        outputs = [Output([self.process])]
        return differentiable_moments(
            X, self.process.xp, outputs, lambda: [Output([self.on_torch()])]
        )[0]

    def __call__(self, X: Tensor) -> Gaussian:
        mean, covariance, _ = self._moments(X)
        return Gaussian(mean, lambda: covariance)

    def jointly(self, X: Tensor, A: Tensor) -> tuple[Gaussian, Tensor]:
        """The GP at `batch x q x d` points X, and their `batch x q x p` covariance with A."""
        sizes = zip(reversed(X.shape[:-2]), reversed(A.shape[:-2]))
        all_pairs = all(1 in pair for pair in sizes)
        if all_pairs and not X.requires_grad and X.shape[:-1].numel() >= _MIN_FIXED:
            return self._with_fixed_points(X, A)
        return self._in_groups(X, A)

    def _in_groups(self, X: Tensor, A: Tensor) -> tuple[Gaussian, Tensor]:
        """Cuts both results from joint covariances of A and several q-batches that share it."""
        (q, d), p = X.shape[-2:], A.shape[-2]
        batch = broadcast(X.shape[:-2], A.shape[:-2])
        while A.ndim > 2 and len(A) == 1:
            A = A[0]
        # Along the batch's leading dimensions, such as that of the fantasies, A is the same.
        split = len(batch) - (A.ndim - 2)
        sharing, rest = batch[:split].numel(), batch[split:]
        size = max(k for k in range(1, max(_GROUP // q, 1) + 1) if sharing % k == 0)
        groups = sharing // size
        X = X.expand(*batch, q, d).reshape(groups, size, *rest, q, d).movedim(1, -3)
        points = torch.cat([A.expand(groups, *rest, p, d), X.flatten(-3, -2)], -2)
        mean, joint, _ = self._moments(points)

        def ungrouped(rows: Tensor) -> Tensor:
            """`groups x rest x (size q) x c` -> `batch x q x c`."""
            return rows.unflatten(-2, (size, q)).movedim(-3, 1).reshape(*batch, q, -1)

        def covariance() -> Tensor:
            blocks = joint[..., p:, p:].unflatten(-1, (size, q)).unflatten(-3, (size, q))
            return ungrouped(blocks.diagonal(0, -4, -2).movedim(-1, -3).flatten(-3, -2))

        gaussian = Gaussian(ungrouped(mean[..., p:, None])[..., 0], covariance)
        return gaussian, ungrouped(joint[..., p:, :p])

    def _with_fixed_points(self, X: Tensor, A: Tensor) -> tuple[Gaussian, Tensor]:
        """For many points X that are the same for every A, such as those of an integral."""
        fixed = self._fixed
        if fixed is None or fixed.X.shape != X.shape or not fixed.X.equal(X):
            fixed = self._fixed = self._prepared(X.clone())
        loadings = [self._covariance_with(A, *block) for block in fixed.blocks]
        cross = torch.cat(loadings, -1).mT  # A's batch x N x p

        # Interleave the two batches. Of each pair of dimensions, one has length 1.
        batch = broadcast(X.shape[:-2], A.shape[:-2])
        k = len(batch)
        of_A, of_X = ((1,) * (k + 2 - one.ndim) + one.shape[:-2] for one in (A, X))
        tail = X.shape[-2], A.shape[-2]
        order = [i + k * j for i in range(k) for j in (0, 1)]
        cross = cross.reshape(*of_A, *of_X, *tail).permute(*order, -2, -1)
        return fixed.gaussian, cross.reshape(*batch, *tail)

    def _covariance_with(self, A: Tensor, points: Tensor, output: Output) -> Any:
        def on_torch() -> list[Output]:
            return [_against(self.on_torch(), points)]

        return differentiable_moments(A, self.process.xp, [output], on_torch)[0].loadings

    def _prepared(self, X: Tensor) -> _FixedPoints:
        mean, variance, _ = self._moments(X[..., None, :])
        twin = Unconditioned(self.process, self.on_torch)  # `self` keeps the result: no cycle.
        gaussian = Gaussian(
            mean[..., 0], lambda: twin._moments(X).covariance, lambda: variance[..., 0, 0]
        )
        blocks = X.flatten(0, -2).split(_FIXED_BLOCK)
        return _FixedPoints(X, gaussian, [(one, _against(self.process, one)) for one in blocks])


def _against(process: GaussianProcess, points: Tensor) -> Output:
    """An output whose loadings are its covariances with the `N x d` points."""
    xp: Backend = process.xp
    with torch.no_grad():
        return Output([process.with_baseline(xp.from_torch(points), xp.eye(len(points)))])


@dataclass(frozen=True)
class Conditioned:
    """`base`, given observations. All tensors are float64, and their batch shapes broadcast.

    Attributes:
        base: The output without these observations.
        A: `batch x p x d`, the observed points.
        Y: `batch x p`, the observations.
        noise: `batch x p`, the variances of their noise.
        inverse_root: `batch x p x p`, L⁻¹.
        z: `batch x p`, the whitened residuals.
    """

    base: Unconditioned
    A: Tensor
    Y: Tensor
    noise: Tensor
    inverse_root: Tensor
    z: Tensor

    def __call__(self, X: Tensor) -> Gaussian:
        before, cross = self.base.jointly(X, self.A)
        u = times(self.inverse_root[..., None, :, :], cross)  # batch x q x p
        return Gaussian(
            before.mean + times(u, self.z),
            lambda: before.covariance - u @ u.mT,
            lambda: before.variance - u.square().sum(-1),
        )


def conditioned(
    output: Unconditioned | Conditioned,
    A: Tensor,
    Y: Tensor,
    noise: Tensor,
    noisy: Gaussian | None = None,
) -> Conditioned:
    """`output`, given Y at A. `noisy` is its distribution there with the `noise`, if known."""
    noise = noise.expand(*noise.shape[:-1], A.shape[-2])
    if isinstance(output, Conditioned):  # Condition once, on the observations of all stages.
        A, Y = broadcast_cat(output.A, A, -2), broadcast_cat(output.Y, Y, -1)
        noise = broadcast_cat(output.noise, noise, -1)
        output, noisy = output.base, None
    noisy = noisy or output(A).with_noise(noise)
    if noisy.root is None:
        raise Unsupported("observations whose covariance is singular")
    if A.shape[-2] == 1:
        inverse_root = noisy.root.reciprocal()
    else:
        identity = torch.eye(A.shape[-2], dtype=noisy.root.dtype, device=A.device)
        inverse_root = torch.linalg.solve_triangular(noisy.root, identity, upper=False)
    return Conditioned(output, A, Y, noise, inverse_root, times(inverse_root, Y - noisy.mean))


def broadcast_cat(first: Tensor, second: Tensor, axis: int) -> Tensor:
    """Both along `axis`, with the dimensions before it broadcast."""
    batch = broadcast(first.shape[:axis], second.shape[:axis])
    return torch.cat([one.expand(*batch, *one.shape[axis:]) for one in (first, second)], axis)


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """As `torch.broadcast_shapes`, in a tenth of its time."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        raise Unsupported("batch shapes that do not broadcast") from None
