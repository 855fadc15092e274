"""The one-shot knowledge gradients, also with fidelities and costs, without fantasy models.

With L Lᵀ the noisy covariance at the points X to be observed, the fantasy with the base sample z
has the mean μ(x') + cov(x', X) L⁻ᵀ z at its own point x'. A value function turns those means into
the fantasy's gain.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from botorch_dbe.acquisition.closed_form import MomentFunctionPullback, OnMoments
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.cholesky import cholesky_pullback, jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.pullbacks import Differentiable, Pullback

_MAX_IN_A_GROUP = 12
# `b` values, and their pullback to the gains and, if they depend on them, to the candidates.
GainValues = tuple[Array, Callable[[], tuple[Array, Array | None]]]
# The mean utility of `b x num_fantasies` gains and `b x q x d` candidates.
GainUtility = Callable[[Array, Array], GainValues]
# From each output's `b x own` means to `b x num_fantasies` gains, and the pullback to those means.
ValueFunction = Callable[[Sequence[Array]], tuple[Array, Callable[[Array], Sequence[Array]]]]


def observed_first(
    xp: Backend, q: int, count: int, projection: tuple[Array, Array] | None
) -> Differentiable:
    """The candidates, the pending points, and then the `count` fantasies' points x W + c."""
    end = q + count

    def ordered(X: Array) -> tuple[Array, Pullback]:
        p = X.shape[1] - count
        own = X[:, q:end] if projection is None else X[:, q:end] @ projection[0] + projection[1]

        def pullback(by: Array) -> Array:
            by_own = by[:, p:] if projection is None else by[:, p:] @ projection[0].T
            return xp.concatenate([by[:, :q], by_own, by[:, q:p]], 1)

        return xp.concatenate([X[:, :q], X[:, end:], own], 1), pullback

    return ordered


class FantasyGroups:
    """Maps `b x (q + own + pending) x d` points to `(b count) x (observed + size) x d`.

    This keeps the cost linear in the number of fantasies. A fantasy needs the covariance of its own
    point with the observed ones, and with no other fantasy's. So the `own` points, which are those
    of all fantasies, go in small groups, and each group gets a copy of the observed points.

    Attributes:
        count: The number of groups.
        size: The number of own points in each. Copies of the first one fill up the last group.
        observed: The number of points to be observed, after a multi-fidelity `expand`.
    """

    def __init__(self, xp: Backend, own: int, observed: int, ordered: Differentiable) -> None:
        self.xp, self.observed, self._own, self._ordered = xp, observed, own, ordered
        self.count = math.ceil(own / _MAX_IN_A_GROUP)
        self.size = math.ceil(own / self.count)

    def grouped(self, array: Array, filling: Array | None = None) -> Array:
        """`b x own x ...` -> `b x count x size x ...`. The default filling is 0."""
        missing = self.count * self.size - self._own
        if missing:
            filling = 0.0 * array[:, :1] if filling is None else filling
            array = self.xp.concatenate([array, *[filling] * missing], 1)
        return array.reshape(len(array), self.count, self.size, *array.shape[2:])

    def ungrouped(self, array: Array) -> Array:
        """The inverse of `grouped`."""
        return array.reshape(len(array), -1, *array.shape[3:])[:, : self._own]

    def __call__(self, X: Array) -> tuple[Array, Pullback]:
        xp, p = self.xp, self.observed
        ordered, to_X = self._ordered(X)
        b, _, d = ordered.shape
        observed = xp.broadcast_to(ordered[:, None, :p], (b, self.count, p, d))
        points = xp.concatenate([observed, self.grouped(ordered[:, p:], ordered[:, p : p + 1])], 2)

        def pullback(by: Array) -> Array | None:
            by = by.reshape(points.shape)
            return to_X(xp.concatenate([by[:, :, :p].sum(1), self.ungrouped(by[:, :, p:])], 1))

        return points.reshape(-1, p + self.size, d), pullback


class Observation(NamedTuple):
    """What the fantasies observe of one output, at p points.

    Attributes:
        base: `p x own`, the base samples of the fantasy that each own point belongs to.
        seen: `p`, with 0 where the output is not observed, as in `base`. None stands for all ones.
    """

    base: Array
    seen: Array | None = None


def knowledge_gradient(
    groups: FantasyGroups,
    q: int,
    observations: Sequence[Observation],
    value_function: ValueFunction,
    utility: GainUtility,
    jitters: Sequence[float],
) -> OnMoments:
    """There is one of the `observations` for each output."""
    xp = groups.xp
    # Each z is 1 x groups x size x p.
    grouped = [(groups.grouped(base.T[None]), seen) for base, seen in observations]

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        each = [_means(xp, one, z, seen, jitters) for one, (z, seen) in zip(moments, grouped)]
        means, to_moments = zip(*each)
        gains, to_means = value_function([groups.ungrouped(mean) for mean in means])
        values, to_gains = utility(gains, X[:, :q])

        def pullback() -> tuple[list[Moments], Array | None]:
            by_gains, by_candidates = to_gains()
            by_X = xp.zeros_like(X)
            if by_candidates is not None:
                by_X[:, :q] = by_candidates
            by_means = map(groups.grouped, to_means(by_gains))
            return [back(by) for back, by in zip(to_moments, by_means)], by_X

        return values, pullback

    return function


