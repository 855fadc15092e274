"""The one-shot knowledge gradient, also with fidelities and costs, without fantasy models.

With L Lᵀ the noisy covariance at the points X to be observed, the fantasy with the base sample z
has the mean μ(x') + cov(x', X) L⁻ᵀ z at its own point x'.
"""

from collections.abc import Sequence
from typing import Any

from botorch_dbe.acquisition.base import MomentFunction, MomentFunctionPullback, scalar
from botorch_dbe.acquisition.lookahead.costs import read_utility
from botorch_dbe.acquisition.lookahead.fantasy_groups import FantasyGroups
from botorch_dbe.acquisition.monte_carlo.sampling import read_base_samples, read_points
from botorch_dbe.adapters.known import ModelListGP
from botorch_dbe.gp.backend import Array, Backend, jitters_for
from botorch_dbe.gp.posterior.cholesky import cholesky_pullback, jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.prior.input_transforms import active_transforms
from botorch_dbe.gp.pullbacks import Pullback
from botorch_dbe.gp.recognition import Unsupported


def knowledge_gradient(acqf: Any, surrogate: Surrogate, points: int) -> MomentFunction:
    """Of the `points`, the last `num_fantasies` are the fantasies'."""
    _require_plain(acqf, surrogate)
    xp, jitters = surrogate.xp, jitters_for(surrogate.dtype)
    q = points - acqf.num_fantasies
    if q <= 0:
        raise Unsupported("there is no point besides those of the fantasies")
    pending = read_points(acqf.X_pending, "X_pending", xp)
    groups = FantasyGroups(acqf, surrogate, q, 0 if pending is None else len(pending))
    outputs = surrogate.with_observation_noise().outputs()
    bases = read_base_samples(acqf, surrogate, outputs, groups.observed)
    bases = [groups.grouped(base.T[None]) for base in bases]  # 1 x groups x size x observed
    weights, offset = [1.0], 0.0
    if acqf.posterior_transform is not None:
        weights, offset = surrogate.scalarization(acqf.posterior_transform)
    if acqf.current_value is not None:
        offset -= scalar(acqf.current_value, "current_value")
    utility = read_utility(acqf, surrogate)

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

    width = groups.count * (groups.observed + groups.size) ** 2
    return MomentFunction(outputs, function, pending, width, point_map=groups)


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


def _require_plain(acqf: Any, surrogate: Surrogate) -> None:
    if acqf.objective is not None:
        raise Unsupported("the knowledge gradient has a Monte Carlo objective")
    if getattr(acqf, "valfunc_cls", None) is not None:
        raise Unsupported("the knowledge gradient has a value function of its own")
    if isinstance(acqf.model, ModelListGP) or surrogate.joint is not None:
        raise Unsupported("the fantasies are those of a list, or of correlated outputs")
    if surrogate.copies > 1:
        raise Unsupported("an input transform turns each point into several")
    transforms = active_transforms(getattr(acqf.model, "input_transform", None))
    if not all(transform.transform_on_fantasize for transform in transforms):
        raise Unsupported("an input transform is off for fantasies")
