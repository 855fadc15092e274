"""The change of variables between candidates X and the flat vector z that a SciPy solver moves.

A solver sees only the free variables of a region, shifted and scaled. This module maps points,
gradients, bounds and constraints from one side to the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.settings import Callback
from botorch_dbe.space.nonlinear import Linearized
from botorch_dbe.space.region import Region

# What a solver is told where a constraint is NaN: far infeasible, so that it backs off.
_UNDEFINED = -1e6


@dataclass(frozen=True, eq=False)
class Variables:
    """The region's n free variables are `origin + scale * z`.

    Attributes:
        region: Which entries of a q-batch are free, and their bounds and constraints.
        origin: `n`, the free variables at z = 0.
        scale: `n`, their change for a unit step in z.
    """

    region: Region
    origin: np.ndarray
    scale: np.ndarray

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of z."""
        region = self.region
        return (region.lower - self.origin) / self.scale, (region.upper - self.origin) / self.scale

    @cached_property
    def is_identity(self) -> bool:
        return not self.origin.any() and bool((self.scale == 1.0).all())

    def points(self, z: np.ndarray) -> np.ndarray:
        """`b x n` -> `b x q x d`."""
        return self.region.points(z if self.is_identity else self.origin + self.scale * z)

    def steps(self, z: np.ndarray, dtype: torch.dtype, eps: float | None = None) -> np.ndarray:
        """`n` signed steps within the box, for finite differences of a function in `dtype`.

        `eps` is the caller's step, in the caller's units. It holds unless rounding would lose it.
        """
        # The step must survive the rounding of x, which is coarse in a box far from 0.
        size = np.maximum(np.abs(z + self.origin / self.scale), 1.0)
        size = np.sqrt(torch.finfo(dtype).eps * size * np.maximum(np.abs(z), 1.0))
        if eps is not None:
            lost = eps < torch.finfo(dtype).eps * np.abs(self.origin + self.scale * z)
            size = np.where(lost, size, eps / self.scale)
        below, above = z - self.box[0], self.box[1] - z
        forward = np.minimum(size, above)
        backward = np.minimum(size, below)
        return np.where(above >= backward, forward, -backward)

    def start(self, X: np.ndarray) -> np.ndarray:
        """The z of a `q x d` start, clipped to the box."""
        z = (X.ravel()[self.region.free] - self.origin) / self.scale
        return np.minimum(np.maximum(z, self.box[0]), self.box[1])

    def problem(
        self,
        X: np.ndarray,
        callback: Callback | None = None,
        margin: float = 0.0,
        known: Linearized | None = None,
    ) -> Problem:
        """The problem from the `q x d` start. Nonlinear constraints must hold by `margin`.

        The caller may keep `known` filled with those constraints at the points of the latest round.
        A point that it lacks is evaluated alone.
        """
        z = self.start(X)
        constraints = self._linear_constraints
        nonlinear = None
        if self.region.domain.nonlinear and len(z):
            scaled = _ScaledNonlinear(self, z, margin, {} if known is None else known)
            nonlinear = {"type": "ineq", "fun": scaled.fun, "jac": scaled.jac}
            constraints = [*constraints, nonlinear]
        unscaled = callback and (lambda z, value: callback(self.origin + self.scale * z, value))
        return Problem(z, *self.box, constraints, unscaled, nonlinear)

    @cached_property
    def _linear_constraints(self) -> list[dict[str, Any]]:
        """The region's linear constraints in z, as SciPy's dictionaries."""
        region = self.region
        constraints = []
        for kind, rows in (("eq", region.equalities), ("ineq", region.inequalities)):
            if len(rows):
                shift = (self.origin - region.origin) / region.width
                rows = rows.substitute(shift, slice(None), self.scale / region.width).normalized()
                constraints.append(
                    {"type": kind, "fun": rows.slack, "jac": lambda _, m=rows.matrix: m}
                )
        return constraints


