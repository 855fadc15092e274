"""`qJointEntropySearch` with its lower-bound estimate.

With Σ the noisy covariance of a q-batch, and N sampled optima, the value is
    log det Σ / 2 - mean over the optima of (sum over the q points of log T / 2).
T is the variance of an observation at a point, given the optimum and that no value lies above it.
"""

from collections.abc import Sequence
from typing import Any

import gpytorch

from botorch_dbe.acquisition.base import MomentFunction, MomentFunctionPullback
from botorch_dbe.acquisition.entropy.conditioned import (
    clamped_cdf,
    density,
    read_members,
    single_output,
)
from botorch_dbe.acquisition.monte_carlo.sampling import read_points
from botorch_dbe.adapters.known import JES_CLAMP_LB as CLAMP_LB
from botorch_dbe.gp.backend import Array, Backend, jitters_for
from botorch_dbe.gp.posterior.cholesky import jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported


def _truncated_variance(xp: Backend, gamma: Array) -> tuple[Array, Array]:
    """The variance f of a standard normal that is cut off above γ, and df/dγ.

    With r = φ(γ) / Φ(γ):
        f = 1 - (γ + r) r
        dr/dγ = -γ r - r², without the last term where Φ is clamped
        df/dγ = -r - (γ + 2 r) dr/dγ, or 0 where f is clamped
    """
    cdf = clamped_cdf(xp, gamma, CLAMP_LB)
    r = density(xp, gamma) / cdf
    f = 1.0 - (gamma + r) * r
    slope = -r * (gamma + r * (cdf > CLAMP_LB))
    return xp.at_least(f, CLAMP_LB), (-r - (gamma + 2.0 * r) * slope) * (f > CLAMP_LB)


def joint_entropy(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    if acqf.estimation_type != "LB":
        raise Unsupported("only the lower-bound estimate of joint entropy has a closed form")
    if acqf.initial_model is not acqf.model:
        raise Unsupported("`initial_model` is not the function's model")
    xp, transform = surrogate.xp, acqf.posterior_transform
    initial = single_output(surrogate.with_observation_noise(), transform)
    members = read_members(acqf.conditional_model, surrogate, transform)
    N = members.size
    if acqf.optimal_output_values.shape != (N, 1, 1):
        raise Unsupported("the optimal outputs have an unusual shape")
    maxima = xp.from_torch(acqf.optimal_output_values)[..., 0]
    pending = read_points(acqf.X_pending, "X_pending", xp)
    q += 0 if pending is None else len(pending)
    floor = gpytorch.settings.min_variance.value(surrogate.dtype)
    jitters, identity = jitters_for(surrogate.dtype), xp.eye(q)

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        before, after = moments
        root = jittered_cholesky(xp, before.covariance, jitters)
        variance = after.covariance.diagonal(0, -2, -1)  # b x N x q
        latent = xp.at_least(variance, floor)
        noisy = xp.at_least(variance + members.noise, floor)
        sigma = xp.sqrt(latent)
        gamma = (maxima - after.mean) / sigma
        f, slope = _truncated_variance(xp, gamma)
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
            by_after = Moments(-by_T * sigma * slope, by_variance[..., None] * identity)
            return [by_before, by_after], None

        return values, pullback

    return MomentFunction([initial, members], function, pending, width=N * q * q)
