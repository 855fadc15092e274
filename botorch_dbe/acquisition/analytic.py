"""Heads that are sums of formulas in one output's mean and standard deviation."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gpytorch
import numpy as np
from numpy import ascontiguousarray as packed

from botorch_dbe.acquisition.base import MomentFunction, MomentFunctionPullback, scalar
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments
from botorch_dbe.gp.posterior.surrogate import Output, Surrogate
from botorch_dbe.gp.recognition import Unsupported

# A value with its derivatives by the mean and by the standard deviation.
Slopes = tuple[Array, Array, Array]
Formula = Callable[[Backend, Array, Array], Slopes]

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def _mills(xp: Backend, u: Array) -> Array:
    """Φ(u) / φ(u), which does not underflow in the lower tail."""
    return math.sqrt(math.pi / 2) * xp.erfcx(-math.sqrt(0.5) * u)


def log_ei(xp: Backend, gain: Array, sigma: Array) -> Slopes:
    # With u = gain / σ and M = Φ / φ: EI = σ φ t, where t = 1 + u M. Its derivatives by gain and σ
    # are Φ and φ, so those of its logarithm are M / (σ t) and 1 / (σ t).
    u = gain / sigma
    capped, size = u, sigma
    if xp.may_have(u > 25.0):  # There M overflows, and EI is proportional to u.
        capped, size = xp.at_most(u, 25.0), sigma * xp.at_least(u / 25.0, 1.0)
    mills, square = _mills(xp, capped), capped * capped
    t = 1.0 + capped * mills
    tail = u < -100.0  # There 1 + u M cancels, and its asymptotic series is exact.
    if xp.may_have(tail):
        w = 1.0 / square
        t = xp.where(tail, w * (1.0 - w * (3.0 - w * (15.0 - 105.0 * w))), t)
    scaled = size * t
    return xp.log(scaled) - 0.5 * square - _LOG_ROOT_2PI, mills / scaled, 1.0 / scaled


def log_pi(xp: Backend, gain: Array, sigma: Array) -> Slopes:
    u = gain / sigma
    by_gain = 1.0 / (sigma * _mills(xp, u))
    return xp.log_ndtr(u), by_gain, -u * by_gain


def ei(xp: Backend, gain: Array, sigma: Array) -> Slopes:
    return _exp(xp, *log_ei(xp, gain, sigma))


def pi(xp: Backend, gain: Array, sigma: Array) -> Slopes:
    return _exp(xp, *log_pi(xp, gain, sigma))


def _exp(xp: Backend, log: Array, by_gain: Array, by_sigma: Array) -> Slopes:
    value = xp.exp(log)
    return value, value * by_gain, value * by_sigma


def _bound(weight: float, xp: Backend, gain: Array, sigma: Array) -> Slopes:
    one = xp.ones_like(gain)
    return gain + weight * sigma, one, weight * one


def _log_between(lower: float, upper: float, xp: Backend, mean: Array, sigma: Array) -> Slopes:
    # P = Φ(b) - Φ(a) = Φ(b) (1 - ρ), mirrored so that a is the end farther out in the lower tail.
    # Then d log P / db = 1 / (M(b) (1 - ρ)) and d log P / da = -ρ / (M(a) (1 - ρ)).
    side = 1.0 - 2.0 * (mean - lower < upper - mean)
    ends = side * (lower - mean) / sigma, side * (upper - mean) / sigma
    a, b = xp.at_least(xp.minimum(*ends), -1e100), xp.at_most(xp.maximum(*ends), 1e100)
    log_b = xp.log_ndtr(b)
    log_ratio = xp.log_ndtr(a) - log_b
    rest = -xp.expm1(log_ratio)
    by_b = 1.0 / (_mills(xp, b) * rest * sigma)
    by_a = -xp.exp(log_ratio) / (_mills(xp, a) * rest * sigma)
    return log_b + xp.log(rest), -side * (by_a + by_b), -(a * by_a + b * by_b)


def _of_gain(formula: Formula, threshold: float, maximize: bool) -> Formula:
    """A formula in the gain over `threshold`, as one in the mean."""

    def above(xp: Backend, mean: Array, sigma: Array) -> Slopes:
        return formula(xp, mean - threshold, sigma)

    def below(xp: Backend, mean: Array, sigma: Array) -> Slopes:
        value, by_gain, by_sigma = formula(xp, threshold - mean, sigma)
        return value, -by_gain, by_sigma

    return above if maximize else below


def _floor(surrogate: Surrogate) -> float:
    """GPyTorch's under a variance, then BoTorch's."""
    return max(gpytorch.settings.min_variance.value(surrogate.dtype), 1e-12)


def _summed(
    surrogate: Surrogate, terms: Sequence[tuple[Output, Formula]], q: int
) -> MomentFunction:
    if q != 1:
        raise Unsupported("an analytic acquisition function takes q = 1")
    xp, floor, (outputs, formulas) = surrogate.xp, _floor(surrogate), zip(*terms)

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        total, saved = None, []
        for formula, (mean, covariance, _) in zip(formulas, moments):
            variance = covariance[:, 0]
            sigma = xp.sqrt(xp.at_least(variance, floor))
            value, by_mean, by_sigma = formula(xp, mean, sigma)
            total = value[:, 0] if total is None else total + value[:, 0]
            saved.append((by_mean, by_sigma, sigma, variance))

        def pullback() -> tuple[list[Moments], None]:
            return [
                Moments(by_mean, (by_sigma / (sigma + sigma) * (variance >= floor))[:, None])
                for by_mean, by_sigma, sigma, variance in saved
            ], None

        return total, pullback

    return MomentFunction(outputs, function)


def _single(
    acqf: Any, surrogate: Surrogate, q: int, formula: Formula, threshold: float
) -> MomentFunction:
    output, *others = surrogate.marginals(acqf.posterior_transform)
    if others:
        raise Unsupported("the posterior has several outputs")
    if formula is log_ei and q == 1 and (loops := surrogate.xp.loops):
        return MomentFunction(
            [output], _compiled_log_ei(loops, threshold, acqf.maximize, _floor(surrogate))
        )
    return _summed(surrogate, [(output, _of_gain(formula, threshold, acqf.maximize))], q)


def improvement(formula: Formula, acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    return _single(acqf, surrogate, q, formula, scalar(acqf.best_f, "best_f"))


def upper_confidence_bound(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    # BoTorch converts a floating-point `beta`, but takes an integer's root in the default dtype.
    beta = acqf.beta.to(surrogate.dtype) if acqf.beta.is_floating_point() else acqf.beta
    return _single(acqf, surrogate, q, partial(_bound, scalar(beta.sqrt(), "beta")), 0.0)


def posterior_mean(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    return _single(acqf, surrogate, q, partial(_bound, 0.0), 0.0)


def standard_deviation(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    sign = 1.0 if acqf.maximize else -1.0

    def formula(xp: Backend, gain: Array, sigma: Array) -> Slopes:
        return sign * sigma, xp.zeros_like(gain), sign * xp.ones_like(gain)

    return _single(acqf, surrogate, q, formula, 0.0)


def _feasibility(acqf: Any, outputs: list[Output]) -> list[tuple[Output, Formula]]:
    def listed(kind: str) -> zip:
        indices, limits = getattr(acqf, f"con_{kind}_inds"), getattr(acqf, f"con_{kind}")
        return zip(indices.tolist(), limits.tolist())

    return [
        *((outputs[j], _of_gain(log_pi, lower, True)) for j, lower in listed("lower")),
        *((outputs[j], _of_gain(log_pi, upper, False)) for j, upper in listed("upper")),
        *((outputs[j], partial(_log_between, *both)) for j, both in listed("both")),
    ]


def log_feasibility(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    return _summed(surrogate, _feasibility(acqf, surrogate.marginals(acqf.posterior_transform)), q)


def log_constrained_ei(acqf: Any, surrogate: Surrogate, q: int) -> MomentFunction:
    outputs = surrogate.marginals(acqf.posterior_transform)
    formula = _of_gain(log_ei, scalar(acqf.best_f, "best_f"), acqf.maximize)
    terms = [(outputs[acqf.objective_index], formula), *_feasibility(acqf, outputs)]
    return _summed(surrogate, terms, q)


def _compiled_log_ei(
    loops: Any, threshold: float, maximize: bool, floor: float
) -> Callable[..., Any]:
    constants = threshold, 1.0 if maximize else -1.0, floor

    def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
        (mean, variance, _), b = moments[0], len(X)
        values, by_mean, by_variance = np.empty(b), np.empty((b, 1)), np.empty((b, 1, 1))
        loops.log_ei(
            packed(mean), packed(variance), *constants, values, by_mean, by_variance
        )
        return values, lambda: ([Moments(by_mean, by_variance)], None)

    return function
