"""The one-shot knowledge gradient, also with fidelities and costs, without fantasy models.

With L Lᵀ the noisy covariance at the points X to be observed, the fantasy with the base sample z
has the mean μ(x') + cov(x', X) L⁻ᵀ z at its own point x'.
"""

from collections.abc import Callable, Sequence

from botorch_dbe.acquisition.closed_form import MomentFunctionPullback, OnMoments
from botorch_dbe.acquisition.fantasy_groups import FantasyGroups
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.cholesky import cholesky_pullback, jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Scalarization
from botorch_dbe.gp.pullbacks import Pullback

# `b` values, and their pullback to the gains and, if they depend on them, to the candidates.
GainValues = tuple[Array, Callable[[], tuple[Array, Array | None]]]
# The mean utility of `b x num_fantasies` gains and `b x q x d` candidates.
GainUtility = Callable[[Array, Array], GainValues]


def knowledge_gradient(
    groups: FantasyGroups,
    q: int,
    bases: Sequence[Array],
    gain: Scalarization,
    utility: GainUtility,
    jitters: Sequence[float],
) -> OnMoments:
    """`bases` has each output's base samples, and `gain` turns a fantasy's means into its gain."""
    xp, (weights, offset) = groups.xp, gain
    bases = [groups.grouped(base.T[None]) for base in bases]  # 1 x groups x size x observed

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        b = len(X)
        means, to_moments = zip(*[_means(xp, *pair, b, jitters) for pair in zip(moments, bases)])
        gains = offset + groups.ungrouped(sum(w * mean for w, mean in zip(weights, means)))
        values, to_gains = utility(gains, X[:, :q])

        def pullback() -> tuple[list[Moments], Array | None]:
            by_gains, by_candidates = to_gains()
            by_X = xp.zeros_like(X)
            if by_candidates is not None:
                by_X[:, :q] = by_candidates
            by_means = groups.grouped(by_gains)
            return [back(w * by_means) for w, back in zip(weights, to_moments)], by_X

        return values, pullback

    return function


def _means(
    xp: Backend, moments: Moments, z: Array, b: int, jitters: Sequence[float]
) -> tuple[Array, Pullback]:
    """Each fantasy's mean at its own point, `b x groups x size`, and the pullback to `moments`."""
    _, count, size, p = z.shape
    root = jittered_cholesky(xp, moments.covariance[:, :p, :p], jitters)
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
        by_covariance[:, :p, :p] = cholesky_pullback(xp, root, by_root)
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
