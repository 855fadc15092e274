"""The part of the domain that one set of fixed features leaves, in the variables that can move.

Fixed features, features with equal bounds and those that equalities determine are taken out. The
rest are scaled to the unit cube, in which starts are sampled and, by default, solvers work.

Linear constraints make it a polytope. Its bounding box gives the scale of the solver's variables.
A point in its interior shows that the constraints are feasible, and starts the hit-and-run sampler.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from botorch_dbe.errors import InfeasibleError
from botorch_dbe.space.domain import Domain
from botorch_dbe.space.linear import Rows, box_rows

# In unit coordinates: a shorter normal is zero, and a region that is thinner is flat.
NEGLIGIBLE = 1e-10
_FLAT = 1e-9
_ROOMY = 1e-3  # The slack that a guessed interior point must have in every row.
# Where to guess, as fractions of the way from the unit box's centre to a corner.
_FRACTIONS = 1 - np.geomspace(1, 0.01, 12)[:, None]
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _infeasible() -> InfeasibleError:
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
            raise _infeasible()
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


@dataclass(frozen=True, eq=False)
class Region:
    """A q-batch is `base` with `origin + width * u` in its `free` entries.

    The unit coordinates u span [0, 1] wherever bounds or constraints make the region finite.

    Attributes:
        domain: The bounds and constraints of the call.
        base: `q x d`, with the values of the entries that cannot move.
        free: `n` indices of the variables that can move, into the flattened q-batch.
        lower: Their `n` lower bounds, in the caller's units.
        upper: Their `n` upper bounds.
        origin: Their `n` values at u = 0.
        width: Their `n` changes from u = 0 to u = 1.
        bounded: Whether the region is finite.
        inequalities: The linear inequalities in u, with unit normals.
        equalities: The linear equalities in u, orthonormal, and so fewer than n.
        interior: In u, if there are linear constraints.
    """

    domain: Domain
    base: np.ndarray
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    origin: np.ndarray
    width: np.ndarray
    bounded: bool
    inequalities: Rows
    equalities: Rows
    interior: Interior | None = None

    @cached_property
    def unit_box(self) -> Rows:
        """The finite bounds, as inequalities in u."""
        return box_rows(
            (self.lower - self.origin) / self.width, (self.upper - self.origin) / self.width
        )

    def points(self, x: np.ndarray) -> np.ndarray:
        """`b x n` free values -> `b x q x d`."""
        inside = np.minimum(np.maximum(x, self.lower), self.upper)
        if len(self.free) < self.base.size:
            flat = self.base.reshape(1, -1).repeat(len(x), 0)
            flat[:, self.free] = inside
            return flat.reshape(len(x), *self.base.shape)
        return inside.reshape(len(x), *self.base.shape)

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        """`b x n` unit coordinates -> `b x q x d`."""
        return self.points(self.origin + self.width * u)


def build_region(domain: Domain, fixed: np.ndarray, q: int) -> Region:
    """`fixed` is `(1 or q) x d`, with NaN where free. Raises if no point meets the linear rows."""
    shape = (q, domain.d)
    lower, upper = (
        np.broadcast_to(np.where(np.isnan(fixed), side, fixed), shape).flatten()
        for side in (domain.lower, domain.upper)
    )
    free = np.flatnonzero(lower < upper)
    base = np.where(lower < upper, 0.0, lower)
    lower, upper = lower[free], upper[free]
    low, high = lower, upper  # The box that is mapped to the unit cube.
    inequalities, equalities = (rows.substitute(base, free) for rows in domain.rows(q))
    if domain.linear:
        low, high = bounding_box(
            (inequalities + equalities + -equalities).normalized(), lower, upper
        )
        # Where the constraints leave next to no room, or none, the bounds give the scale.
        cramped = high - low <= 1e-7 * np.maximum(np.abs(low), np.abs(high)) + 1e-300
        cramped &= np.isfinite(high - low)
        spare = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
        low = np.where(cramped, low.clip(lower, upper), low)
        high = np.where(cramped, low + np.maximum(spare, 1e-7 * np.abs(low)), high)
    finite = np.isfinite(high - low)
    origin = np.where(finite, low, 0.0)
    width = np.where(finite, high - low, 1.0)
    if domain.linear:
        inequalities, equalities = (
            rows.substitute(origin, slice(None), width).normalized()
            for rows in (inequalities, equalities)
        )
    region = Region(
        domain=domain,
        base=base.reshape(shape),
        free=free,
        lower=lower,
        upper=upper,
        origin=origin,
        width=width,
        bounded=bool(finite.all()),
        inequalities=inequalities,
        equalities=equalities,
    )
    return _eliminate_equalities(region) if domain.linear else region


def _eliminate_equalities(region: Region) -> Region:
    """With its interior known, and without the variables and rows that the equalities settle."""
    known = region.domain.interiors
    each = region.inequalities, region.equalities, region.unit_box  # These fix the set of u.
    key = tuple(part.tobytes() for rows in each for part in (rows.matrix, rows.rhs))
    if key not in known:
        known[key] = find_interior(region.inequalities + region.unit_box, region.equalities)
    found = known[key]
    centre = region.from_unit(found.centre[None])
    if not region.domain.satisfies_linear(centre)[0]:
        raise _infeasible()
    moves = np.linalg.norm(found.basis, axis=1) > NEGLIGIBLE
    interior = Interior(found.centre[moves], found.basis[moves])
    n, k = interior.basis.shape
    normals = null_space(interior.basis.T).T if k < n else np.empty((0, n))
    rows = region.inequalities
    rows = rows[np.linalg.norm(rows.matrix @ found.basis, axis=1) > NEGLIGIBLE]
    return replace(
        region,
        free=region.free[moves],
        lower=region.lower[moves],
        upper=region.upper[moves],
        origin=region.origin[moves],
        width=region.width[moves],
        base=centre[0],
        inequalities=rows.substitute(np.where(moves, 0.0, found.centre), moves).normalized(),
        equalities=Rows(normals, normals @ interior.centre),
        interior=interior,
    )
