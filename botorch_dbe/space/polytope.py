"""The polytope that linear constraints define: a bounding box, and a point in its interior.

The box gives the scale of the solver's variables. The interior point shows that the constraints are
feasible, and starts the hit-and-run sampler.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog

from botorch_dbe.errors import InfeasibleError
from botorch_dbe.space.linear import Rows

# In unit coordinates: a shorter normal is zero, and a region that is thinner is flat.
NEGLIGIBLE = 1e-10
_FLAT = 1e-9
_ROOMY = 1e-3  # The slack that a guessed interior point must have in every row.
# Where to guess, as fractions of the way from the unit box's centre to a corner.
_FRACTIONS = 1 - np.geomspace(1, 0.01, 12)[:, None]
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def infeasible() -> InfeasibleError:
    return InfeasibleError(
        "No point satisfies `inequality_constraints` and `equality_constraints` together with "
        "`bounds` and the fixed features: they are infeasible. Relax or remove one of them."
    )


def bounding_box(rows: Rows, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box around the points within the bounds that satisfy `rows`, finite if that set is."""
    bounds = np.column_stack([lower, upper])
    matrix = rows.matrix
    with np.errstate(invalid="ignore", divide="ignore"):
        # A term can fall no lower than the row's other terms, at their most, can make up for.
        most = np.where(matrix == 0, 0.0, np.maximum(matrix * lower, matrix * upper))
        unbounded = np.isinf(most)
        finite = np.where(unbounded, 0.0, most)
        others = finite.sum(1, keepdims=True) - finite
        others[unbounded.sum(1, keepdims=True) > unbounded] = np.inf
        limit = (rows.rhs[:, None] - others) / matrix
    lower = np.maximum(lower, np.where(matrix > 0, limit, -np.inf).max(0, initial=-np.inf))
    upper = np.minimum(upper, np.where(matrix < 0, limit, np.inf).min(0, initial=np.inf))
    # A side that no single row limits needs a linear program.
    for side, sign in ((lower, 1.0), (upper, -1.0)):
        for j in np.flatnonzero(np.isinf(side) & matrix.any(0)):
            result = linprog(sign * np.eye(len(side))[j], -matrix, -rows.rhs, bounds=bounds)
            if result.success:
                side[j] = result.x[j]
    return lower, upper


@dataclass(frozen=True)
class Interior:
    """The affine hull of a polytope in n variables: its points are `centre + basis @ y`.

    Attributes:
        centre: `n`, a point in the relative interior.
        basis: `n x k` orthonormal directions, where k is the polytope's dimension.
    """

    centre: np.ndarray
    basis: np.ndarray


def find_interior(inequalities: Rows, equalities: Rows) -> Interior:
    """Find the interior of the polytope of these constraints, which have unit normals.

    Inequalities that leave no room between them become equalities, and the search is repeated.
    If the constraints miss each other narrowly the centre is a compromise: the caller judges it.
    """
    while True:
        point, basis = _solve_equalities(equalities)
        within = Rows(inequalities.matrix @ basis, -inequalities.slack(point))
        varying = np.linalg.norm(within.matrix, axis=1) > NEGLIGIBLE
        if not varying.any():
            return Interior(point, basis)
        rows = within[varying].normalized()
        inside = _guess_interior_point(rows, point, basis)
        if inside is not None:
            return Interior(point + basis @ inside, basis)
        ball = _largest_ball(rows)
        if not ball.success:
            raise infeasible()
        centre = point + basis @ ball.x[:-1]
        radius = ball.x[-1]
        if radius > _FLAT:
            return Interior(centre, basis)
        # Rows with a Lagrange multiplier hold the radius at 0, and are tight all over the region.
        multipliers = np.abs(ball.ineqlin.marginals)
        tight = inequalities.matrix[varying][multipliers > 1e-9 * multipliers.max()]
        equalities = equalities + Rows(tight, tight @ centre)


def _guess_interior_point(rows: Rows, point: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """A y well inside `rows` on a diagonal of the unit box, or None. It saves a linear program."""
    corner = np.sign(basis @ rows.matrix.sum(0)) / 2  # The box's own rows cancel in the sum.
    guesses = (0.5 + _FRACTIONS * corner - point) @ basis
    room = rows.slack(guesses).min(1)
    return guesses[room.argmax()] if room.max() > _ROOMY else None


def _solve_equalities(equalities: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A least-squares solution, and a basis of the directions that keep to it."""
    n = equalities.matrix.shape[1]
    if not len(equalities):
        return np.zeros(n), np.eye(n)
    left, singular, right = np.linalg.svd(equalities.matrix)
    rank = int((singular > NEGLIGIBLE).sum())
    # With matrix = U S Vᵀ, the solution is V S⁻¹ Uᵀ rhs.
    coordinates = equalities.rhs @ left[:, :rank] / singular[:rank]
    return right[:rank].T @ coordinates, right[rank:].T


def _largest_ball(rows: Rows) -> Any:
    """The Chebyshev centre: maximize r ≤ 1 with every slack ≥ r. If r < 0 the region is empty."""
    n = rows.matrix.shape[1]
    matrix = np.column_stack([-rows.matrix, np.ones(len(rows))])
    bounds = [(None, None)] * n + [(None, 1.0)]
    cost = np.append(np.zeros(n), -1.0)
    for options in (_TIGHT, {}):
        ball = linprog(cost, matrix, -rows.rhs, bounds=bounds, options=options)
        if ball.success:
            break
    return ball
