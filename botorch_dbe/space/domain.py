"""The caller's bounds and constraints, checked, and the test of whether points satisfy them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_dbe.errors import StartOutsideError
from botorch_dbe.space.linear import LinearConstraint, Rows, as_rows, base_tolerance, parse_linear
from botorch_dbe.space.nonlinear import NonlinearConstraints, parse_nonlinear


class Feasibility(NamedTuple):
    """Which of b q-batches satisfy the constraints.

    Attributes:
        feasible: `b` booleans: all constraints hold within their tolerances.
        strictly: `b` booleans: in addition, no nonlinear constraint is below 0.
    """

    feasible: np.ndarray
    strictly: np.ndarray


@dataclass(frozen=True)
class Domain:
    """The feasible set of one call, before any feature is fixed.

    Attributes:
        lower: The lower bounds, `1 x d` or `q x d`.
        upper: The upper bounds, of the same shape.
        inequalities: The linear inequality constraints.
        equalities: The linear equality constraints.
        nonlinear: The nonlinear inequality constraints.
        dtype: The candidates' dtype.
        device: The candidates' device.
        interiors: The interiors found so far, by their regions' rows. Sets of fixed features that
            leave the same region share them.
    """

    lower: np.ndarray
    upper: np.ndarray
    inequalities: list[LinearConstraint]
    equalities: list[LinearConstraint]
    nonlinear: NonlinearConstraints
    dtype: torch.dtype
    device: torch.device
    interiors: dict[Any, Any] = field(default_factory=dict, compare=False)
    _rows: dict[int, tuple[Rows, Rows]] = field(default_factory=dict, compare=False)

    @property
    def d(self) -> int:
        return self.lower.shape[-1]

    @property
    def linear(self) -> bool:
        """Whether there are linear constraints."""
        return bool(self.inequalities or self.equalities)

    @property
    def constrained(self) -> bool:
        return self.linear or bool(self.nonlinear)

    @property
    def has_inter_point_constraints(self) -> bool:
        """Whether any constraint is inter-point, that is, couples the points of a q-batch."""
        linear = any(one.points is not None for one in self.inequalities + self.equalities)
        return linear or not all(intra_point for _, intra_point in self.nonlinear.constraints)

    def constrains(self, columns: np.ndarray) -> bool:
        """Whether a constraint may involve any of these features."""
        linear = self.inequalities + self.equalities
        return bool(self.nonlinear) or any(np.isin(one.columns, columns).any() for one in linear)

    def pointwise(self) -> "Domain":
        """Without the inter-point constraints."""
        if not self.has_inter_point_constraints:
            return self
        nonlinear = [(one, True) for one, intra_point in self.nonlinear.constraints if intra_point]
        return replace(
            self.box(),
            inequalities=[one for one in self.inequalities if one.points is None],
            equalities=[one for one in self.equalities if one.points is None],
            nonlinear=replace(self.nonlinear, constraints=nonlinear),
        )

    def box(self) -> "Domain":
        """Without any constraints but the bounds."""
        nonlinear = replace(self.nonlinear, constraints=[])
        return Domain(self.lower, self.upper, [], [], nonlinear, self.dtype, self.device)

    def rows(self, q: int) -> tuple[Rows, Rows]:
        """The inequalities and the equalities, as matrices on a flattened `q x d` batch."""
        if q not in self._rows:
            self._rows[q] = (
                as_rows(self.inequalities, q, self.d),
                as_rows(self.equalities, q, self.d),
            )
        return self._rows[q]

    def tensor(self, X: np.ndarray) -> torch.Tensor:
        """A copy of `X` with the candidates' dtype and device."""
        return torch.from_numpy(X).to(self.device, self.dtype, copy=True)

    def satisfies_linear(self, X: np.ndarray) -> np.ndarray:
        """`b x q x d` -> `b` booleans."""
        if not self.linear:
            return np.ones(len(X), bool)
        inequalities, equalities = self.rows(X.shape[1])
        rows = inequalities + equalities + -equalities
        flat = X.reshape(len(X), -1)
        widths = np.broadcast_to(np.minimum(self.upper - self.lower, 1e30), X.shape[1:]).ravel()
        return np.all(rows.slack(flat) >= -rows.tolerance(flat, widths, self.dtype), axis=1)

    def feasibility(self, X: np.ndarray, batched: bool = False) -> Feasibility:
        """Test `b x q x d` points against the constraints, though not against the bounds.

        A search may pass `batched`. An answer is judged as the caller would: point by point.
        """
        linear = self.satisfies_linear(X)
        if not self.nonlinear:
            return Feasibility(linear, linear)
        least = self.nonlinear.values(X, batched).min(1)
        feasible = linear & (least >= -base_tolerance(self.dtype))
        return Feasibility(feasible, strictly=linear & (least >= 0))

    def check_starts(self, X: np.ndarray, fixed: np.ndarray, name: str) -> np.ndarray:
        """Check the starts `X`, clip round-off beyond the bounds, and put in the fixed values."""
        free = np.isnan(fixed)
        inside = X.clip(self.lower, self.upper)
        slack = 1e-5 * np.abs(inside) + 1e-6 * np.minimum(self.upper - self.lower, 1.0) + 1e-30
        with np.errstate(invalid="ignore"):
            wrong = free & ~(np.isfinite(X) & (np.abs(X - inside) <= slack))
        if wrong.any():
            where = tuple(np.argwhere(wrong)[0].tolist())
            raise StartOutsideError(
                f"{name} has {X[where]} at {list(where)}, which is not a finite number within the "
                "bounds. Pass starts that lie within `bounds`."
            )
        return np.where(free, inside, fixed)


def parse_domain(
    lower: np.ndarray,
    upper: np.ndarray,
    name: str,
    constraints: dict[str, Any],
    q: int,
    like: torch.Tensor,
) -> Domain:
    """`name` is the bounds' argument, and `constraints` maps BoTorch's three names to values."""
    wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if wrong.any():
        where = tuple(np.argwhere(wrong)[0])
        raise ValueError(
            f"{name} gives feature {where[-1]} the range [{lower[where]}, {upper[where]}]. Pass "
            "lower bounds that are at most the upper ones, and no NaN."
        )
    inequalities, equalities = (
        parse_linear(constraints[kind], kind, q, lower.shape[-1])
        for kind in ("inequality_constraints", "equality_constraints")
    )
    nonlinear = parse_nonlinear(
        constraints["nonlinear_inequality_constraints"], like.dtype, like.device
    )
    return Domain(lower, upper, inequalities, equalities, nonlinear, like.dtype, like.device)
