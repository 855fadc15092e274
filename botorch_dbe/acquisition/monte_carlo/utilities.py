"""Monte Carlo functions that are a mean over samples of a maximum over q: qEI, qPI, qUCB, qSR."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.base import MomentFunction, scalar
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import CompiledImprovement
from botorch_dbe.acquisition.monte_carlo.objectives import constraint_scales
from botorch_dbe.acquisition.monte_carlo.sample_average import sample_average
from botorch_dbe.acquisition.monte_carlo.sampling import Sampling
from botorch_dbe.acquisition.monte_carlo.single_objective import (
    check_reduction,
    sampling_of,
    threshold,
)
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported

# From `b x q x S` samples of the objective to each one's utility, and the pullback.
Pointwise = Callable[[Array], tuple[Array, Callable[[Array], Array]]]


def _mean_of_maximum(
    acqf: Any, sampling: Sampling, pointwise: Pointwise, best: Array = None
) -> MomentFunction:
    """The mean over samples of the maximum over q of `pointwise` times the feasibility weight.

    Pass `best` if `pointwise` is the improvement over it, which has a compiled loop.
    """
    check_reduction(acqf._sample_reduction, [torch.mean], {"dim"})
    check_reduction(acqf._q_reduction, [torch.amax], {"dim"})
    xp = sampling.surrogate.xp
    fat = acqf._fat
    scales = constraint_scales(acqf._eta, fat, acqf._constraints)
    if xp.loops and best is not None:
        loop = CompiledImprovement(xp, best, scales, fat)
        return sample_average(sampling, acqf.objective, acqf._constraints, loop)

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

    return sample_average(sampling, acqf.objective, acqf._constraints, utility)


def _maximum(xp: Backend, x: Array) -> safe_math.Smooth:
    """Over the q points. Points that tie share the derivative."""
    if x.shape[1] == 1:
        return x[:, 0], lambda: xp.ones_like(x)
    top = xp.amax(x, 1)

    def max_derivative() -> Array:
        is_top = (x == top[:, None]) * xp.ones_like(x[..., :1])
        return is_top / is_top.sum(1)[:, None]

    return top, max_derivative


def improvement(noisy: bool, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """qNEI if `noisy`, and otherwise qEI."""
    sampling = sampling_of(acqf, surrogate, q, noisy)
    best = threshold(acqf, sampling, noisy)
    xp = surrogate.xp

    def ramp(y: Array) -> tuple[Array, Callable[[Array], Array]]:
        # max(y - best, 0) has the derivative 1 where y ≥ best, and 0 elsewhere.
        return xp.at_least(y - best, 0.0), lambda by: by * (y >= best)

    return _mean_of_maximum(acqf, sampling, ramp, best)


def probability_of_improvement(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    sampling = sampling_of(acqf, surrogate, q)
    best = threshold(acqf, sampling, noisy=False)
    tau = scalar(acqf.tau, "tau")

    def step(y: Array) -> tuple[Array, Callable[[Array], Array]]:
        # s = sigmoid((y - best) / τ) has the derivative s (1 - s) / τ.
        value = surrogate.xp.expit((y - best) / tau)
        return value, lambda by: by * value * (1.0 - value) / tau

    return _mean_of_maximum(acqf, sampling, step)


def simple_regret(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    def identity(y: Array) -> tuple[Array, Callable[[Array], Array]]:
        return y, lambda by: by

    return _mean_of_maximum(acqf, _unconstrained(acqf, surrogate, q), identity)


def upper_confidence_bound(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    """ȳ + β' |y - ȳ|, where ȳ is the mean over samples."""
    beta = scalar(acqf.beta_prime, "beta")

    def bound(y: Array) -> tuple[Array, Callable[[Array], Array]]:
        mean = y.mean(-1)[..., None]

        def pullback(by: Array) -> Array:
            # Directly: β' sign(y - ȳ). Through ȳ, which all samples share: 1 - β' sign(y - ȳ).
            direct = beta * by * surrogate.xp.sign(y - mean)
            return direct + (by - direct).mean(-1)[..., None]

        return mean + beta * abs(y - mean), pullback

    return _mean_of_maximum(acqf, _unconstrained(acqf, surrogate, q), bound)


def _unconstrained(acqf: Any, surrogate: Surrogate, q: int) -> Sampling:
    if acqf._constraints is not None:  # BoTorch raises an error as soon as one sample is negative.
        raise Unsupported("a utility that can be negative has outcome constraints")
    return sampling_of(acqf, surrogate, q)
