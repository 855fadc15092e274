"""The warm-up's tuning of the step size and of the dense mass matrix.

The schedule and the constants are Stan's, which NumPyro uses too.
"""

import math

import numpy as np

_TARGET_ACCEPTANCE = 0.8
_DRAWS_PER_DIMENSION = 2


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
