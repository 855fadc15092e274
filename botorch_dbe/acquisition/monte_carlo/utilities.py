"""Monte Carlo functions that are a mean over samples of a maximum over q: qEI, qPI, qUCB, qSR."""

from collections.abc import Callable, Sequence

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import CompiledImprovement
from botorch_dbe.acquisition.monte_carlo.sampling import Utility
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback


def mean_of_maximum(
    xp: Backend, pointwise: Differentiable, scales: list[float], fat: bool, best: Array
) -> Utility:
    """The mean over samples of the maximum over q of `pointwise` times the feasibility weight.

    Pass `best` if `pointwise` is the improvement over it, which has a compiled loop.
    """
    if xp.loops and best is not None:
        return CompiledImprovement(xp, best, scales, fat)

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
