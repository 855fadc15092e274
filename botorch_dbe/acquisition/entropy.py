"""Joint and max-value entropy search in closed form.

They share a conditioned model as an `Output`, and the truncated normal.

`qJointEntropySearch` is served with its lower-bound estimate. With Σ the noisy covariance of a
q-batch, and N sampled optima, the value is
    log det Σ / 2 - mean over the optima of (sum over the q points of log T / 2).
T is the variance of an observation at a point, given the optimum and that no value lies above it.

`qMaxValueEntropy` is served also with pending points, for which it holds F fantasy models.
At one point and for one fantasy, let μ and σ² be the latent mean and variance, and s² the variance
of an observation. For each of K sampled maxima g, and each of S base samples z of the observation:
    t = (g - μ - z σ² / s) / √(σ² - σ⁴ / s²)
    Z = Φ(t) / Φ((g - μ) / σ)
    h₀ = z² / 2 + log(s √(2π)), minus the observation's log density
    h₁ = Z (h₀ - log Z)
The information gain is H₀ - mean(h₁) + β (mean(h₀) - H₀). Here H₀ is the exact mean of h₀, which
serves as a control variate, and β is the correlation of h₀ and h₁.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from botorch_dbe.acquisition.analytic import LOG_ROOT_2PI
from botorch_dbe.acquisition.closed_form import MomentFunctionPullback, OnMoments
from botorch_dbe.gp.backend import Array, Backend, NumpyBackend
from botorch_dbe.gp.posterior.cholesky import jittered_cholesky
from botorch_dbe.gp.posterior.moments import Moments, MomentsPullback
from botorch_dbe.gp.posterior.surrogate import Output

_ONE_ABOVE = 8.5  # From here on Φ rounds to 1.


@dataclass(frozen=True, kw_only=True)
class Members(Output):
    """The N members of a batched model, each at all `b x q` points.

    Its means are `b x N x q`, and its covariances `b x N x q x q`.

    Attributes:
        noise: `N x 1`, the variance of an observation's noise. It is not in the moments.
    """

    noise: Array

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        moments, pullback = super().__call__(X[:, None])
        return moments, lambda by: pullback(by)[:, 0]


def _clamped_cdf(xp: Backend, t: Array, floor: float) -> Array:
    """max(Φ(t), floor), rounded as in BoTorch. torch's erf is vectorized, and SciPy's is not."""
    scaled = xp.to_torch(math.sqrt(0.5) * t)
    return xp.from_torch(scaled.erf_().add_(1.0).mul_(0.5).clamp_min_(floor))


def _density(xp: Backend, t: Array) -> Array:
    """φ(t). Far in the tails it is held at 1e-196, since an underflow is slow."""
    exponent = xp.to_torch(t * t).clamp_max_(900.0).mul_(-0.5).sub_(LOG_ROOT_2PI)
    return xp.from_torch(exponent.exp_())


def _truncated_variance(xp: Backend, gamma: Array, least: float) -> tuple[Array, Array]:
    """The variance f of a standard normal that is cut off above γ, and df/dγ.

    With r = φ(γ) / Φ(γ):
        f = 1 - (γ + r) r
        dr/dγ = -γ r - r², without the last term where Φ is clamped
        df/dγ = -r - (γ + 2 r) dr/dγ, or 0 where f is clamped
    """
    cdf = _clamped_cdf(xp, gamma, least)
    r = _density(xp, gamma) / cdf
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


class _SampleSums:
    """The costly part: sums over the S base samples `z`, for each of n rows (a, c, level).

    With C = Φ(a - c z), e = z² / 2 - mean(z² / 2) and f = C (e + level - log C), the sums are those
    of f, f² and f e. Far below the maximum C is 1 for every sample, and they have a closed form.
    """

    def __init__(self, xp: Backend, z: Array, least: float) -> None:
        self.xp, self.z, self.least = xp, z, least
        self.centre = (0.5 * z * z).mean()
        self._e = 0.5 * z * z - self.centre
        self._reach = abs(z).max()
        self.sum_of_squares = self._e @ self._e

    def __call__(
        self, a: Array, c: Array, level: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
        """The `3 x n` sums, and their pullback to the three arguments."""
        xp, z, e, S = self.xp, self.z, self._e, len(self.z)
        squares = self.sum_of_squares + xp.zeros_like(level)
        sums = xp.stack([S * level, squares + S * level * level, squares])
        rows: Any = slice(None)  # To pick rows would be to wait for a device.
        if isinstance(xp, NumpyBackend):
            rows = xp.flatnonzero(~(a - c * self._reach > _ONE_ABOVE))
        t = xp.stack([a[rows], -c[rows]], 1) @ xp.stack([xp.ones_like(z), z])
        C = _clamped_cdf(xp, t, self.least)
        factor = e + level[rows][:, None]
        factor -= xp.from_torch(xp.to_torch(C).log())
        f = C * factor
        sums[:, rows] = xp.stack([f @ xp.ones_like(e), xp.einsum("ns,ns->n", f, f), f @ e])

        def pullback(by: Array) -> tuple[Array, Array, Array]:
            # by_f = by₀ + 2 by₁ f + by₂ e
            # df/d level = C, and df/dt = (e + level - log C - 1) φ(t), or 0 where C is clamped
            by_a, by_c = xp.zeros_like(a), xp.zeros_like(a)
            by_level = S * (by[0] + 2.0 * level * by[1])
            first, second, third = by[:, rows]
            by_f = xp.stack([first, third], 1) @ xp.stack([xp.ones_like(e), e])
            by_f += 2.0 * second[:, None] * f
            by_level[rows] = xp.einsum("ns,ns->n", by_f, C)
            by_t = (factor - 1.0) * by_f
            by_t *= _density(xp, t)
            by_t *= self.least < C
            by_a[rows], by_c[rows] = by_t @ xp.ones_like(z), -(by_t @ z)
            return by_a, by_c, by_level

        return sums, pullback


def _information_gain(
    sums: _SampleSums, maxima: Array, mean: Array, latent: Array, noisy: Array
) -> tuple[Array, Callable[[], tuple[Array, Array, Array]]]:
    """The gain for `K` maxima g, and its derivatives by μ, σ² and s², each of length p."""
    xp, least = sums.xp, sums.least
    s, sigma = xp.sqrt(noisy), xp.sqrt(latent)
    ratio = latent / noisy
    remaining = xp.at_least(latent - latent * ratio, least)
    spread = xp.sqrt(remaining)
    gap = maxima - mean[:, None]  # p x K
    a, c = gap / spread[:, None], latent / (s * spread)  # So that t = a - c z.
    gamma = gap / sigma[:, None]
    cdf = _clamped_cdf(xp, gamma, least)
    gains, to_parts = _estimate(sums, a, c, cdf, xp.log(s) + LOG_ROOT_2PI)

    def derivatives() -> tuple[Array, Array, Array]:
        by_a, by_c, by_cdf, by_log_s = to_parts()
        by_gamma = by_cdf * _density(xp, gamma) * (cdf > least)
        by_mean = -by_a.sum(-1) / spread - by_gamma.sum(-1) / sigma
        # a and c are proportional to remaining^(-1/2), and γ to latent^(-1/2).
        by_remaining = -0.5 * ((by_a * a).sum(-1) + by_c * c) / remaining
        by_remaining = by_remaining * (remaining > least)
        by_log_latent = by_c * c - 0.5 * (by_gamma * gamma).sum(-1)
        by_latent = by_log_latent / latent + by_remaining * (1.0 - 2.0 * ratio)
        by_noisy = 0.5 * (by_log_s - by_c * c) / noisy + by_remaining * ratio * ratio
        return by_mean, by_latent, by_noisy

    return gains, derivatives


def _estimate(
    sums: _SampleSums, a: Array, c: Array, cdf: Array, constant: Array
) -> tuple[Array, Callable[[], tuple[Array, Array, Array, Array]]]:
    """The gain for t = a - c z, Z = Φ(t) / cdf and h₀ = z² / 2 + constant, and its pullback."""
    xp, (p, K), S = sums.xp, a.shape, len(sums.z)
    excess = sums.centre - 0.5  # mean(h₀) - H₀
    level = (sums.centre + constant)[:, None] + xp.log(cdf)
    flat, to_rows = sums(a.reshape(-1), (c[:, None] + 0.0 * a).reshape(-1), level.reshape(-1))
    # For each maximum, the sums over the base samples of h₁, h₁² and h₁ (h₀ - mean(h₀)).
    scales = xp.stack([1.0 / cdf, cdf**-2, 1.0 / cdf])
    each = flat.reshape(3, p, K) * scales
    total, total_squares, products = each.sum(-1)
    average = total / (K * S)
    squares = total_squares - total * average
    deviations = xp.sqrt(sums.sum_of_squares / (S - 1) * squares / (K * S - 1))
    beta = products / (K * S * deviations)

    def pullback() -> tuple[Array, Array, Array, Array]:
        # β is proportional to products / √squares, and d squares / d total = -2 average.
        by_squares = -0.5 * excess * beta / squares
        by_total = -1.0 / (K * S) - 2.0 * average * by_squares
        by_each = xp.stack([by_total, by_squares, excess / (K * S * deviations)])[..., None]
        by_rows = to_rows((by_each * scales).reshape(3, -1))
        by_a, by_c, by_level = (one.reshape(p, K) for one in by_rows)
        terms = by_each * each
        by_cdf = (by_level - terms[0] - 2.0 * terms[1] - terms[2]) / cdf
        return by_a, by_c.sum(-1), by_cdf, 1.0 + by_level.sum(-1)

    return 0.5 + constant - average + beta * excess, pullback


def max_value_entropy(
    xp: Backend, maxima: Array, z: Array, sign: float, noise: Array, floor: float, least: float
) -> OnMoments:
    """On the latent moments of F fantasies whose `noise` is `F x 1 x 1`.

    Without fantasies `noise` is None, and the latent moments are followed by the noisy ones.
    `floor` limits a variance, and `least` also Φ.
    """
    gain = partial(_information_gain, _SampleSums(xp, z, least), maxima)
    F, floor = 1 if noise is None else len(noise), max(floor, least)

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        mean, variance, _ = moments[0]
        noisy = moments[1].covariance if noise is None else variance + noise
        latent = xp.at_least(variance, floor)
        gains, derivatives = gain(sign * mean.reshape(-1), latent.reshape(-1), noisy.reshape(-1))

        def pullback() -> tuple[list[Moments], None]:
            by_mean, by_latent, by_noisy = (one.reshape(noisy.shape) / F for one in derivatives())
            by_mean, by_variance = sign * by_mean[..., 0], by_latent * (variance > floor)
            if noise is not None:
                return [Moments(by_mean, by_variance + by_noisy)], None
            return [Moments(by_mean, by_variance), Moments(0.0 * by_mean, by_noisy)], None

        return gains.reshape(-1, F).mean(-1), pullback

    return function
