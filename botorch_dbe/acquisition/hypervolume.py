"""The hypervolume that a q-batch's samples add to a box decomposition.

It is a sum over cells and, by inclusion and exclusion, over subsets of the q points. A subset's
volume in a cell is the product over objectives of min(its least gain, the cell's side).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import mul
from typing import NamedTuple

import numpy as np
import torch
from numpy import ascontiguousarray as packed

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import (
    UtilityResult,
    feasibility_weight,
    run_loop,
)
from botorch_dbe.acquisition.monte_carlo.sampling import Utility
from botorch_dbe.gp.backend import Array, Backend


class Cells(NamedTuple):
    """The C boxes of a decomposition. Each array is `m x C x S`, or `m x C x 1` if samples share.

    Attributes:
        lower: The lower ends.
        upper: The upper ends, which may be infinite.
        sides: The side lengths. For the logarithmic functions BoTorch's cap keeps them finite.
    """

    lower: Array
    upper: Array
    sides: Array


def hypervolume_utility(
    xp: Backend, cells: Cells, samples: int, smooth: safe_math.Smoothing, previous: float = 0.0
) -> Utility:
    """The quickest form of the utility. `previous` is the improvement by cached pending points."""
    lower, upper, sides = cells
    m, scales, fat = len(lower), smooth.scales, smooth.fat
    tau, tau_max = smooth.tau_relu, smooth.tau_max
    if smooth.is_compiled(xp, m):
        zeros = xp.zeros(samples)  # Broadcasting gives each sample its own cells.
        lower, sides = packed(lower + zeros), packed(xp.clip(sides / tau, zeros, 1e100))
        return CompiledHypervolume(xp, lower, sides, scales, fat, previous, tau, tau_max)
    if not tau_max:
        return Improvement(xp, lower, upper, scales, fat, previous)
    in_use = (sides > 0).all(0)
    return LogImprovement(
        xp=xp,
        lower=lower / tau,
        log_sides=xp.log(xp.where(in_use, sides / tau, 1.0)),
        log_unit=xp.where(in_use, xp.full_like(sides[0], m * math.log(tau)), -math.inf),
        scales=scales,
        tau_relu=tau,
        tau_max=tau_max,
        fat=fat,
        log_previous=math.log(previous) if previous else -math.inf,
    )


@dataclass(frozen=True)
class LogImprovement:
    """The utility of qLogEHVI and qLogNEHVI, with smooth ramps and minima.

    Lengths are in units of `tau_relu`, so that a gain is scaled before it is spread over the C
    cells. Where the samples share their cells, the last axis has length 1 in place of S.

    Attributes:
        xp: The array backend.
        lower: `m x C x S` lower ends of the cells.
        log_sides: `m x C x S` log side lengths; 0 in the empty cells that pad a sample's list.
        log_unit: `C x S`: the logarithm of the unit of volume, or -inf in those empty cells.
        scales: -1 / η for each outcome constraint.
        tau_relu: The temperature of the smooth ramp.
        tau_max: The temperature of the smooth minimum.
        fat: Whether the smooth functions have fat tails.
        log_previous: The log improvement that cached pending points have already made.
    """

    xp: Backend
    lower: Array
    log_sides: Array
    log_unit: Array
    scales: list[float]
    tau_relu: float
    tau_max: float
    fat: bool
    log_previous: float = -math.inf

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        xp = self.xp
        m = len(self.lower)
        b, q, S = results[0].shape
        ramps = [
            safe_math.log_ramp(xp, y[:, :, None] / self.tau_relu - lower, self.fat)
            for y, lower in zip(results, self.lower)
        ]
        gains, gain_derivatives = zip(*ramps)  # Logarithms, b x q x C x S for each objective.
        feasible = [
            safe_math.log_step(xp, c * by, self.fat) for c, by in zip(results[m:], self.scales)
        ]
        log_feasible = sum(value for value, _ in feasible) if feasible else None
        singles = [self._log_volume(gains, log_feasible, [i]) for i in range(q)]
        # No subset has more volume than the best single point.
        top = xp.amax(xp.stack([xp.amax(log.reshape(b, -1), 1) for log, _ in singles]), 0)
        top = xp.at_least(top, max(self.log_previous, -1e308))
        total = S * xp.exp(self.log_previous - top)
        by_feasible = xp.zeros_like(results[0])
        by_gains = [xp.zeros_like(gain) for gain in gains if torch.is_grad_enabled()]
        for subset in _subsets(q):
            if len(subset) == 1:
                log, derivatives = singles[subset[0]]
            else:
                log, derivatives = self._log_volume(gains, log_feasible, subset)
            volume = xp.exp(log - top[:, None, None])
            volume = volume if len(subset) % 2 else -volume
            total = total + volume.reshape(b, -1).sum(1)
            if not by_gains:
                continue
            # d total = Σ volume d log volume. Summing now keeps no arrays for each subset.
            for by_gain, derivative in zip(by_gains, derivatives()):
                for place, i in enumerate(subset):
                    by_gain[:, i] += volume * derivative[:, place]
            if feasible:
                for i in subset:
                    by_feasible[:, i] += volume.sum(1)

        def pullback() -> list[Array]:
            # d log total = d total / total; then back through the log ramps and the log steps.
            by_total = 1.0 / total[:, None, None]
            by_objectives = [
                (by_gain * derivative()).sum(2) * (by_total / self.tau_relu)
                for by_gain, derivative in zip(by_gains, gain_derivatives)
            ]
            by_constraints = [
                scale * by_total * by_feasible * derivative()
                for (_, derivative), scale in zip(feasible, self.scales)
            ]
            return by_objectives + by_constraints

        return top + xp.log(total / S), pullback

    def _log_volume(
        self, gains: Sequence[Array], log_feasible: Array | None, subset: Sequence[int]
    ) -> tuple[Array, Callable[[], list[Array]]]:
        """A subset's `b x C x S` log volumes, and their derivatives by its log gains."""
        xp = self.xp
        log, parts = self.log_unit, []
        for gain, log_side in zip(gains, self.log_sides):
            least, least_derivative = gain[:, subset[0]], None
            if len(subset) > 1:
                members = -xp.stack([gain[:, i] for i in subset], 1)
                negated, least_derivative = safe_math.maximum(xp, members, self.tau_max, self.fat)
                least = -negated
            side, side_derivative = safe_math.minimum_with(
                xp, least, log_side, self.tau_max, self.fat
            )
            log = log + side
            parts.append((side_derivative, least_derivative))
        if log_feasible is not None:
            log += sum(log_feasible[:, i, None] for i in subset)

        def derivatives() -> list[Array]:
            # For each objective: (d side / d least) (d least / d gain).
            by_gains = []
            for outer, inner in parts:
                by_least = outer()[:, None]
                by_gains.append(by_least if inner is None else by_least * inner())
            return by_gains

        return log, derivatives


