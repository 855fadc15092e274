"""The part of the domain that one set of fixed features leaves, in the variables that can move.

Fixed features, features with equal bounds and those that equalities determine are taken out. The
rest are scaled to the unit cube, in which starts are sampled and, by default, solvers work.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from botorch_dbe.space.domain import Domain
from botorch_dbe.space.linear import Rows, box_rows
from botorch_dbe.space.polytope import NEGLIGIBLE, Interior, bounding_box, find_interior, infeasible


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

    @property
    def cache_key(self) -> tuple[bytes, ...]:
        """Regions with the same cache_key are the same set of u."""
        each = self.inequalities, self.equalities, self.unit_box
        return tuple(part.tobytes() for rows in each for part in (rows.matrix, rows.rhs))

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
    key = region.cache_key
    if key not in known:
        known[key] = find_interior(region.inequalities + region.unit_box, region.equalities)
    found = known[key]
    centre = region.from_unit(found.centre[None])
    if not region.domain.satisfies_linear(centre)[0]:
        raise infeasible()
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
