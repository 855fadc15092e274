"""The one-shot knowledge gradient, without fantasy models.

With L Lᵀ the noisy covariance at the points X to be observed, the fantasy with the base sample z
has the mean μ(x') + cov(x', X) L⁻ᵀ z at its own point x'.
"""

from collections.abc import Sequence
from typing import Any

from botorch.models import ModelListGP

from botorch_dbe.acquisition.base import MomentFunction, MomentFunctionPullback, scalar
from botorch_dbe.acquisition.monte_carlo.sampling import read_base_samples, read_points
from botorch_dbe.gp.backend import Array, jitters_for
from botorch_dbe.gp.posterior.cholesky import cholesky_pullback, jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.prior.input_transforms import active_transforms
from botorch_dbe.gp.recognition import Unsupported


def knowledge_gradient(acqf: Any, surrogate: Surrogate, points: int) -> MomentFunction:
    """Of the `points`, the last `num_fantasies` are the fantasies'."""
    _require_plain(acqf, surrogate)
    xp = surrogate.xp
    num_fantasies = acqf.num_fantasies
    jitters = jitters_for(surrogate.dtype)
    if points <= num_fantasies:
        raise Unsupported("there is no point besides those of the fantasies")
    pending = read_points(acqf.X_pending, "X_pending", xp)
    total = points if pending is None else points + len(pending)
    fantasies = slice(points - num_fantasies, points)
    # The rows of `observed` select the points to be observed: the candidates and the pending ones.
    identity = xp.eye(total)
    observed = xp.concatenate([identity[: fantasies.start], identity[points:]])
    outputs = surrogate.with_observation_noise().outputs()
    bases = [base.T for base in read_base_samples(acqf, surrogate, outputs, len(observed))]
    weights, offset = [1.0], 0.0
    if acqf.posterior_transform is not None:
        weights, offset = surrogate.scalarization(acqf.posterior_transform)
    if acqf.current_value is not None:
        offset -= scalar(acqf.current_value, "current_value")

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        values, saved = offset, []
        for (mean, covariance, _), z, weight in zip(moments, bases, weights):
            with_observed = covariance @ observed.T
            root = jittered_cholesky(xp, observed @ with_observed, jitters)
            inverse = xp.invert_lower(root)
            cross = with_observed[:, fantasies]  # cov(x', X)
            w = z @ inverse
            values = values + weight * (mean[:, fantasies] + (cross * w).sum(-1)).mean(-1)
            saved.append((weight / num_fantasies, root, inverse, cross, w))

        def pullback() -> tuple[list[Moments], None]:
            results = []
            for share, root, inverse, cross, w in saved:
                # value = share Σ (mean + cross w), with w = z L⁻¹. So:
                #   by_mean = share
                #   by_cross = share w
                #   by_w = share cross
                #   by_L = -wᵀ by_w L⁻ᵀ, since dw = -w dL L⁻¹
                by_root = -share * w.mT @ cross @ inverse.mT
                by_columns = observed.T @ cholesky_pullback(xp, root, by_root)
                by_columns[:, fantasies] += share * w
                by_mean = xp.zeros_like(moments[0].mean)
                by_mean[:, fantasies] = share
                results.append(Moments(by_mean, by_columns @ observed))
            return results, None

        return values, pullback

    return MomentFunction(outputs, function, pending, total * total)


def _require_plain(acqf: Any, surrogate: Surrogate) -> None:
    if acqf.objective is not None:
        raise Unsupported("the knowledge gradient has a Monte Carlo objective")
    if isinstance(acqf.model, ModelListGP) or surrogate.joint is not None:
        raise Unsupported("the fantasies are those of a list, or of correlated outputs")
    if surrogate.copies > 1:
        raise Unsupported("an input transform turns each point into several")
    transforms = active_transforms(getattr(acqf.model, "input_transform", None))
    if not all(transform.transform_on_fantasize for transform in transforms):
        raise Unsupported("an input transform is off for fantasies")
