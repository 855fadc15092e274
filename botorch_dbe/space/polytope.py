"""The geometry of linear constraints: how far they reach, and what lies inside."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog

from botorch_dbe.errors import InfeasibleError
from botorch_dbe.space.linear import Rows

# In unit coordinates: a shorter normal is zero, and a region that is thinner is flat.
NEGLIGIBLE, _FLAT = 1e-10, 1e-9
_ROOMY, _SHARES = 1e-3, 1 - np.geomspace(1, 0.01, 12)[:, None]
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def infeasible() -> InfeasibleError:
    return InfeasibleError(
        "No point satisfies `inequality_constraints` and `equality_constraints` together with "
        "`bounds` and the fixed features: they are infeasible. Relax or remove one of them."
    )


def reach(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box around the points within the bounds that have `rows` ≥ 0, finite if they are."""
    bounds = np.column_stack([lower, upper])
    matrix = rows.matrix
    with np.errstate(invalid="ignore", divide="ignore"):
        # A term can fall no lower than the row's other terms, at their most, can make up for.
        most = np.where(matrix == 0, 0.0, np.maximum(matrix * lower, matrix * upper))
        finite, open_ = np.where(np.isinf(most), 0.0, most), np.isinf(most)
        others = finite.sum(1, keepdims=True) - finite
        others[open_.sum(1, keepdims=True) > open_] = np.inf
        limit = (rows.rhs[:, None] - others) / matrix
    lower = np.maximum(lower, np.where(matrix > 0, limit, -np.inf).max(0, initial=-np.inf))
    upper = np.minimum(upper, np.where(matrix < 0, limit, np.inf).min(0, initial=np.inf))
    for side, sign in ((lower, 1.0), (upper, -1.0)):
        for j in np.flatnonzero(np.isinf(side) & matrix.any(0)):
            result = linprog(sign * np.eye(len(side))[j], -matrix, -rows.rhs, bounds=bounds)
            if result.success:
                side[j] = result.x[j]
    return lower, upper


@dataclass(frozen=True)
class Interior:
    """The region is `centre + basis @ y` for some y, and the basis is orthonormal."""

    centre: np.ndarray
    basis: np.ndarray


def find_interior(inequalities: Rows, equalities: Rows) -> Interior:
    """Both have unit normals. Inequalities that leave no room between them become equalities.

    If the constraints miss each other narrowly the centre is a compromise: the caller judges it.
    """
    while True:
        point, basis = _solve(equalities)
        within = Rows(inequalities.matrix @ basis, -inequalities.slack(point))
        live = np.linalg.norm(within.matrix, axis=1) > NEGLIGIBLE
        if not live.any():
            return Interior(point, basis)
        if (inside := _guessed(within[live].normalized(), point, basis)) is not None:
            return Interior(point + basis @ inside, basis)
        ball = _largest_ball(within[live].normalized())
        if not ball.success:
            raise infeasible()
        centre, radius = point + basis @ ball.x[:-1], ball.x[-1]
        if radius > _FLAT:
            return Interior(centre, basis)
        # The rows that hold the radius at 0 have a price, and are tight all over the region.
        prices = np.abs(ball.ineqlin.marginals)
        tight = inequalities.matrix[live][prices > 1e-9 * prices.max()]
        equalities = equalities + Rows(tight, tight @ centre)


def _guessed(rows: Rows, point: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """A y well inside `rows`, if there is one on a diagonal of the unit box. It saves a program."""
    corner = np.sign(basis @ rows.matrix.sum(0)) / 2  # The box's own rows cancel in the sum.
    guesses = (0.5 + _SHARES * corner - point) @ basis
    room = rows.slack(guesses).min(1)
    return guesses[room.argmax()] if room.max() > _ROOMY else None


def _solve(equalities: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A least-squares solution, and a basis of the directions that keep to it."""
    n = equalities.matrix.shape[1]
    if not len(equalities):
        return np.zeros(n), np.eye(n)
    left, singular, right = np.linalg.svd(equalities.matrix)
    rank = int((singular > NEGLIGIBLE).sum())
    return right[:rank].T @ (equalities.rhs @ left[:, :rank] / singular[:rank]), right[rank:].T


def _largest_ball(rows: Rows) -> Any:
    """Maximize r ≤ 1 with every slack ≥ r. A negative r shows an empty region."""
    n = rows.matrix.shape[1]
    matrix = np.column_stack([-rows.matrix, np.ones(len(rows))])
    bounds = [(None, None)] * n + [(None, 1.0)]
    for options in (_TIGHT, {}):
        ball = linprog(
            np.append(np.zeros(n), -1.0), matrix, -rows.rhs, bounds=bounds, options=options
        )
        if ball.success:
            break
    return ball
