"""Bounds and constraints, checked: what the caller calls feasible."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from botorch_dbe.errors import StartOutsideError
from botorch_dbe.space.linear import Rows, Term, as_rows, base_tolerance, parse_terms
from botorch_dbe.space.nonlinear import Nonlinear, parse_nonlinear


@dataclass(frozen=True)
class Domain:
    """`lower` and `upper` are `1 x d` or `q x d`. `dtype` and `device` are the candidates'.

    `interiors` holds those found so far, so that levels with the same region share that work.
    """

    lower: np.ndarray
    upper: np.ndarray
    inequalities: list[Term]
    equalities: list[Term]
    nonlinear: Nonlinear
    dtype: torch.dtype
    device: torch.device
    interiors: dict[Any, Any] = field(default_factory=dict, compare=False)
    _rows: dict[int, tuple[Rows, Rows]] = field(default_factory=dict, compare=False)

    @property
    def d(self) -> int:
        return self.lower.shape[-1]

    @property
    def linear(self) -> bool:
        return bool(self.inequalities or self.equalities)

    @property
    def constrained(self) -> bool:
        return self.linear or bool(self.nonlinear)

    @property
    def across_points(self) -> bool:
        linear = any(term.points is not None for term in self.inequalities + self.equalities)
        return linear or not all(single for _, single in self.nonlinear.constraints)

    def rows(self, q: int) -> tuple[Rows, Rows]:
        if q not in self._rows:
            self._rows[q] = (
                as_rows(self.inequalities, q, self.d),
                as_rows(self.equalities, q, self.d),
            )
        return self._rows[q]

    def tensor(self, X: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(X).to(self.device, self.dtype, copy=True)

    def satisfies_linear(self, X: np.ndarray) -> np.ndarray:
        """`b x q x d` -> `b` booleans."""
        if not self.linear:
            return np.ones(len(X), bool)
        inequalities, equalities = self.rows(X.shape[1])
        rows, flat = inequalities + equalities + -equalities, X.reshape(len(X), -1)
        widths = np.broadcast_to(np.minimum(self.upper - self.lower, 1e30), X.shape[1:]).ravel()
        return np.all(rows.slack(flat) >= -rows.tolerance(flat, widths, self.dtype), axis=1)

    def feasibility(self, X: np.ndarray, batched: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Which q-batches are feasible, and which are so with no nonlinear constraint below 0.

        `batched` is for a search. An answer is judged as the caller would: point by point.
        """
        linear = self.satisfies_linear(X)
        if not self.nonlinear:
            return linear, linear
        least = self.nonlinear.values(X, batched).min(1)
        return linear & (least >= -base_tolerance(self.dtype)), linear & (least >= 0)

    def admit(self, X: np.ndarray, fixed: np.ndarray, name: str) -> np.ndarray:
        """Starts, with the fixed values put in and round-off beyond the bounds taken off."""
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
        parse_terms(constraints[kind], kind, q, lower.shape[-1])
        for kind in ("inequality_constraints", "equality_constraints")
    )
    nonlinear = parse_nonlinear(
        constraints["nonlinear_inequality_constraints"], like.dtype, like.device
    )
    return Domain(lower, upper, inequalities, equalities, nonlinear, like.dtype, like.device)
