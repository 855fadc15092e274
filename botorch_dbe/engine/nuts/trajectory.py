"""One transition of the No-U-Turn sampler in array code, the twin of `native/trajectory.h`.

This is the multinomial variant: a trajectory doubles, forwards or backwards in time, until it turns
back on itself, and each of its points is drawn with a weight of exp(-energy).

With the inverse mass matrix L Lᵀ, we keep the momentum p in the coordinates in which it is standard
normal. So the energy is |p|² / 2 - log π(x), and the motion is dx/dt = L p, dp/dt = Lᵀ ∇log π(x).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# From a position to its log density and gradient. Where there is none, the value is not finite.
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MAX_ENERGY_ERROR = 1000.0
_MASK = 2**64 - 1


class Point(NamedTuple):
    """A `position` of size p, with the log density and its `gradient` there."""

    position: np.ndarray
    gradient: np.ndarray
    log_density: float


class Move(NamedTuple):
    """All that decides a transition, beside the point where it starts.

    Attributes:
        momentum: `p` standard normal numbers.
        root: `p x p`, the lower Cholesky root L of the inverse mass matrix.
        step_size: The length in time of a leapfrog step.
        max_depth: The most doublings of the trajectory.
        seed: It fixes the directions of the doublings, and the choice among the points.
    """

    momentum: np.ndarray
    root: np.ndarray
    step_size: float
    max_depth: int
    seed: int


class Transition(NamedTuple):
    """The outcome of one trajectory.

    Attributes:
        point: The next draw.
        acceptance: The mean over the steps of min(1, exp(-energy error)).
        steps: The number of leapfrog steps, each of which took one gradient.
        diverged: Whether a step had a huge energy error, or no density at all.
    """

    point: Point
    acceptance: float
    steps: int
    diverged: bool


@dataclass
class _End:
    """The point and the momentum at one end of the trajectory."""

    point: Point
    momentum: np.ndarray

    def energy(self) -> float:
        return float(self.momentum @ self.momentum) / 2 - self.point.log_density


@dataclass
class _Tree:
    """A stretch of the trajectory.

    Attributes:
        proposal: The point that is drawn from it.
        log_weight: log Σ exp(-energy error) over its points.
        first_momentum: The momentum at the point that was reached first.
        momentum_sum: The sum of its points' momenta.
    """

    proposal: Point
    log_weight: float
    first_momentum: np.ndarray
    momentum_sum: np.ndarray

    def absorb(self, other: "_Tree") -> None:
        self.log_weight = float(np.logaddexp(self.log_weight, other.log_weight))
        self.momentum_sum = self.momentum_sum + other.momentum_sum


def transition(density: LogDensity, start: Point, move: Move) -> Transition:
    """The draw that follows `start`."""
    with np.errstate(all="ignore"):  # An overflow is a divergence.
        return _Trajectory(density, start, move).draw()


class _Trajectory:
    def __init__(self, density: LogDensity, start: Point, move: Move) -> None:
        self.density, self.start, self.move = density, start, move
        self.start_energy = _End(start, move.momentum).energy()
        self.random_state = move.seed
        self.steps, self.acceptance, self.diverged = 0, 0.0, False

    def draw(self) -> Transition:
        momentum, step = self.move.momentum, self.move.step_size
        ends = _End(self.start, momentum), _End(self.start, momentum)
        whole = _Tree(self.start, 0.0, momentum, momentum)
        for depth in range(self.move.max_depth):
            forward = self.uniform() < 0.5
            added = self.grow(ends[forward], step if forward else -step, depth)
            if added is None:
                break
            # The new half is favoured, with min(1, w_new / w_old), since it lies further away.
            if self.accepts(added.log_weight - whole.log_weight):
                whole.proposal = added.proposal
            whole.absorb(added)
            if _turns(whole.momentum_sum, ends[0].momentum, ends[1].momentum):
                break
        return Transition(whole.proposal, self.acceptance / self.steps, self.steps, self.diverged)

    def grow(self, end: _End, step: float, depth: int) -> _Tree | None:
        """Move `end` by 2^depth steps. There is no tree if any part of it turns or diverges."""
        if depth == 0:
            return self.leaf(end, step)
        tree = self.grow(end, step, depth - 1)
        if tree is None:
            return None
        second = self.grow(end, step, depth - 1)
        if second is None:
            return None
        tree.absorb(second)
        if self.accepts(second.log_weight - tree.log_weight):  # w_second / (w_first + w_second)
            tree.proposal = second.proposal
        return None if _turns(tree.momentum_sum, tree.first_momentum, end.momentum) else tree

    def leaf(self, end: _End, step: float) -> _Tree | None:
        self.leapfrog(end, step)
        self.steps += 1
        error = end.energy() - self.start_energy
        if not math.isfinite(error) or error > _MAX_ENERGY_ERROR:
            self.diverged = True
            return None
        self.acceptance += math.exp(min(-error, 0.0))
        return _Tree(end.point, -error, end.momentum, end.momentum)

    def leapfrog(self, end: _End, step: float) -> None:
        root = self.move.root
        halfway = end.momentum + step / 2 * (end.point.gradient @ root)
        position = end.point.position + step * (root @ halfway)
        log_density, gradient = self.density(position)
        end.point = Point(position, gradient, log_density)
        end.momentum = halfway + step / 2 * (gradient @ root)

    def accepts(self, log_probability: float) -> bool:
        return self.uniform() < math.exp(min(log_probability, 0.0))

    def uniform(self) -> float:
        """The next number of SplitMix64, a generator short enough to have in C++ as well."""
        z = self.random_state = (self.random_state + 0x9E3779B97F4A7C15) & _MASK
        z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _MASK
        return ((z ^ (z >> 31)) >> 11) * 2.0**-53


def _turns(momentum_sum: np.ndarray, first: np.ndarray, last: np.ndarray) -> bool:
    """Whether the ends of a stretch, with the momenta `first` and `last`, approach each other."""
    span = momentum_sum - (first + last) / 2  # ∫ p dt from end to end, by the trapezoidal rule.
    return bool(span @ first <= 0 or span @ last <= 0)
