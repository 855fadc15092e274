"""The posterior moments of a whole batch of GPs at once, with BoTorch's rules for broadcasting.

The GPs of a batched model are its members. Those with the same hyperparameters form a group. In a
fantasy model all are one group, and they differ in only a few training points and columns of the
root of K⁻¹. So a group's kernel is evaluated once, against the union of its training inputs, and
the columns that its members share are multiplied once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments, MomentsPullback
from botorch_dbe.gp.pullbacks import Differentiable

Shape = tuple[int, ...]


@dataclass(frozen=True)
class _Layout:
    """How points of one batch shape meet the members: as `G x A x P x F` pairs.

    There are G groups. A counts the positions along which both points and members vary, P those
    along which only the points do, and F those along which only the members do.

    Attributes:
        sizes: G, A, P and F.
        shape: The batch shape of the result.
        order: The axes of `shape`, in the order of `sizes`.
        given: The points' batch shape, with as many axes as `shape`.
        repeated: `given`, broadcast to the groups.
        own: `G x A x u x (w F)`, the members' own columns.
    """

    sizes: Shape
    shape: Shape
    order: Shape
    given: Shape
    repeated: Shape
    own: Array

    def sorted(self, xp: Backend, array: Array, sizes: Shape) -> Array:
        """`array` with its batch axes put in `order`, and merged into `sizes`."""
        rank = len(self.order)
        axes = (*self.order, *range(rank, array.ndim))
        return xp.permuted(array, axes).reshape(*sizes, *array.shape[rank:])

    def unsorted(self, xp: Backend, array: Array, shape: Shape, event: Shape) -> Array:
        """The inverse of `sorted`, which gives an array of `shape x event`."""
        rank = len(self.order)
        array = array.reshape(*(shape[axis] for axis in self.order), *event)
        return xp.permuted(array, (*map(self.order.index, range(rank)), *range(rank, array.ndim)))


@dataclass(frozen=True)
class BatchedProcess:
    """One output of a batch of exact GPs, in the units of the original outcomes.

    For a point x and a member, let k be the first u entries of its group's `rows(x)`. With
    v = k shared, and [μ, t] = k own:
        mean(x) = offset + scale μ
        covariance(x, x') = scale² (kernel(x, x') - v v'ᵀ - t t'ᵀ)

    Attributes:
        xp: The backend that the arrays live on.
        groups: The batch shape B, with 1 for each axis along which members are in one group.
        rows: For each of the G groups, from `b x q x d` points to `b x q x (u + q)` values: with
            the group's u training inputs, and then with the points of the same q-batch.
        shared: `G x u x r`, the columns of the root of K⁻¹ that a group's members share.
        own: `B x u x w`. The first column is K⁻¹ (y - prior mean), and the others are the rest of
            the root. A member has zeros in the rows of training inputs that are not its own.
        offset: `B x 1`, the constant part of the mean.
        scale: `B x 1`, `Standardize`'s standard deviation times any weight of this output.
        noise: `B x 1`, the variance that `observation_noise=True` adds before `scale` is applied.
            None if the likelihood has no closed form.
        shift: What to add to means and variances before `scale` is applied, to imitate round-off.
        layouts: The layout for each batch shape of points that has come so far.
        own_by_order: The arrangements of `own` that those layouts share.
    """

    xp: Backend
    groups: Shape
    rows: Sequence[Differentiable]
    shared: Array
    own: Array
    offset: Array
    scale: Array
    noise: Array | None
    shift: tuple[float, float] | None = None
    layouts: dict[Shape, _Layout] = field(default_factory=dict)
    own_by_order: dict[Any, Array] = field(default_factory=dict)

    @property
    def batch_shape(self) -> Shape:
        return tuple(self.own.shape[:-2])

    def _layout(self, batch: Shape) -> _Layout:
        shape = np.broadcast_shapes(batch, self.batch_shape)
        given, members, groups = (
            (1,) * (len(shape) - len(one)) + one for one in (batch, self.batch_shape, self.groups)
        )
        kinds = [
            0 if group > 1 else 2 if member == 1 else 1 if point > 1 else 3
            for point, member, group in zip(given, members, groups)
        ]
        order = tuple(sorted(range(len(shape)), key=kinds.__getitem__))
        sizes = tuple(math.prod(n for n, k in zip(shape, kinds) if k == kind) for kind in range(4))
        key = tuple(kinds[len(shape) - len(self.groups) :])
        if key not in self.own_by_order:
            G, A, _, F = sizes
            u, w = self.own.shape[-2:]
            own = self.xp.permuted(self.own.reshape(*members, u, w), (*order, -2, -1))
            own = self.xp.permuted(own.reshape(G, A, F, u, w), (0, 1, 3, 4, 2))
            self.own_by_order[key] = own.reshape(-1).reshape(G, A, u, w * F)
        repeated = tuple(map(max, given, groups))
        return _Layout(sizes, shape, order, given, repeated, self.own_by_order[key])

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        """The moments at `batch x q x d` points, and their pullback to those points.

        Their batch shape is that of the points and that of the model, broadcast together.
        """
        xp, batch, (q, d) = self.xp, tuple(X.shape[:-2]), X.shape[-2:]
        if batch not in self.layouts:
            self.layouts[batch] = self._layout(batch)
        layout = self.layouts[batch]
        G, A, P, _ = layout.sizes
        points = X.reshape(*layout.given, q, d)
        if layout.repeated != layout.given:
            points = xp.broadcast_to(points, (*layout.repeated, q, d))
        points = layout.sorted(xp, points, (G, A * P))
        each, to_points = zip(*[rows(one) for rows, one in zip(self.rows, points)])
        K = each[0] if G == 1 else xp.stack(each)
        mean, covariance, to_K = self._project(K.reshape(G, A, P, q, -1), layout)
        if self.shift is not None:
            mean = mean + self.shift[0]
            covariance = covariance + self.shift[1] * xp.eye(q)
        square = (self.scale * self.scale)[..., None]
        mean = self.offset + self.scale * layout.unsorted(xp, mean, layout.shape, (q,))
        covariance = square * layout.unsorted(xp, covariance, layout.shape, (q, q))

        def pullback(by: Moments) -> Array:
            by_mean = layout.sorted(xp, self.scale * by.mean, layout.sizes)
            by_covariance = layout.sorted(xp, square * by.covariance, layout.sizes)
            by_K = to_K(by_mean, by_covariance).reshape(G, A * P, q, -1)
            parts = [back(one) for back, one in zip(to_points, by_K)]
            if parts[0] is None:
                return xp.zeros_like(X)
            by_X = parts[0] if G == 1 else xp.stack(parts)
            by_X = layout.unsorted(xp, by_X, layout.repeated, (q, d))
            # A point that went to several groups gets the sum of their gradients.
            axes = tuple(i for i, n in enumerate(layout.given) if n < layout.repeated[i])
            return (by_X.sum(axes) if axes else by_X).reshape(X.shape)

        return Moments(mean, covariance), pullback

    def _project(self, K: Array, layout: _Layout) -> tuple[Array, Array, Any]:
        """From `G x A x P x q x (u + q)` rows to the moments of `G x A x P x F` pairs."""
        xp, (G, A, P, F), q = self.xp, layout.sizes, K.shape[-2]
        u, w = self.own.shape[-2:]
        r = self.shared.shape[-1]
        k = K[..., :u].reshape(G, A, P * q, u)
        v = (k.reshape(G, -1, u) @ self.shared).reshape(G, A, P, q, r)
        own = xp.permuted((k @ layout.own).reshape(G, A, P, q, w, F), (0, 1, 2, 5, 3, 4))
        t = own[..., 1:]
        covariance = (K[..., u:] - _gram(v))[:, :, :, None] - _gram(t)

        def pullback(by_mean: Array, by_covariance: Array) -> Array:
            # With S = -(by_covariance + by_covarianceᵀ): by_t = S t, and by_v = (Σ S) v over F.
            # by_k = by_v sharedᵀ + [by_mean, by_t] ownᵀ
            by_within = by_covariance.sum(3)
            by_v = _gram_pullback(v, -by_within)
            by_own = xp.concatenate([by_mean[..., None], _gram_pullback(t, -by_covariance)], -1)
            by_own = xp.permuted(by_own, (0, 1, 2, 4, 5, 3)).reshape(G, A, P * q, w * F)
            through_own = (by_own @ layout.own.mT).reshape(G, A, P, q, u)
            through_v = (by_v.reshape(G, A * P * q, r) @ self.shared.mT).reshape(G, A, P, q, u)
            return xp.concatenate([through_own + through_v, by_within], -1)

        return own[..., 0], covariance, pullback


def _gram(v: Array) -> Array:
    """v vᵀ. For single rows, a sum is quicker than many small products."""
    return (v * v).sum(-1)[..., None] if v.shape[-2] == 1 else v @ v.mT


def _gram_pullback(v: Array, by: Array) -> Array:
    """by_v = (by + byᵀ) v."""
    return (by + by) * v if v.shape[-2] == 1 else (by + by.mT) @ v


@dataclass(frozen=True)
class BatchedOutput:
    """One output of a batched model after any posterior transform: a sum of independent `parts`."""

    parts: Sequence[BatchedProcess]

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(*(part.batch_shape for part in self.parts))

    @property
    def width(self) -> int:
        """The length of the longest array for one point that goes to all members."""
        return max(
            max(len(part.rows) * u, math.prod(part.batch_shape) * w)
            for part in self.parts
            for u, w in [part.own.shape[-2:]]
        )

    def noise(self) -> Array | None:
        """`B x 1`, the variance that `observation_noise=True` adds; None if it is not known."""
        if any(part.noise is None for part in self.parts):
            return None
        return sum(part.scale * part.scale * part.noise for part in self.parts)

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        """As `BatchedProcess.__call__`. The parts must have one batch shape."""
        if len(self.parts) == 1:
            return self.parts[0](X)
        moments, pullbacks = zip(*(part(X) for part in self.parts))

        def pullback(by: Moments) -> Array:
            return sum(back(by) for back in pullbacks)

        mean = sum(one.mean for one in moments)
        return Moments(mean, sum(one.covariance for one in moments)), pullback
