"""The analytic acquisition functions: EI, PI, UCB, the probability of feasibility and their kin.

Each is a sum of formulas in one output's posterior mean μ and standard deviation σ, for q = 1.
φ and Φ are the standard normal density and distribution function. The `gain` is μ - best_f when
maximizing, and best_f - μ when minimizing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ascontiguousarray as packed

from botorch_dbe.acquisition.closed_form import MomentFunction, MomentFunctionPullback
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate

# A value with its derivatives by the mean and by the standard deviation.
ValueAndDerivatives = tuple[Array, Array, Array]
Formula = Callable[[Backend, Array, Array], ValueAndDerivatives]

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def _mills_ratio(xp: Backend, u: Array) -> Array:
    """Φ(u) / φ(u), which does not underflow in the lower tail."""
    return math.sqrt(math.pi / 2) * xp.erfcx(-math.sqrt(0.5) * u)


def log_ei(xp: Backend, gain: Array, sigma: Array) -> ValueAndDerivatives:
    """The logarithm of the expected improvement.

    With u = gain / σ, M = Φ(u) / φ(u) and t = 1 + u M:
        EI = σ φ(u) t
        d log EI / d gain = Φ / EI = M / (σ t)
        d log EI / dσ = φ / EI = 1 / (σ t)
    """
    u = gain / sigma
    capped, size = u, sigma
    if xp.may_have(u > 25.0):  # There M overflows, and EI is proportional to u.
        capped = xp.at_most(u, 25.0)
        size = sigma * xp.at_least(u / 25.0, 1.0)
    mills = _mills_ratio(xp, capped)
    square = capped * capped
    t = 1.0 + capped * mills
    tail = u < -100.0  # There 1 + u M cancels, and its asymptotic series is exact.
    if xp.may_have(tail):
        w = 1.0 / square
        t = xp.where(tail, w * (1.0 - w * (3.0 - w * (15.0 - 105.0 * w))), t)
    scaled = size * t
    value = xp.log(scaled) - 0.5 * square - LOG_ROOT_2PI
    return value, mills / scaled, 1.0 / scaled


def log_pi(xp: Backend, gain: Array, sigma: Array) -> ValueAndDerivatives:
    """The logarithm of the probability of improvement.

    With u = gain / σ and M = Φ(u) / φ(u):
        d log Φ(u) / d gain = 1 / (σ M)
        d log Φ(u) / dσ = -u / (σ M)
    """
    u = gain / sigma
    by_gain = 1.0 / (sigma * _mills_ratio(xp, u))
    return xp.log_ndtr(u), by_gain, -u * by_gain


def ei(xp: Backend, gain: Array, sigma: Array) -> ValueAndDerivatives:
    return _exp(xp, *log_ei(xp, gain, sigma))


def pi(xp: Backend, gain: Array, sigma: Array) -> ValueAndDerivatives:
    return _exp(xp, *log_pi(xp, gain, sigma))


def _exp(xp: Backend, log: Array, by_gain: Array, by_sigma: Array) -> ValueAndDerivatives:
    """From a logarithm and its derivatives to the value and its own: df = f d log f."""
    value = xp.exp(log)
    return value, value * by_gain, value * by_sigma


def confidence_bound(weight: float, xp: Backend, gain: Array, sigma: Array) -> ValueAndDerivatives:
    """gain + weight σ, whose derivatives are 1 and the weight."""
    one = xp.ones_like(gain)
    return gain + weight * sigma, one, weight * one


def log_prob_between(
    lower: float, upper: float, xp: Backend, mean: Array, sigma: Array
) -> ValueAndDerivatives:
    """The log probability that the output lies between `lower` and `upper`.

    a < b are the standardized ends, mirrored (side = -1) if need be so that a is the one farther
    out in a tail. With ρ = Φ(a) / Φ(b) and M = Φ / φ:
        P = Φ(b) (1 - ρ)
        d log P / db = 1 / (M(b) (1 - ρ))
        d log P / da = -ρ / (M(a) (1 - ρ))
    For either end e, de / dμ = -side / σ and de / dσ = -e / σ. `by_a` and `by_b` include the 1 / σ.
    """
    side = 1.0 - 2.0 * (mean - lower < upper - mean)
    ends = side * (lower - mean) / sigma, side * (upper - mean) / sigma
    a = xp.at_least(xp.minimum(*ends), -1e100)
    b = xp.at_most(xp.maximum(*ends), 1e100)
    log_b = xp.log_ndtr(b)
    log_ratio = xp.log_ndtr(a) - log_b
    rest = -xp.expm1(log_ratio)
    by_b = 1.0 / (_mills_ratio(xp, b) * rest * sigma)
    by_a = -xp.exp(log_ratio) / (_mills_ratio(xp, a) * rest * sigma)
    by_mean = -side * (by_a + by_b)
    by_sigma = -(a * by_a + b * by_b)
    return log_b + xp.log(rest), by_mean, by_sigma


def of_gain(formula: Formula, threshold: float, maximize: bool) -> Formula:
    """A formula in the gain over `threshold`, as one in the mean."""

    def above(xp: Backend, mean: Array, sigma: Array) -> ValueAndDerivatives:
        return formula(xp, mean - threshold, sigma)

    def below(xp: Backend, mean: Array, sigma: Array) -> ValueAndDerivatives:
        value, by_gain, by_sigma = formula(xp, threshold - mean, sigma)
        return value, -by_gain, by_sigma

    return above if maximize else below


def summed(xp: Backend, terms: Sequence[tuple[Output, Formula]], floor: float) -> MomentFunction:
    """The sum of the `terms`, each a formula in its own output's mean and standard deviation.

    `floor` is the lower limit on a variance.
    """
    outputs, formulas = zip(*terms)

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        total, saved = None, []
        for formula, (mean, covariance, _) in zip(formulas, moments):
            variance = covariance[:, 0]
            sigma = xp.sqrt(xp.at_least(variance, floor))
            value, by_mean, by_sigma = formula(xp, mean, sigma)
            total = value[:, 0] if total is None else total + value[:, 0]
            saved.append((by_mean, by_sigma, sigma, variance))

        def pullback() -> tuple[list[Moments], None]:
            by_moments = []
            for by_mean, by_sigma, sigma, variance in saved:
                # dσ / dσ² = 1 / (2σ), or 0 where the variance is clamped.
                by_variance = by_sigma / (sigma + sigma) * (variance >= floor)
                by_moments.append(Moments(by_mean, by_variance[:, None]))
            return by_moments, None

        return total, pullback

    return MomentFunction(outputs, function)


def compiled_log_ei(
    loops: Any, threshold: float, maximize: bool, floor: float
) -> Callable[..., Any]:
    """A `MomentFunction`'s function for LogEI, through the compiled loop."""
    sign = 1.0 if maximize else -1.0

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        mean, variance, _ = moments[0]
        b = len(X)
        values, by_mean, by_variance = np.empty(b), np.empty((b, 1)), np.empty((b, 1, 1))
        loops.log_ei(
            packed(mean), packed(variance), threshold, sign, floor, values, by_mean, by_variance
        )
        return values, lambda: ([Moments(by_mean, by_variance)], None)

    return function


