"""Posterior samples, feasibility weights and the Monte Carlo improvement, by the compiled loops.

These functions lay out the arrays that `botorch_dbe.native` reads and fills. The same mathematics
is written with array operations in `sampling` and `utilities`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ascontiguousarray as packed
from torch import get_num_threads, is_grad_enabled

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.closed_form import MomentFunctionPullback
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior.moments import Moments

# A utility's `b` values, and a function for the derivatives by each of its arrays of samples.
UtilityResult = tuple[Array, Callable[[], list[Array]]]


def factors_of(
    loops: Any, moments: Moments, jitters: Array
) -> tuple[Array, Callable[..., Moments]]:
    """The `b x q x (1 + p + q)` factors [mean, loadings, root] of `Sampler`, and the pullback."""
    factors = _stack_factors(moments)
    loops.root(packed(moments.covariance), jitters, factors)

    def pullback(by: Array) -> Moments:
        by_covariance = np.empty(moments.covariance.shape)
        loops.root_pullback(factors, by, by_covariance)
        return _by_moments(by, by_covariance)

    return factors, pullback


def _stack_factors(moments: Moments) -> Array:
    """[mean, loadings, covariance]. The loop overwrites the last block with the root."""
    mean, covariance, loadings = moments
    known = (mean[..., None],) if loadings is None else (mean[..., None], loadings)
    return packed(np.concatenate((*known, covariance), -1))


def _by_moments(by_factors: Array, by_covariance: Array) -> Moments:
    """Split the derivatives by the factors into those by the mean and by the loadings."""
    by_loadings = by_factors[..., 1 : -by_covariance.shape[1]]
    return Moments(by_factors[..., 0], by_covariance, by_loadings if by_loadings.size else None)


def feasibility_weight(
    xp: Backend, constraints: Sequence[Array], smooth: safe_math.Smoothing
) -> tuple[Array | None, Callable[[Array], list[Array]]]:
    """`b x q x S` weights, or None without constraints, and the pullback from their logarithm.

    With s = -1 / η, a constraint's entry of `scales`:
        log weight = Σ log step(s c)
        d log weight / dc = s (log step)'(s c)
    """
    scales, fat, _, _ = smooth
    if not scales:
        return None, lambda by: []
    if not fat:
        terms = [safe_math.log_step(xp, c * scale, fat) for c, scale in zip(constraints, scales)]
        weight = packed(np.exp(sum(value for value, _ in terms)))

        def pullback(by: Array) -> list[Array]:
            return [scale * by * derivative() for (_, derivative), scale in zip(terms, scales)]

        return weight, pullback
    weight = np.ones(constraints[0].shape)
    derivatives = [np.empty(c.shape) for c in constraints]
    for constraint, scale, derivative in zip(constraints, scales, derivatives):
        xp.loops.step(packed(constraint), scale, weight, derivative)
    return weight, lambda by: [by * derivative for derivative in derivatives]


def run_loop(
    loop: Any, y: Array, constants: Any, weight: Array | None, smooth: safe_math.Smoothing
) -> tuple[Array, Array, Array]:
    """Run a utility's `loop` on the objectives' samples `y`.

    It gives `b` values, their derivatives by `y`, and `b x q x S` by the log feasibility weight.
    The derivatives are None outside grad mode, and the last also without constraints.
    """
    taus = smooth.tau_relu, smooth.tau_max
    values = np.empty(len(y))
    by_y = by_log_weight = None
    if is_grad_enabled():
        by_y = np.empty_like(y)
        if weight is not None:
            by_log_weight = np.empty_like(weight)
    loop(y, *constants, weight, *taus, values, by_y, by_log_weight, get_num_threads())
    return values, by_y, by_log_weight


@dataclass(frozen=True)
class CompiledImprovement:
    """The utility of qLogEI and qLogNEI with fat tails, or that of qEI and qNEI.

    Attributes:
        xp: A backend with compiled loops.
        best: `S` values to improve on, one for each sample.
        smooth: The function's settings. A `tau_max` of 0 selects the plain improvement, with no
            smoothing and no logarithm.
    """

    xp: Backend
    best: Array
    smooth: safe_math.Smoothing

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        weight, to_constraints = feasibility_weight(self.xp, results[1:], self.smooth)
        loop, y = self.xp.loops.improvement, packed(results[0])
        values, by_y, by_log_weight = run_loop(loop, y, [self.best], weight, self.smooth)
        return values, lambda: [by_y, *to_constraints(by_log_weight)]

    def of_moments(self, base: Array, jitters: Sequence[float]) -> Callable[..., Any]:
        """Sampling and utility in one loop, for a model whose only output is the objective."""
        loops = self.xp.loops
        constants = self.best, self.smooth.tau_relu, self.smooth.tau_max
        sampler = np.array(jitters), loops.pack(packed(base))

        def function(moments: Sequence[Moments], X: Array) -> tuple[Array, MomentFunctionPullback]:
            factors = _stack_factors(moments[0])
            covariance = packed(moments[0].covariance)
            values = np.empty(len(X))
            by_factors = np.empty(factors.shape) if is_grad_enabled() else None
            by_covariance = np.empty(covariance.shape)
            results = values, by_factors, by_covariance
            loops.sampled_improvement(
                covariance, *sampler, factors, *constants, *results, get_num_threads()
            )
            return values, lambda: ([_by_moments(by_factors, by_covariance)], None)

        return function
