"""One chain of the No-U-Turn sampler: its start, its warm-up and its draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from botorch_dbe.engine.nuts.adaptation import DualAveraging, inverse_mass_root, mass_windows
from botorch_dbe.engine.nuts.trajectory import LogDensity, Move, Point, Transition

_START_ATTEMPTS = 100


class NoStart(RuntimeError):
    """The density or its gradient is not finite at any start that was tried."""


@dataclass(frozen=True)
class Chain:
    """What a run gives.

    Attributes:
        draws: `num_samples x p`, the positions after the warm-up.
        divergences: How many of their trajectories diverged.
        gradients: The number of leapfrog steps, with those of the warm-up.
    """

    draws: np.ndarray
    divergences: int
    gradients: int


def find_start(density: LogDensity, size: int, rng: np.random.Generator) -> Point:
    """A uniform point of (-2, 2)^size at which the density and its gradient are finite."""
    for _ in range(_START_ATTEMPTS):
        position = rng.uniform(-2.0, 2.0, size)
        log_density, gradient = density(position)
        if np.isfinite(log_density) and np.isfinite(gradient).all():
            return Point(position, gradient, log_density)
    raise NoStart(f"the density is not finite at any of {_START_ATTEMPTS} starts")


def run_chain(
    transition: Callable[[Point, Move], Transition],
    start: Point,
    rng: np.random.Generator,
    *,
    warmup_steps: int,
    num_samples: int,
    max_depth: int,
    on_step: Callable[[], object] = lambda: None,
) -> Chain:
    """Warm up and sample. `on_step` is called after each transition."""
    size = len(start.position)
    positions = np.empty((warmup_steps + num_samples, size))
    windows = {window[-1]: window for window in mass_windows(warmup_steps)}
    point, root, tuning = start, np.eye(size), DualAveraging(1.0)
    divergences = gradients = 0
    for i in range(len(positions)):
        warming_up = i < warmup_steps
        step_size = tuning.step_size if warming_up else tuning.average
        seed = int(rng.integers(2**31))
        outcome = transition(
            point, Move(rng.standard_normal(size), root, step_size, max_depth, seed)
        )
        point = outcome.point
        positions[i] = point.position
        gradients += outcome.steps
        if warming_up:
            tuning.update(outcome.acceptance)
        else:
            divergences += outcome.diverged
        if i in windows:
            root = inverse_mass_root(positions[windows[i]])
            tuning = DualAveraging(tuning.step_size)
        on_step()
    return Chain(positions[warmup_steps:], divergences, gradients)