def best_option(surrogate: Surrogate, winner: Array | None, floor: float) -> MomentFunction:
    """The expected utility of the better of two options (EUBO), for preference learning.

    With δ the difference of the two posterior means and σ the standard deviation of f₁ - f₂,
    E max(f₁, f₂) = μ₂ + EI(δ, σ). BoTorch leaves out μ₂ if the second option is a previous
    `winner`, which is `1 x d`. `floor` is the lower limit on σ².
    """
    xp = surrogate.xp
    contrast = xp.from_list([1.0, -1.0])
    second = xp.from_list([0.0, 1.0 if winner is None else 0.0])

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        mean, covariance, _ = moments[0]
        variance = covariance @ contrast @ contrast
        sigma = xp.sqrt(xp.at_least(variance, floor))
        improvement, by_difference, by_sigma = ei(xp, mean @ contrast, sigma)

        def pullback() -> tuple[list[Moments], None]:
            # With c = [1, -1]: δ = cᵀ mean and σ² = cᵀ covariance c.
            # dσ / dσ² = 1 / (2σ), or 0 where the variance is clamped.
            by_variance = by_sigma / (sigma + sigma) * (variance >= floor)
            by_mean = by_difference[:, None] * contrast + second
            by_covariance = by_variance[:, None, None] * (contrast[:, None] * contrast)
            return [Moments(by_mean, by_covariance)], None

        return improvement + mean @ second, pullback

    return MomentFunction(surrogate.outputs(), function, winner)
