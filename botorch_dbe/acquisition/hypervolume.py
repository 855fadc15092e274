"""The hypervolume that a q-batch's samples add to a box decomposition.

It is a sum over cells and, by inclusion and exclusion, over subsets of the q points. A subset's
volume in a cell is the product over objectives of min(its least gain, the cell's side).
Subsets of one size are computed together, as many as the backend's budget of memory allows.
"""

import math
from collections.abc import Callable, Iterator, Sequence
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
from botorch_dbe.acquisition.safe_math import Smoothing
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


class Subsets:
    """The subsets of the q points. K of one size are a `size x K` array of their members."""

    def __init__(self, xp: Backend) -> None:
        self._xp = xp
        self._tables: dict[tuple[int, int], Array] = {}  # Kept, so that a device gets them once.

    def groups(self, q: int, sizes: range, elements: Callable[[int], int]) -> Iterator[Array]:
        """All subsets of these `sizes`. One of them needs arrays of `elements(size)`."""
        for size in sizes:
            if (q, size) not in self._tables:
                table = np.array(list(combinations(range(q), size)))
                self._tables[q, size] = self._xp.from_numpy(packed(table.T))
            members = self._tables[q, size]
            count = max(self._xp.chunk_elements // elements(size), 1)
            for start in range(0, members.shape[1], count):
                yield members[:, start : start + count]

    def to_points(self, by_members: Array, members: Array, q: int) -> Array:
        """The pullback of `array[:, members]`: from `b x size x K x ...` to `b x q x ...`."""
        b, size, K, *rest = by_members.shape
        incidence = self._xp.eye(q)[:, members].reshape(q, size * K)
        return (incidence @ by_members.reshape(b, size * K, -1)).reshape(b, q, *rest)


def hypervolume_utility(
    xp: Backend, cells: Cells, samples: int, smooth: Smoothing, previous: float = 0.0
) -> Utility:
    """The quickest form of the utility. `previous` is the improvement by cached pending points."""
    lower, _, sides = cells
    m, tau = len(lower), smooth.tau_relu
    if smooth.is_compiled(xp, m):
        zeros = xp.zeros(samples)  # Broadcasting gives each sample its own cells.
        lower, sides = packed(lower + zeros), packed(xp.clip(sides / tau, zeros, 1e100))
        return CompiledHypervolume(xp, lower, sides, smooth, previous)
    if not smooth.tau_max:
        return Improvement(xp, cells, smooth, previous)
    return LogImprovement(xp, cells, smooth, previous)


class LogImprovement:
    """The utility of qLogEHVI and qLogNEHVI, with smooth ramps and minima.

    Lengths are in units of `tau_relu`, so that a gain is scaled before it is spread over the C
    cells. Where the samples share their cells, the last axis has length 1 in place of S.

    Attributes:
        lower: `m x C x S` lower ends of the cells.
        log_sides: `m x C x S` log side lengths; 0 in the empty cells that pad a sample's list.
        log_unit: `C x S`: the logarithm of the unit of volume, or -inf in those empty cells.
        log_previous: The log improvement that cached pending points have already made.
    """

    def __init__(self, xp: Backend, cells: Cells, smooth: Smoothing, previous: float) -> None:
        self.xp, self.subsets, self.smooth = xp, Subsets(xp), smooth
        (lower, _, sides), tau = cells, smooth.tau_relu
        in_use, log_unit = (sides > 0).all(0), len(lower) * math.log(tau)
        self.lower = lower / tau
        self.log_sides = xp.log(xp.where(in_use, sides / tau, 1.0))
        self.log_unit = xp.where(in_use, xp.full_like(sides[0], log_unit), -math.inf)
        self.log_previous = math.log(previous) if previous else -math.inf

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        xp, subsets, (scales, fat, tau_relu, tau_max) = self.xp, self.subsets, self.smooth
        m, C, _ = self.lower.shape
        b, q, S = results[0].shape
        y = xp.stack(results[:m], 2)[:, :, :, None] / tau_relu
        # Logarithms, b x q x m x C x S.
        gains, gain_derivative = safe_math.log_ramp(xp, y - self.lower, fat)
        feasible = [safe_math.log_step(xp, c * by, fat) for c, by in zip(results[m:], scales)]
        log_feasible: Array = sum(value for value, _ in feasible) if feasible else None
        log, derivative = self._log_volumes(gains, log_feasible)
        # No subset has more volume than the best single point.
        top = xp.at_least(xp.amax(log.reshape(b, -1), 1), max(self.log_previous, -1e308))
        shift = top[:, None, None, None]
        volumes = xp.exp(log - shift)
        total = S * xp.exp(self.log_previous - top) + volumes.reshape(b, -1).sum(1)
        # d total = Σ volume d log volume. Summing at once keeps no arrays for each subset.
        gradient = torch.is_grad_enabled()
        by_gains = volumes[:, :, None] * derivative() if gradient else None
        by_feasible = volumes.sum(2) if gradient and feasible else None
        del log, derivative, volumes

        def add_group(members: Array) -> Array:
            """The signed volume of these subsets. Its derivatives are added to the others."""
            nonlocal by_gains, by_feasible
            negated, by_member = safe_math.maximum(xp, -gains[:, members], tau_max, fat)
            log_weights = None if log_feasible is None else log_feasible[:, members].sum(1)
            log, by_least = self._log_volumes(-negated, log_weights)
            volumes = xp.exp(log - shift)
            volumes = volumes if len(members) % 2 else -volumes
            if by_gains is not None:
                by_members = (volumes[:, :, None] * by_least())[:, None] * by_member()
                by_gains += subsets.to_points(by_members, members, q)
            if by_feasible is not None:
                by_members = xp.broadcast_to(volumes.sum(2)[:, None], (b, *members.shape, S))
                by_feasible += subsets.to_points(by_members, members, q)
            return volumes.reshape(b, -1).sum(1)

        for members in subsets.groups(q, range(2, q + 1), lambda size: b * size * m * C * S):
            total = total + add_group(members)

        def pullback() -> list[Array]:
            # d log total = d total / total; then back through the log ramps and the log steps.
            by_total = 1.0 / total[:, None, None]
            by_y = (by_gains * gain_derivative()).sum(3) * (by_total[..., None] / tau_relu)
            by_constraints = [
                scale * by_total * by_feasible * derivative()
                for (_, derivative), scale in zip(feasible, scales)
            ]
            return [by_y[:, :, j] for j in range(m)] + by_constraints

        return top + xp.log(total / S), pullback

    def _log_volumes(self, least: Array, log_weights: Array | None) -> safe_math.Smooth:
        """K subsets' `b x K x C x S` log volumes, and the derivative by their `least` log gains."""
        _, fat, _, tau_max = self.smooth
        log_sides, derivative = safe_math.minimum_with(self.xp, least, self.log_sides, tau_max, fat)
        log = log_sides.sum(2) + self.log_unit
        return log if log_weights is None else log + log_weights[:, :, None], derivative


class Improvement:
    """The utility of qEHVI and qNEHVI, with exact ramps and minima."""

    def __init__(self, xp: Backend, cells: Cells, smooth: Smoothing, previous: float) -> None:
        self.xp, self.subsets, self.smooth, self.previous = xp, Subsets(xp), smooth, previous
        self.lower, self.upper, _ = cells

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        xp, subsets, (scales, fat, _, _) = self.xp, self.subsets, self.smooth
        m, C, _ = self.lower.shape
        b, q, S = results[0].shape
        weight, to_constraints = safe_math.feasibility(xp, results[m:], scales, fat)
        y = xp.stack(results[:m], 2)  # b x q x m x S
        total, by_y, by_weight = self.previous, xp.zeros_like(y), xp.zeros_like(results[0])
        for members in subsets.groups(q, range(1, q + 1), lambda size: b * m * max(size, C) * S):
            corners = y[:, members]
            least = xp.amin(corners, 1)  # b x K x m x S
            sides = xp.at_least(xp.minimum(least[:, :, :, None], self.upper) - self.lower, 0.0)
            weights = weight[:, members] if scales else None
            sign = (1.0 if len(members) % 2 else -1.0) / S
            each = [sides[:, :, j] for j in range(m)]
            volume = reduce(mul, each).sum(2)
            share = sign if weights is None else sign * weights.prod(1)
            total = total + (share * volume).reshape(b, -1).sum(1)
            if not torch.is_grad_enabled():
                continue
            # The derivatives are summed at once, so that no subset's arrays are kept.
            # d volume / d least = Π other sides, in the cells where this side is not clamped.
            moves = (sides > 0.0) & (least[:, :, :, None] < self.upper)
            by_least = [share * _times_others(moves[:, :, j], each, j).sum(2) for j in range(m)]
            # It goes to the first point that attains the minimum.
            is_least = corners == least[:, None]
            is_first = is_least & (is_least.cumsum(1) == 1)
            by_y += subsets.to_points(xp.stack(by_least, 2)[:, None] * is_first, members, q)
            if weights is not None:
                # d total / d weight = sign volume Π other weights.
                signed, each = sign * volume, [weights[:, i] for i in range(len(members))]
                by_weights = [_times_others(signed, each, i) for i in range(len(members))]
                by_weight += subsets.to_points(xp.stack(by_weights, 1), members, q)
        return total, lambda: [*(by_y[:, :, j] for j in range(m)), *to_constraints(by_weight)]


def _times_others(array: Array, factors: list[Array], left_out: int) -> Array:
    return reduce(mul, factors[:left_out] + factors[left_out + 1 :], array)


@dataclass(frozen=True)
class CompiledHypervolume:
    """`LogImprovement` with fat tails, or `Improvement` if `tau_max` is 0, by the compiled loop.

    Attributes:
        xp: A backend with compiled loops.
        lower: `m x C x S` lower ends of the C cells.
        sides: `m x C x S` side lengths, in units of `tau_relu`.
        smooth: The function's settings.
        previous: The improvement that cached pending points have already made.
    """

    xp: Backend
    lower: Array
    sides: Array
    smooth: Smoothing
    previous: float

    def __call__(self, results: Sequence[Array]) -> UtilityResult:
        m, _, S = self.lower.shape
        scales, _, tau, tau_max = self.smooth
        weight, to_constraints = feasibility_weight(self.xp, results[m:], self.smooth)
        y = packed(np.stack(results[:m], 1))  # b x m x q x S
        loop, cells = self.xp.loops.hypervolume, (self.lower, self.sides)
        sums, by_y, by_log_weight = run_loop(loop, y, cells, weight, self.smooth)
        values = sums * (tau**m / S) + self.previous

        def pullback() -> list[Array]:
            # d values / d sums = τᵐ / S, and d log values = d values / values.
            divisor = values if tau_max else np.ones(1)
            by_sums = (tau**m / S / divisor)[:, None, None]
            by_constraints = to_constraints(by_log_weight * by_sums) if scales else []
            by_objectives = [by_y[:, j] * (by_sums / tau) for j in range(m)]
            return by_objectives + by_constraints

        return np.log(values) if tau_max else values, pullback
