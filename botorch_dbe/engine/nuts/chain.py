"""One chain of the No-U-Turn sampler: its start, its warm-up, its draws and their worth.

The warm-up's schedule and the constants are Stan's, which NumPyro uses too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from botorch_dbe.engine.nuts.trajectory import LogDensity, Move, Point, Transition

_TARGET_ACCEPTANCE = 0.8
_DRAWS_PER_DIMENSION = 2
_START_ATTEMPTS = 100


class DualAveraging:
    """Steers the step size to the target acceptance (Hoffman and Gelman, 2014, section 3.2).

    Attributes:
        step_size: The one to try next.
    """

    def __init__(self, step_size: float) -> None:
        self.step_size = step_size
        self._centre = math.log(10 * step_size)
        self._count = 0
        self._shortfall = 0.0
        self._log_average = math.log(step_size)

    def update(self, acceptance: float) -> None:
        self._count += 1
        self._shortfall += (_TARGET_ACCEPTANCE - acceptance - self._shortfall) / (self._count + 10)
        log_step = self._centre - math.sqrt(self._count) / 0.05 * self._shortfall
        log_step = min(max(log_step, -700.0), 700.0)
        self._log_average += (log_step - self._log_average) * self._count**-0.75
        self.step_size = math.exp(log_step)

    @property
    def average(self) -> float:
        """The step size to sample with."""
        return math.exp(self._log_average)


def mass_windows(warmup_steps: int) -> list[range]:
    """The stretches of the warm-up whose draws each give a new mass matrix. They double in length.

    The steps before them find the bulk of the density, and those after them tune the step size.
    """
    if warmup_steps < 20:
        return []
    if warmup_steps < 150:
        return [range(int(0.15 * warmup_steps), warmup_steps - int(0.1 * warmup_steps))]
    windows = []
    start, length, end = 75, 25, warmup_steps - 50
    while start + 3 * length <= end:  # There is room for the next one too.
        windows.append(range(start, start + length))
        start, length = start + length, 2 * length
    return [*windows, range(start, end)]


def inverse_mass_root(draws: np.ndarray) -> np.ndarray:
    """The `p x p` Cholesky root of the covariance that `n x p` draws suggest.

    With few draws for each dimension their covariance is singular, or nearly so. It would all but
    freeze the chain in some directions, so then only its diagonal is used.
    """
    n, p = draws.shape
    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / (n - 1)
    if n < _DRAWS_PER_DIMENSION * p:
        covariance = np.diag(covariance.diagonal())
    # It is averaged with 0.001 I, which counts for five draws.
    return np.linalg.cholesky((n * covariance + 5e-3 * np.eye(p)) / (n + 5))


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


def effective_sample_size(draws: np.ndarray) -> np.ndarray:
    """n / τ for each column of `n x p` draws, where τ = 1 + 2 Σ_t ρ_t sums the autocorrelations.

    The sum is cut by Geyer's initial monotone sequence. A column that never moves is worth one
    draw, and so is a chain that is too short to tell.
    """
    n, p = draws.shape
    sizes = np.ones(p)
    moves = np.ptp(draws, axis=0) > 0
    if n < 4:
        return sizes
    centred = draws[:, moves] - draws[:, moves].mean(axis=0)
    power = np.abs(np.fft.rfft(centred, 2 * n, axis=0)) ** 2
    autocovariance = np.fft.irfft(power, axis=0)[: n - n % 2]
    rho = autocovariance / autocovariance[0]
    # For a reversible chain, the sums ρ_2k + ρ_2k+1 are positive and decrease.
    pairs = np.minimum.accumulate(np.maximum(rho[0::2] + rho[1::2], 0.0), axis=0)
    tau = 2 * pairs.sum(axis=0) - 1
    sizes[moves] = n / np.maximum(tau, 1 / np.log10(n))  # An estimate of τ near 0 is noise.
    return sizes
