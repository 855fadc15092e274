"""`qJointEntropySearch` with its lower-bound estimate.

With Σ the noisy covariance of a q-batch, and N sampled optima, the value is
    log det Σ / 2 - mean over the optima of (sum over the q points of log T / 2).
T is the variance of an observation at a point, given the optimum and that no value lies above it.
"""

from collections.abc import Sequence

from botorch_dbe.acquisition.closed_form import MomentFunctionPullback, OnMoments
from botorch_dbe.acquisition.entropy.conditioned import (
    clamped_cdf,
    density,
)
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.cholesky import jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments


def _truncated_variance(xp: Backend, gamma: Array, least: float) -> tuple[Array, Array]:
    """The variance f of a standard normal that is cut off above γ, and df/dγ.

    With r = φ(γ) / Φ(γ):
        f = 1 - (γ + r) r
        dr/dγ = -γ r - r², without the last term where Φ is clamped
        df/dγ = -r - (γ + 2 r) dr/dγ, or 0 where f is clamped
    """
    cdf = clamped_cdf(xp, gamma, least)
    r = density(xp, gamma) / cdf
    f = 1.0 - (gamma + r) * r
    slope = -r * (gamma + r * (cdf > least))
    return xp.at_least(f, least), (-r - (gamma + 2.0 * r) * slope) * (f > least)


def joint_entropy(
    xp: Backend, maxima: Array, noise: Array, jitters: Sequence[float], floor: float, least: float
) -> OnMoments:
    """On the noisy moments of the model, and the latent ones of its N conditioned members.

    `maxima` and `noise` are `N x 1`. `floor` limits a variance, and `least` Φ and f.
    """
    N = len(maxima)

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        before, after = moments
        q = before.mean.shape[1]
        root = jittered_cholesky(xp, before.covariance, jitters)
        variance = after.covariance.diagonal(0, -2, -1)  # b x N x q
        latent = xp.at_least(variance, floor)
        noisy = xp.at_least(variance + noise, floor)
        sigma = xp.sqrt(latent)
        gamma = (maxima - after.mean) / sigma
        f, slope = _truncated_variance(xp, gamma, least)
        T = latent * f + (noisy - latent)
        values = xp.log(root.diagonal(0, -2, -1)).sum(-1) - xp.log(T).sum((1, 2)) / (2 * N)

        def pullback() -> tuple[list[Moments], None]:
            # by_Σ = Σ⁻¹ / 2
            # dT/d mean = -σ df/dγ
            # dT/d latent = f - 1 - γ (df/dγ) / 2, and dT/d noisy = 1
            inverse = 1.0 / root if q == 1 else xp.invert_lower(root)
            by_before = Moments(xp.zeros_like(before.mean), 0.5 * inverse.mT @ inverse)
            by_T = -0.5 / (N * T)
            by_latent = (f - 1.0 - 0.5 * gamma * slope) * (latent > floor)
            by_variance = by_T * (by_latent + (noisy > floor))
            by_after = Moments(-by_T * sigma * slope, by_variance[..., None] * xp.eye(q))
            return [by_before, by_after], None

        return values, pullback

    return function
