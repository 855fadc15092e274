"""The sampling and the utilities of this package, through the compiled loops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ascontiguousarray as packed
from torch import get_num_threads, is_grad_enabled

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.base import MomentFunctionPullback
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments

Results = tuple[Array, Callable[[], list[Array]]]


def factors_of(
    loops: Any, moments: Moments, jitters: Array
) -> tuple[Array, Callable[..., Moments]]:
    factors = _known_factors(moments)
    loops.root(packed(moments.covariance), jitters, factors)

    def pullback(by: Array) -> Moments:
        by_covariance = np.empty(moments.covariance.shape)
        loops.root_pullback(factors, by, by_covariance)
        return _by_moments(by, by_covariance)

    return factors, pullback


def _known_factors(moments: Moments) -> Array:
    """With room for the root."""
    mean, covariance, loadings = moments
    known = (mean[..., None],) if loadings is None else (mean[..., None], loadings)
    return packed(np.concatenate((*known, covariance), -1))


def _by_moments(by_factors: Array, by_covariance: Array) -> Moments:
    by_loadings = by_factors[..., 1 : -by_covariance.shape[1]]
    return Moments(by_factors[..., 0], by_covariance, by_loadings if by_loadings.size else None)


def feasibility_weight(
    xp: Backend, constraints: Sequence[Array], steps: Sequence[float], fat: bool
) -> tuple[Array | None, Callable[[Array], list[Array]]]:
    """The weight, and the pullback from its logarithm."""
    if not steps:
        return None, lambda by: []
    if not fat:
        terms = [safe_math.log_step(xp, c * step, fat) for c, step in zip(constraints, steps)]
        weight = packed(np.exp(sum(value for value, _ in terms)))
        return weight, lambda by: [step * by * slope() for (_, slope), step in zip(terms, steps)]
    weight, slopes = np.ones(constraints[0].shape), [np.empty(c.shape) for c in constraints]
    for constraint, step, slope in zip(constraints, steps, slopes):
        xp.loops.step(packed(constraint), step, weight, slope)
    return weight, lambda by: [by * slope for slope in slopes]


def run_loop(
    loop: Any, y: Array, constants: Any, weight: Array | None, taus: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """The values and, in grad mode, their derivatives by y and by the weight's logarithm."""
    values, by_y = np.empty(len(y)), np.empty_like(y) if is_grad_enabled() else None
    by_weight = None if by_y is None or weight is None else np.empty_like(weight)
    loop(y, *constants, weight, *taus, values, by_y, by_weight, get_num_threads())
    return values, by_y, by_weight


@dataclass(frozen=True)
class CompiledImprovement:
    """With fat tails, in log space. A `tau_max` of 0 makes it the plain improvement."""

    xp: Backend
    best: Array  # S
    steps: Sequence[float]
    fat: bool
    tau_relu: float = 1.0
    tau_max: float = 0.0

    def __call__(self, results: Sequence[Array]) -> Results:
        weight, to_constraints = feasibility_weight(self.xp, results[1:], self.steps, self.fat)
        loop, taus = self.xp.loops.improvement, (self.tau_relu, self.tau_max)
        values, by_y, by_weight = run_loop(loop, packed(results[0]), [self.best], weight, taus)
        return values, lambda: [by_y, *to_constraints(by_weight)]

    def of_moments(self, base: Array, jitters: Sequence[float]) -> Callable[..., Any]:
        """The whole head in one loop, where the only output is the objective."""
        loops, constants = self.xp.loops, (self.best, self.tau_relu, self.tau_max)
        sampler = np.array(jitters), loops.pack(packed(base))

        def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
            factors, covariance = _known_factors(moments[0]), packed(moments[0].covariance)
            by = np.empty(factors.shape) if is_grad_enabled() else None
            results = values, _, by_covariance = np.empty(len(X)), by, np.empty(covariance.shape)
            loops.sampled_improvement(
                covariance, *sampler, factors, *constants, *results, get_num_threads()
            )
            return values, lambda: ([_by_moments(by, by_covariance)], None)

        return function