def weighted_mean(weights: Sequence[float], offset: float) -> ValueFunction:
    """The value function of fantasies that have one point each."""

    def gains(means: Sequence[Array]) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        total = offset + sum(w * mean for w, mean in zip(weights, means))
        return total, lambda by: [w * by for w in weights]

    return gains


def covered_area(xp: Backend, reference: Array, size: int, offset: float) -> ValueFunction:
    """The hypervolume of two outputs, for fantasies that have `size` points each.

    Measure x and y from the reference point. Then:
        d area / d yᵢ = max(xᵢ - the largest x of the points above i, 0), and likewise for xᵢ
        area = Σ yᵢ (d area / d yᵢ)
    """
    index = xp.from_list(range(size))
    earlier = index < index[:, None]  # Of two equal points, the earlier counts as the higher.

    def gains(means: Sequence[Array]) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        b = len(means[0])
        x, y = (xp.at_least(one.reshape(b, -1, size) - r, 0.0) for one, r in zip(means, reference))

        def slope(of: Array, other: Array) -> Array:
            each, own = of[..., None, :], of[..., None]
            above = (each > own) | ((each == own) & earlier)
            return (of > 0) * xp.at_least(other - xp.amax(above * other[..., None, :], -1), 0.0)

        by_y = slope(y, x)

        def pullback(by: Array) -> Sequence[Array]:
            return [(by[..., None] * one).reshape(b, -1) for one in (slope(x, y), by_y)]

        return offset + (y * by_y).sum(-1), pullback

    return gains


def _means(
    xp: Backend, moments: Moments, z: Array, seen: Array | None, jitters: Sequence[float]
) -> tuple[Array, Pullback]:
    """The `b x groups x size` means at the fantasies' own points, and their pullback."""
    _, count, size, p = z.shape
    b, covariance = len(moments.mean) // count, moments.covariance[:, :p, :p]
    kept = 1.0
    if seen is not None:  # An unobserved point becomes independent of all others, with z = 0.
        kept = seen[:, None] * seen
        covariance = kept * covariance + (1.0 - seen) * xp.eye(p)
    root = jittered_cholesky(xp, covariance, jitters)
    inverse = xp.invert_lower(root)
    cross = moments.covariance[:, p:, :p]  # cov(x', X)
    w = (z @ inverse.reshape(b, count, p, p)).reshape(-1, size, p)
    means = moments.mean[:, p:] + (cross * w).sum(-1)

    def pullback(by: Array) -> Moments:
        # means = μ + cross w, with w = z L⁻¹. So:
        #   by_μ = by
        #   by_cross = by w
        #   by_w = by cross
        #   by_L = -wᵀ by_w L⁻ᵀ, since dw = -w dL L⁻¹
        by = by.reshape(-1, size, 1)
        by_mean, by_covariance = xp.zeros_like(moments.mean), xp.zeros_like(moments.covariance)
        by_mean[:, p:] = by[..., 0]
        by_covariance[:, p:, :p] = by * w
        by_root = -w.mT @ (by * cross) @ inverse.mT
        by_covariance[:, :p, :p] = kept * cholesky_pullback(xp, root, by_root)
        return Moments(by_mean, by_covariance)

    return means.reshape(b, count, size), pullback


def mean_gain(xp: Backend, gains: Array, X: Array) -> GainValues:
    return gains.mean(-1), lambda: (xp.ones_like(gains) / gains.shape[1], None)


def per_cost(xp: Backend, weights: Array, fixed: float, otherwise: GainUtility) -> GainUtility:
    """The mean gain for each unit of cost, where a point x costs x·weights + fixed."""

    def utility(gains: Array, X: Array) -> GainValues:
        costs = X @ weights + fixed
        if (costs <= 0).any():
            return otherwise(gains, X)  # For BoTorch's error.
        cost = costs.sum(-1)[:, None]
        # A gain is divided by the cost, and a loss is multiplied by it.
        factor = xp.where(gains > 0, 1.0 / cost, cost)
        utilities = factor * gains

        def pullback() -> tuple[Array, Array]:
            # d utility / d cost = -|utility| / cost
            by_cost = -abs(utilities).mean(-1)[:, None] / cost
            return factor / gains.shape[1], by_cost[..., None] * weights

        return utilities.mean(-1), pullback

    return utility