@dataclass(frozen=True)
class Improvement:
    """The utility of qEHVI and qNEHVI, with exact ramps and minima.

    Attributes:
        xp: The array backend.
        lower: `m x C x S` lower ends of the C cells, or `m x C x 1` if the samples share them.
        upper: Their upper ends, in the same shape.
        scales: -1 / η for each outcome constraint.
        fat: Whether the constraints' smooth steps have fat tails.
        previous: The improvement that cached pending points have already made.
    """

    xp: Backend
    lower: Array
    upper: Array
    scales: list[float]
    fat: bool
    previous: float = 0.0

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        xp = self.xp
        m = len(self.lower)
        _, q, S = results[0].shape
        weight, to_constraints = safe_math.feasibility(xp, results[m:], self.scales, self.fat)
        total = 0.0
        # The derivatives by each objective, and last by the feasibility weight.
        by_results = [xp.zeros_like(results[0]) for _ in range(m + 1)]
        for subset in _subsets(q):
            least = [reduce(xp.minimum, [y[:, i] for i in subset]) for y in results[:m]]
            sides = [
                xp.at_least(xp.minimum(y[:, None], high) - low, 0.0)
                for y, low, high in zip(least, self.lower, self.upper)
            ]
            weights = [weight[:, i] for i in subset] if self.scales else []
            sign = (1.0 if len(subset) % 2 else -1.0) / S
            volume = reduce(mul, sides).sum(1)
            share = reduce(mul, weights, sign)
            total = total + (share * volume).sum(-1)
            if not torch.is_grad_enabled():
                continue
            # The derivatives are summed at once, so that no subset's arrays are kept.
            # d volume / d least = Π other sides, in the cells where this side is not clamped.
            # It goes to the first point that attains the minimum.
            for j, (y, side, high) in enumerate(zip(least, sides, self.upper)):
                moves = (side > 0.0) & (y[:, None] < high)
                by = share * reduce(mul, sides[:j] + sides[j + 1 :], moves).sum(1)
                for i in subset:
                    is_least = results[j][:, i] == y
                    by_results[j][:, i] += by * is_least
                    by = by * ~is_least
            if not self.scales:
                continue
            # d total / d weight = sign volume Π other weights.
            for place, i in enumerate(subset):
                others = weights[:place] + weights[place + 1 :]
                by_results[m][:, i] += reduce(mul, others, sign * volume)
        return total + self.previous, lambda: [*by_results[:m], *to_constraints(by_results[m])]


def _subsets(q: int) -> list[tuple[int, ...]]:
    return [subset for size in range(1, q + 1) for subset in combinations(range(q), size)]


@dataclass(frozen=True)
class CompiledHypervolume:
    """`LogImprovement` with fat tails, or `Improvement`, through the compiled loop.

    Attributes:
        xp: A backend with compiled loops.
        lower: `m x C x S` lower ends of the C cells.
        sides: `m x C x S` side lengths, in units of `tau_relu`.
        scales: -1 / η for each outcome constraint.
        fat: Whether the constraints' smooth steps have fat tails.
        previous: The improvement that cached pending points have already made.
        tau_relu: The temperature of the smooth ramp.
        tau_max: The temperature of the smooth minimum. 0 selects `Improvement`.
    """

    xp: Backend
    lower: Array
    sides: Array
    scales: Sequence[float]
    fat: bool
    previous: float
    tau_relu: float = 1.0
    tau_max: float = 0.0

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        m, _, S = self.lower.shape
        tau = self.tau_relu
        weight, to_constraints = feasibility_weight(self.xp, results[m:], self.scales, self.fat)
        y = packed(np.stack(results[:m], 1))  # b x m x q x S
        cells = self.lower, self.sides
        sums, by_y, by_log_weight = run_loop(
            self.xp.loops.hypervolume, y, cells, weight, (tau, self.tau_max)
        )
        values = sums * (tau**m / S) + self.previous

        def pullback() -> list[Array]:
            # d values / d sums = τᵐ / S, and d log values = d values / values.
            divisor = values if self.tau_max else np.ones(1)
            by_sums = (tau**m / S / divisor)[:, None, None]
            by_constraints = to_constraints(by_log_weight * by_sums) if self.scales else []
            by_objectives = [by_y[:, j] * (by_sums / tau) for j in range(m)]
            return by_objectives + by_constraints

        if self.tau_max:
            return np.log(values), pullback
        return values, pullback
