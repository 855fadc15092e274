"""The part of the domain that one set of fixed values leaves, in the variables that can move."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from botorch_dbe.space.domain import Domain
from botorch_dbe.space.linear import Rows, box_rows
from botorch_dbe.space.polytope import NEGLIGIBLE, Interior, find_interior, infeasible, reach


@dataclass(frozen=True, eq=False)
class Region:
    """A q-batch is `base` with `origin + width * u` in its `free` entries.

    The unit coordinates u span [0, 1] wherever bounds or constraints make the region finite.

    Attributes:
        base: `q x d`.
        free: Flat indices of the n variables that can move.
        lower: Their bounds, and `upper` too, in the caller's units.
        bounded: Whether the region is finite.
        inequalities: In u, with unit normals.
        equalities: In u, orthonormal, and so fewer than n.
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
        return box_rows(
            (self.lower - self.origin) / self.width, (self.upper - self.origin) / self.width
        )

    @property
    def outline(self) -> tuple[bytes, ...]:
        """Regions with the same outline are the same set of u."""
        each = self.inequalities, self.equalities, self.unit_box
        return tuple(part.tobytes() for rows in each for part in (rows.matrix, rows.rhs))

    def points(self, x: np.ndarray) -> np.ndarray:
        """`b x n` free values -> `b x q x d`."""
        inside = np.minimum(np.maximum(x, self.lower), self.upper)
        if len(self.free) < self.base.size:
            inside, values = self.base.reshape(1, -1).repeat(len(x), 0), inside
            inside[:, self.free] = values
        return inside.reshape(len(x), *self.base.shape)

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return self.points(self.origin + self.width * u)


def build_region(domain: Domain, fixed: np.ndarray, q: int) -> Region:
    shape = (q, domain.d)
    lower, upper = (
        np.broadcast_to(np.where(np.isnan(fixed), side, fixed), shape).flatten()
        for side in (domain.lower, domain.upper)
    )
    free = np.flatnonzero(lower < upper)
    base = np.where(lower < upper, 0.0, lower)
    lower, upper = low, high = lower[free], upper[free]
    inequalities, equalities = (rows.substitute(base, free) for rows in domain.rows(q))
    if domain.linear:
        low, high = reach((inequalities + equalities + -equalities).normalized(), lower, upper)
        # Where the constraints leave next to no room, or none, the bounds give the scale.
        cramped = high - low <= 1e-7 * np.maximum(np.abs(low), np.abs(high)) + 1e-300
        cramped &= np.isfinite(high - low)
        spare = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
        low = np.where(cramped, low.clip(lower, upper), low)
        high = np.where(cramped, low + np.maximum(spare, 1e-7 * np.abs(low)), high)
    finite = np.isfinite(high - low)
    origin, width = np.where(finite, low, 0.0), np.where(finite, high - low, 1.0)
    if domain.linear:
        inequalities, equalities = (
            rows.substitute(origin, slice(None), width).normalized()
            for rows in (inequalities, equalities)
        )
    region = Region(
        domain, base.reshape(shape), free, lower, upper, origin, width, bool(finite.all()),
        inequalities, equalities,
    )  # fmt: skip
    return _reduced(region) if domain.linear else region


def _reduced(region: Region) -> Region:
    """With its interior known, and without the variables and rows that the equalities settle."""
    known = region.domain.interiors
    if (key := region.outline) not in known:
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
    kept = {
        name: getattr(region, name)[moves] for name in ("free", "lower", "upper", "origin", "width")
    }
    return replace(
        region,
        **kept,
        base=centre[0],
        inequalities=rows.substitute(np.where(moves, 0.0, found.centre), moves).normalized(),
        equalities=Rows(normals, normals @ interior.centre),
        interior=interior,
    )
