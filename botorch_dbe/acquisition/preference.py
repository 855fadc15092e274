"""The expected utility of the better of two options (EUBO), for preference learning.

With δ the difference of the two posterior means and σ the standard deviation of f₁ - f₂,
E max(f₁, f₂) = μ₂ + EI(δ, σ). BoTorch leaves out μ₂ if the second option is a previous winner.
"""

from collections.abc import Sequence

from botorch_dbe.acquisition.analytic import ei
from botorch_dbe.acquisition.closed_form import MomentFunction, MomentFunctionPullback
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Surrogate


def best_option(surrogate: Surrogate, winner: Array | None, floor: float) -> MomentFunction:
    """`winner` is `1 x d`, and `floor` the lower limit on σ²."""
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