class _ScaledNonlinear:
    """The nonlinear constraints in z, each divided by its size or gradient norm at the start."""

    def __init__(
        self, variables: Variables, z: np.ndarray, margin: float, known: Linearized
    ) -> None:
        self._variables = variables
        self._margin = margin
        self._nonlinear, self._known = variables.region.domain.nonlinear, known
        # The latest z as bytes, its q-batch, and the unscaled values and Jacobian there.
        self._point = b""
        self._X = np.empty(0)
        self._values = np.empty(0)
        self._jacobian: np.ndarray | None = None
        self._sizes = np.ones(1)
        sizes = np.fmax(np.linalg.norm(self.jac(z), axis=1), np.abs(self._unscaled_values(z)))
        self._sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _unscaled_values(self, z: np.ndarray) -> np.ndarray:
        if (point := z.tobytes()) != self._point:
            self._X = self._variables.points(z[None])[0]
            known = self._known.get(self._X.tobytes())
            self._values = known[0] if known else self._nonlinear.values(self._X[None])[0]
            self._point, self._jacobian = point, None
        return self._values

    def fun(self, z: np.ndarray) -> np.ndarray:
        values = self._unscaled_values(z) / self._sizes - self._margin
        return np.fmin(np.fmax(values, _UNDEFINED), -_UNDEFINED)

    def jac(self, z: np.ndarray) -> np.ndarray:
        values = self._unscaled_values(z)
        if self._jacobian is None:
            self._jacobian = self._unscaled_jacobian(z, values)
        return self._jacobian / self._sizes[:, None]

    def _unscaled_jacobian(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`c x n`, by autograd where that gives finite numbers, else by finite differences."""
        variables, nonlinear = self._variables, self._nonlinear
        known = self._known.get(self._X.tobytes())
        jacobian = known[1] if known else nonlinear.jacobian(self._X)
        if jacobian is not None:
            # ∂c/∂z = ∂c/∂X[free] · scale
            jacobian = jacobian[:, variables.region.free] * variables.scale
        if jacobian is None or not np.isfinite(jacobian).all():
            steps = variables.steps(z, nonlinear.dtype)
            moved = nonlinear.values(variables.points(z + np.diag(steps)))
            with np.errstate(invalid="ignore"):
                jacobian = np.nan_to_num((moved - values).T / steps, posinf=0.0, neginf=0.0)
        return jacobian


def make_variables(
    region: Region, scaling: str, lengthscales: np.ndarray | None = None
) -> Variables:
    """The caller's units if `scaling` is "none"; else the unit cube, or units of `lengthscales`.

    `lengthscales` has one entry for each of the d features, in the caller's units.
    """
    if scaling == "none":
        return Variables(region, np.zeros(len(region.free)), np.ones(len(region.free)))
    if lengthscales is None:
        return Variables(region, region.origin, region.width)
    # A feature that the model all but ignores would shrink to nothing.
    scale = np.minimum(lengthscales[region.free % len(lengthscales)], 10 * region.width)
    return Variables(region, region.origin, scale)


class StackedVariables:
    """The variables of many restarts, to map all the points of a round at once.

    Restarts may have different regions. Rows of z are then padded to the longest, of length n.
    """

    def __init__(self, each: Sequence[Variables]) -> None:
        self._shared = each[0] if all(variables is each[0] for variables in each) else None
        if self._shared is not None:
            return
        self._shape = each[0].region.base.shape
        size = each[0].region.base.size
        width = max(len(variables.scale) for variables in each)
        # Padding goes to one extra column, which is cut off.
        self._bases = np.array([np.append(variables.region.base, 0.0) for variables in each])
        self._columns = np.full((len(each), width), size)
        self._parameters = np.zeros((4, len(each), width))  # Origin, scale, lower and upper.
        for i, variables in enumerate(each):
            region, n = variables.region, len(variables.scale)
            self._columns[i, :n] = region.free
            self._parameters[:, i, :n] = (
                variables.origin,
                variables.scale,
                region.lower,
                region.upper,
            )

    def points(self, restarts: Sequence[int], z: np.ndarray) -> np.ndarray:
        """The `k x n` points of the k given restarts -> `k x q x d`."""
        if self._shared is not None:
            return self._shared.points(z)
        rows = np.array(restarts)
        origin, scale, lower, upper = self._parameters[:, rows]
        flat = self._bases[rows]
        values = np.minimum(np.maximum(origin + scale * z, lower), upper)
        flat[np.arange(len(rows))[:, None], self._columns[rows]] = values
        return flat[:, :-1].reshape(len(rows), *self._shape)

    def gradients(self, restarts: Sequence[int], gradients: np.ndarray) -> np.ndarray:
        """`k x q x d` gradients by X -> `k x n` by z: ∂f/∂z = ∂f/∂X[free] · scale."""
        flat = gradients.reshape(len(gradients), -1)
        if self._shared is not None:
            free = self._shared.region.free
            flat = flat if len(free) == flat.shape[1] else flat[:, free]
            return flat if self._shared.is_identity else flat * self._shared.scale
        rows = np.array(restarts)
        padded = np.column_stack([flat, np.zeros(len(rows))])
        by_free = padded[np.arange(len(rows))[:, None], self._columns[rows]]
        scale = self._parameters[1, rows]
        return by_free * scale
