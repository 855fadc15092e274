"""Uniform raw samples under linear constraints, by many hit-and-run chains at once."""

import numpy as np
from scipy.linalg import solve_triangular

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.space.polytope import NEGLIGIBLE
from botorch_dbe.space.region import Region

_CHAINS = 128


def sample_polytope(
    region: Region,
    n: int,
    n_burnin: int | None,
    n_thinning: int | None,
    rng: np.random.Generator,
    deadline: Deadline,
) -> np.ndarray:
    """`n x q x d` samples. `n_burnin` and `n_thinning` count the steps of each chain."""
    assert region.interior is not None
    centre, basis = region.interior.centre, region.interior.basis
    k = basis.shape[1]
    if not k:  # The constraints leave one point.
        return region.from_unit(np.tile(centre, (n, 1)))
    rows = region.inequalities + region.unit_box
    rows = rows[np.linalg.norm(rows.matrix @ basis, axis=1) > NEGLIGIBLE]
    shift, axes = _centre_and_axes(rows.matrix @ basis, rows.slack(centre))
    centre, basis = centre + basis @ shift, basis @ axes

    chains = _Chains(rows.matrix @ basis, rows.slack(centre), min(n, _CHAINS), rng)
    if n_burnin is None:
        n_burnin = min(max(30, 2 * k) * k, 10_000)
    chains.walk(n_burnin, deadline)
    draws = [chains.walk(n_thinning or max(32, 3 * k), deadline) for _ in range(0, n, _CHAINS)]
    return region.from_unit(centre + np.concatenate(draws)[:n] @ basis.T)


def _centre_and_axes(matrix: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The analytic centre, and axes in which the region is about as wide in every direction.

    Damped Newton steps maximize Σ log slack. The axes whiten its Hessian, RᵀR. In them a thin slab
    mixes as fast as a cube.
    """
    y = np.zeros(matrix.shape[1])
    for _ in range(200):
        # With A / slack = QR, the gradient is RᵀQᵀ1, and so the Newton step is R⁻¹Qᵀ1.
        orthogonal, r = np.linalg.qr(matrix / (slack + matrix @ y)[:, None])
        step = orthogonal.sum(0)
        length = float(np.linalg.norm(step))
        if length < 0.1:
            break
        y += solve_triangular(r, step) / (1.0 + length)
    return y, solve_triangular(r, np.eye(len(y)))


class _Chains:
    """`count` chains in the polytope `slack + matrix @ y >= 0`, which all begin at y = 0.

    Each step redraws one coordinate of every chain, uniformly on its chord.
    """

    def __init__(
        self, matrix: np.ndarray, slack: np.ndarray, count: int, rng: np.random.Generator
    ) -> None:
        self._columns = np.ascontiguousarray(matrix.T)[:, :, None]
        self._slack = np.repeat(slack[:, None], count, axis=1)
        self._y = np.zeros((matrix.shape[1], count))
        self._rng, self._steps = rng, 0

    def walk(self, steps: int, deadline: Deadline) -> np.ndarray:
        """Takes `steps` steps, and returns the `count x k` positions.

        Past the deadline, one step for each coordinate must do.
        """
        slack, y = self._slack, self._y
        for step in range(steps):
            if step >= len(y) and deadline.passed:
                break
            axis = self._steps % len(y)
            self._steps += 1
            column = self._columns[axis]
            # slack + t column stays positive for t between -1 / max(rate) and -1 / min(rate).
            rate = column / np.maximum(slack, 1e-200, out=slack)
            uniform = self._rng.random(y.shape[1])
            t = (uniform - 1.0) / rate.max(0) - uniform / rate.min(0)
            y[axis] += t
            slack += column * t
        return y.T.copy()
