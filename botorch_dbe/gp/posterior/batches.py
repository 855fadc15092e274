"""The moments of a batch of GPs, which are its members, with BoTorch's rules for broadcasting.

The members of a fantasy model share their hyperparameters, and differ in only a few training points
and columns of the root of K⁻¹. One `BatchedProcess` serves them all, and computes what they share
once. Any other members, such as those of an ensemble, are `Stacked`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import GaussianProcess, Moments, MomentsPullback
from botorch_dbe.gp.posterior.surrogate import Output

Shape = tuple[int, ...]


class Pooled(NamedTuple):
    """The solves of M members with m outputs each, in terms of all their u distinct inputs.

    Attributes:
        inputs: `u x d`.
        shared: `m x u x r`, the columns of the root of K⁻¹ that all members have.
        own: `M x m x u x w`, each member's weights and its other columns. They are zero in the rows
            of inputs that are not the member's.
    """

    inputs: np.ndarray
    shared: np.ndarray
    own: np.ndarray


def pooled(inputs: np.ndarray, columns: np.ndarray, epsilon: float) -> Pooled | None:
    """Pools `M x n x d` inputs and the `M x m x n x (1 + r)` weights and roots at them.

    `epsilon` is the precision of the roots. The result is None if the members share too little.
    """
    (M, m, n, _), d = columns.shape, inputs.shape[-1]
    varies = (inputs != inputs[0]).any((0, 2))  # For each of the n training points.
    distinct, places = np.unique(inputs[:, varies].reshape(-1, d), axis=0, return_inverse=True)
    fixed = n - varies.sum()
    u = fixed + len(distinct)
    if u * varies.sum() > 4 * n * n + 4096:  # The members' columns would be mostly zeros.
        return None
    first = np.where(varies[:, None], 0.0, columns[0])
    tolerance = 8 * epsilon * np.abs(first).max(1)
    common = (np.abs(columns - first).max((0, 2)) <= tolerance).all(0)
    common[0] = False
    shared = np.zeros((m, u, common.sum()))
    shared[:, :fixed] = first[:, ~varies][..., common]
    rest = columns[..., ~common]
    own = np.zeros((M, m, u, rest.shape[-1]))
    own[:, :, :fixed] = rest[:, :, ~varies]
    rows: Array = np.arange(M)[:, None], slice(None), fixed + places.reshape(M, -1)
    np.add.at(own, rows, rest[:, :, varies].swapaxes(1, 2))  # A member may repeat a point.
    return Pooled(np.concatenate([inputs[0, ~varies], distinct]), shared, own)


@dataclass(frozen=True, kw_only=True)
class BatchedProcess(GaussianProcess):
    """One output of a batch B of exact GPs with the same hyperparameters.

    As a `GaussianProcess` it has the u pooled inputs, no weights and the shared columns. The last u
    columns of its matrix are a multiple of the identity, so that its loadings are the kernel's row
    k. With [μ, t] = k ownᵀ:
        a member's mean(x) = mean(x) + μ
        a member's covariance(x, x') = covariance(x, x') - t t'ᵀ

    Attributes:
        own: `B x w x u`, the transpose of each member's columns.
    """

    own: Array

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        """The moments at `batch x q x d` points, for that batch broadcast with B."""
        xp, batch, own = self.xp, tuple(X.shape[:-2]), self.own
        common, to_X = super().__call__(X.reshape(-1, *X.shape[-2:]))
        members, (w, u), q = tuple(own.shape[:-2]), own.shape[-2:], common.mean.shape[-1]
        shape = np.broadcast_shapes(batch, members)
        k: Array = common.loadings
        # Points that each go to all members need just one product.
        to_all = math.prod(batch[-len(members) :]) == 1
        if to_all:
            columns = k.reshape(-1, u) @ own.reshape(-1, u).T
            columns = columns.reshape(len(k), q, -1, w).swapaxes(1, 2).reshape(*shape, q, w)
        else:
            columns = k.reshape(*batch, q, u) @ own.mT
        t = columns[..., 1:]
        explained = (t * t).sum(-1)[..., None] if q == 1 else t @ t.mT

        def pullback(by: Moments) -> Array:
            # by_t = -(by_covariance + by_covarianceᵀ) t
            # by_k = [by_mean, by_t] own
            symmetric = by.covariance + by.covariance.mT
            by_t = -symmetric * t if q == 1 else -symmetric @ t
            by_columns = xp.concatenate([by.mean[..., None], by_t], -1)
            if to_all:
                by_columns = by_columns.reshape(len(k), -1, q, w).swapaxes(1, 2)
                by_k = by_columns.reshape(len(k) * q, -1) @ own.reshape(-1, u)
            else:
                by_k = _summed(by_columns @ own, shape, batch)
            by_mean = _summed(by.mean, shape, batch).reshape(-1, q)
            by_covariance = _summed(by.covariance, shape, batch).reshape(-1, q, q)
            return to_X(Moments(by_mean, by_covariance, by_k.reshape(k.shape))).reshape(X.shape)

        mean = common.mean.reshape(*batch, q) + columns[..., 0]
        return Moments(mean, common.covariance.reshape(*batch, q, q) - explained), pullback

    def _norms(self) -> tuple[float, ...]:
        """The largest that any member has."""
        squares = (self.matrix[-1, -1] * self.own) ** 2
        weights = float(squares[..., 0, :].sum(-1).max())
        own_root = float(squares[..., 1:, :].sum((-2, -1)).max())
        return weights**0.5, (super()._norms()[1] ** 2 + own_root) ** 0.5, 0.0


@dataclass(frozen=True)
class Stacked:
    """One output of a batch of unrelated GPs. Call it as a `BatchedProcess`.

    Attributes:
        xp: The backend that the arrays live on.
        members: Each member's output, in the order of their positions.
        batch: The batch's shape.
    """

    xp: Backend
    members: Sequence[Output]
    batch: Shape

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        xp, given = self.xp, tuple(X.shape[:-2])
        shape = np.broadcast_shapes(given, self.batch)
        rank, padded = len(shape), _padded(self.batch, shape)
        order = sorted(range(rank), key=lambda axis: padded[axis] == 1)  # The members' axes first.

        def split(array: Array) -> Array:
            """`shape x event` -> `members x b x event`."""
            array = xp.permuted(array, (*order, *range(rank, array.ndim)))
            return array.reshape(len(self.members), -1, *array.shape[rank:])

        def stacked(each: Sequence[Array]) -> Array:
            """The inverse of `split`."""
            array = xp.stack(each).reshape(*(shape[axis] for axis in order), *each[0].shape[1:])
            return xp.permuted(array, (*map(order.index, range(rank)), *range(rank, array.ndim)))

        points = split(X + xp.zeros((*shape, 1, 1)))
        moments, pullbacks = zip(*[member(own) for member, own in zip(self.members, points)])
        means, covariances, _ = zip(*moments)

        def pullback(by: Moments) -> Array:
            each = map(Moments, split(by.mean), split(by.covariance))
            by_points = stacked([back(one) for back, one in zip(pullbacks, each)])
            return _summed(by_points, shape, given).reshape(X.shape)

        return Moments(stacked(means), stacked(covariances)), pullback


def _padded(batch: Shape, shape: Shape) -> Shape:
    return (1,) * (len(shape) - len(batch)) + batch


def _summed(array: Array, shape: Shape, batch: Shape) -> Array:
    """The sum of a `shape x event` array over the axes along which `batch` was broadcast."""
    axes = tuple(axis for axis, size in enumerate(_padded(batch, shape)) if size < shape[axis])
    return array.sum(axes) if axes else array
