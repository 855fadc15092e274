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

import numpy as np
import torch
from numpy import ascontiguousarray as packed

from botorch_dbe.acquisition import safe_math
from botorch_dbe.acquisition.monte_carlo.compiled_improvement import (
    Results,
    feasibility_weight,
    run_loop,
)
from botorch_dbe.gp.backend import Array, Backend


@dataclass(frozen=True)
class LogImprovement:
    """Arrays over C cells and S samples end in `C x S`, or in `C x 1` if samples share cells.

    Lengths are in units of `tau_relu`, so that a gain is scaled before it is spread over cells.
    """

    xp: Backend
    lower: Array  # objectives x C x S
    log_sides: Array  # objectives x C x S; 0 in the empty cells that pad a sample's list
    log_unit: Array  # C x S: of volume, or -inf for those empty cells
    steps: list[float]  # -1 / η for each constraint
    tau_relu: float
    tau_max: float
    fat: bool
    log_earlier: float = -math.inf  # Improvement that cached pending points have already made.

    def __call__(self, results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        xp, m, (b, q, S) = self.xp, len(self.lower), results[0].shape
        gains, gain_slopes = zip(
            *(
                safe_math.log_ramp(xp, y[:, :, None] / self.tau_relu - lower, self.fat)
                for y, lower in zip(results, self.lower)
            )
        )
        feasible = [
            safe_math.log_step(xp, c * by, self.fat) for c, by in zip(results[m:], self.steps)
        ]
        log_feasible = sum(value for value, _ in feasible) if feasible else None
        singles = [self._log_volume(gains, log_feasible, [i]) for i in range(q)]
        # No subset has more volume than the best single point.
        top = xp.amax(xp.stack([xp.amax(log.reshape(b, -1), 1) for log, _ in singles]), 0)
        top = xp.at_least(top, max(self.log_earlier, -1e308))
        total, by_feasible = S * xp.exp(self.log_earlier - top), xp.zeros_like(results[0])
        by_gains = [xp.zeros_like(gain) for gain in gains if torch.is_grad_enabled()]
        for subset in _subsets(q):
            single = singles[subset[0]] if len(subset) == 1 else None
            log, slopes = single or self._log_volume(gains, log_feasible, subset)
            volume = xp.exp(log - top[:, None, None])
            volume = volume if len(subset) % 2 else -volume
            total = total + volume.reshape(b, -1).sum(1)
            # The derivatives are summed at once, so that no subset's arrays are kept.
            for by_gain, slope in zip(by_gains, slopes() if by_gains else ()):
                for place, i in enumerate(subset):
                    by_gain[:, i] += volume * slope[:, place]
            for i in subset if feasible and by_gains else ():
                by_feasible[:, i] += volume.sum(1)

        def pullback() -> list[Array]:
            share = 1.0 / total[:, None, None]
            return [
                *(
                    (by * slope()).sum(2) * (share / self.tau_relu)
                    for by, slope in zip(by_gains, gain_slopes)
                ),
                *(
                    by * share * by_feasible * slope()
                    for (_, slope), by in zip(feasible, self.steps)
                ),
            ]

        return top + xp.log(total / S), pullback

    def _log_volume(
        self, gains: Sequence[Array], log_feasible: Array | None, subset: Sequence[int]
    ) -> tuple[Array, Callable[[], list[Array]]]:
        """`b x C x S`, and its slopes by the subset's log gains in each objective."""
        xp = self.xp
        log, parts = self.log_unit, []
        for gain, log_side in zip(gains, self.log_sides):
            least, least_slope = gain[:, subset[0]], None
            if len(subset) > 1:
                members = -xp.stack([gain[:, i] for i in subset], 1)
                negated, least_slope = safe_math.maximum(xp, members, self.tau_max, self.fat)
                least = -negated
            side, side_slope = safe_math.minimum_with(xp, least, log_side, self.tau_max, self.fat)
            log = log + side
            parts.append((side_slope, least_slope))
        if log_feasible is not None:
            log += sum(log_feasible[:, i, None] for i in subset)
        return log, lambda: [
            outer()[:, None] if inner is None else outer()[:, None] * inner()
            for outer, inner in parts
        ]


@dataclass(frozen=True)
class Improvement:
    """The same without logarithms or smoothing, in the objectives' own units."""

    xp: Backend
    lower: Array  # objectives x C x S
    upper: Array
    steps: list[float]
    fat: bool
    earlier: float = 0.0

    def __call__(self, results: Sequence[Array]) -> tuple[Array, Callable[[], list[Array]]]:
        xp, m, (_, q, S) = self.xp, len(self.lower), results[0].shape
        weight, to_constraints = safe_math.feasibility(xp, results[m:], self.steps, self.fat)
        total, by_results = 0.0, [xp.zeros_like(results[0]) for _ in range(m + 1)]
        for subset in _subsets(q):
            least = [reduce(xp.minimum, [y[:, i] for i in subset]) for y in results[:m]]
            sides = [
                xp.at_least(xp.minimum(y[:, None], high) - low, 0.0)
                for y, low, high in zip(least, self.lower, self.upper)
            ]
            weights = [weight[:, i] for i in subset] if self.steps else []
            sign, volume = (1.0 if len(subset) % 2 else -1.0) / S, reduce(mul, sides).sum(1)
            share = reduce(mul, weights, sign)
            total = total + (share * volume).sum(-1)
            if not torch.is_grad_enabled():
                continue
            # The derivatives are summed at once, so that no subset's arrays are kept.
            for j, (y, side, high) in enumerate(zip(least, sides, self.upper)):
                moves = (side > 0.0) & (y[:, None] < high)
                by = share * reduce(mul, sides[:j] + sides[j + 1 :], moves).sum(1)
                for i in subset:
                    is_least = results[j][:, i] == y
                    by_results[j][:, i] += by * is_least
                    by = by * ~is_least
            for place, i in enumerate(subset if self.steps else ()):
                others = weights[:place] + weights[place + 1 :]
                by_results[m][:, i] += reduce(mul, others, sign * volume)
        return total + self.earlier, lambda: [*by_results[:m], *to_constraints(by_results[m])]


def _subsets(q: int) -> list[tuple[int, ...]]:
    return [subset for size in range(1, q + 1) for subset in combinations(range(q), size)]


@dataclass(frozen=True)
class CompiledHypervolume:
    """Likewise. `lower` and `sides` are `m x C x S`, and the sides are in units of `tau_relu`."""

    xp: Backend
    lower: Array
    sides: Array
    steps: Sequence[float]
    fat: bool
    earlier: float
    tau_relu: float = 1.0
    tau_max: float = 0.0

    def __call__(self, results: Sequence[Array]) -> Results:
        (m, _, S), tau = self.lower.shape, self.tau_relu
        weight, to_constraints = feasibility_weight(self.xp, results[m:], self.steps, self.fat)
        y, cells = packed(np.stack(results[:m], 1)), (self.lower, self.sides)
        sums, by_y, by_weight = run_loop(
            self.xp.loops.hypervolume, y, cells, weight, (tau, self.tau_max)
        )
        values = sums * (tau**m / S) + self.earlier

        def pullback() -> list[Array]:
            by_sums = (tau**m / S / (values if self.tau_max else np.ones(1)))[:, None, None]
            by_constraints = to_constraints(by_weight * by_sums) if self.steps else []
            return [*(by_y[:, j] * (by_sums / tau) for j in range(m)), *by_constraints]

        return np.log(values) if self.tau_max else values, pullback
