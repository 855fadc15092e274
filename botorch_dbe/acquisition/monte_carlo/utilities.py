"""The utilities of the Monte Carlo functions of one objective.

Each is a mean over samples of a maximum over q: for qEI, qPI, qUCB and qSR, and in log space for
qLogEI, qLogNEI and qLogProbabilityOfFeasibility.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, imul, mul

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import CompiledImprovement
from botorch_dbe.acquisition.monte_carlo.sampling import Utility
from botorch_dbe.acquisition.safe_math import Smoothing
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback


def log_improvement(xp: Backend, best: Array | None, smooth: Smoothing, fat_max: bool) -> Utility:
    """log mean over samples of max over q of ramp(objective - best) Π step(-constraint / η).

    `best` has a value for each sample. If it is None there is no ramp, and only feasibility counts.
    `fat_max` gives the maximum fat tails. z lists the factors' scaled arguments.
    """
    scales, fat, tau, tau_max = smooth
    ramps = 0 if best is None else 1
    scales = [1.0 / tau] * ramps + scales
    if xp.loops and ramps and fat and fat_max and len(scales) <= safe_math.MAX_FACTORS:
        return CompiledImprovement(xp, best, smooth)

    def as_product(z: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        """For q = 1 there is no maximum, and fat factors need no logarithms."""
        factors = [safe_math.fat_ramp(xp, one) for one in z[:ramps]]
        factors += [safe_math.fat_step(xp, one) for one in z[ramps:]]
        total = reduce(mul, (value for value, _ in factors)).sum(-1)

        def pullback() -> list[Array]:
            # d log total / d sample = scale f'(z) (Π other factors) / total, for each factor f.
            results = []
            for (_, derivative), scale in zip(factors, scales):
                others = (value for value, other in factors if other is not derivative)
                results.append(reduce(imul, [*others, scale / total[..., None]], derivative()))
            return results

        return xp.log(total[:, 0] * (tau / z[0].shape[-1])), pullback

    def utility(results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        z = [imul(y - best, scales[0]) for y in results[:ramps]]
        z += [c * scale for c, scale in zip(results[ramps:], scales[ramps:])]
        if fat and z[0].shape[1] == 1 and len(z) <= safe_math.MAX_FACTORS:
            return as_product(z)
        terms = [safe_math.log_ramp(xp, one, fat) for one in z[:ramps]]
        terms += [safe_math.log_step(xp, one, fat) for one in z[ramps:]]
        log_utility = reduce(add, (value for value, _ in terms))  # b x q x S
        top, max_derivative = safe_math.maximum(xp, log_utility, tau_max, fat_max)
        values, mean_derivative = safe_math.log_mean_exp(xp, top)

        def pullback() -> list[Array]:
            # Back through the mean over samples and the maximum over q, then through each term.
            by_log_utility = max_derivative() * mean_derivative()[:, None]
            return [
                scale * by_log_utility * derivative()
                for (_, derivative), scale in zip(terms, scales)
            ]

        return values + math.log(tau), pullback

    return utility


def mean_of_maximum(
    xp: Backend, pointwise: Differentiable, smooth: Smoothing, best: Array
) -> Utility:
    """The mean over samples of the maximum over q of `pointwise` times the feasibility weight.

    Pass `best` if `pointwise` is the improvement over it, which has a compiled loop.
    """
    if xp.loops and best is not None:
        return CompiledImprovement(xp, best, smooth)
    scales, fat, _, _ = smooth

    def utility(results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        value, to_objective = pointwise(results[0])
        if scales:
            weight, to_constraints = safe_math.feasibility(xp, results[1:], scales, fat)
        top, max_derivative = _maximum(xp, value * weight if scales else value)

        def pullback() -> list[Array]:
            # Back through the mean and the maximum, then the product rule for value * weight.
            by = max_derivative() / top.shape[-1]
            if not scales:
                return [to_objective(by)]
            return [to_objective(by * weight), *to_constraints(by * value)]

        return top.mean(-1), pullback

    return utility


def _maximum(xp: Backend, x: Array) -> safe_math.Smooth:
    """Over the q points. Points that tie share the derivative."""
    if x.shape[1] == 1:
        return x[:, 0], lambda: xp.ones_like(x)
    top = xp.amax(x, 1)

    def max_derivative() -> Array:
        is_top = (x == top[:, None]) * xp.ones_like(x[..., :1])
        return is_top / is_top.sum(1)[:, None]

    return top, max_derivative


def ramp(xp: Backend, best: Array, y: Array) -> tuple[Array, Pullback]:
    """max(y - best, 0), whose derivative is 1 where y ≥ best, and 0 elsewhere."""
    return xp.at_least(y - best, 0.0), lambda by: by * (y >= best)


def step(xp: Backend, best: Array, tau: float, y: Array) -> tuple[Array, Pullback]:
    """s = sigmoid((y - best) / τ), whose derivative is s (1 - s) / τ."""
    value = xp.expit((y - best) / tau)
    return value, lambda by: by * value * (1.0 - value) / tau


def bound(xp: Backend, beta: float, y: Array) -> tuple[Array, Pullback]:
    """ȳ + β |y - ȳ|, where ȳ is the mean over samples."""
    mean = y.mean(-1)[..., None]

    def pullback(by: Array) -> Array:
        # Directly: β sign(y - ȳ). Through ȳ, which all samples share: 1 - β sign(y - ȳ).
        direct = beta * by * xp.sign(y - mean)
        return direct + (by - direct).mean(-1)[..., None]

    return mean + beta * abs(y - mean), pullback
