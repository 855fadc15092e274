"""The solver's variables z, and the problem in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.settings import Callback
from botorch_dbe.space.nonlinear import RoundOfConstraints
from botorch_dbe.space.region import Region

# What a solver is told where a constraint is NaN: far infeasible, so that it backs off.
_UNDEFINED = -1e6


@dataclass(frozen=True, eq=False)
class Variables:
    """The region's free variables are `origin + scale * z`."""

    region: Region
    origin: np.ndarray
    scale: np.ndarray

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        region = self.region
        return (region.lower - self.origin) / self.scale, (region.upper - self.origin) / self.scale

    @cached_property
    def is_identity(self) -> bool:
        return not self.origin.any() and bool((self.scale == 1.0).all())

    def points(self, z: np.ndarray) -> np.ndarray:
        """`b x n` -> `b x q x d`."""
        return self.region.points(z if self.is_identity else self.origin + self.scale * z)

    def steps(self, z: np.ndarray, dtype: torch.dtype, eps: float | None = None) -> np.ndarray:
        """For forward differences of a function computed in `dtype`. They stay in the box.

        `eps` is the caller's step, in the caller's units. It holds unless rounding would lose it.
        """
        # The step must survive the rounding of x, which is coarse in a box far from 0.
        size = np.maximum(np.abs(z + self.origin / self.scale), 1.0)
        size = np.sqrt(torch.finfo(dtype).eps * size * np.maximum(np.abs(z), 1.0))
        if eps is not None:
            lost = eps < torch.finfo(dtype).eps * np.abs(self.origin + self.scale * z)
            size = np.where(lost, size, eps / self.scale)
        below, above = z - self.box[0], self.box[1] - z
        return np.where(
            above >= np.minimum(size, below), np.minimum(size, above), -np.minimum(size, below)
        )

    def start(self, X: np.ndarray) -> np.ndarray:
        """`q x d` -> `n`."""
        z = (X.ravel()[self.region.free] - self.origin) / self.scale
        return np.minimum(np.maximum(z, self.box[0]), self.box[1])

    def problem(
        self,
        X: np.ndarray,
        callback: Callback | None = None,
        margin: float = 0.0,
        round_: RoundOfConstraints | None = None,
    ) -> Problem:
        """From the `q x d` start `X`. Nonlinear constraints are to hold by `margin`, in z."""
        z, constraints = self.start(X), self._linear
        nonlinear = None
        if self.region.domain.nonlinear and len(z):
            round_ = round_ or RoundOfConstraints(self.region.domain.nonlinear)
            scaled = _ScaledNonlinear(self, z, margin, round_)
            nonlinear = {"type": "ineq", "fun": scaled.fun, "jac": scaled.jac}
            constraints = [*constraints, nonlinear]
        if callback is None:
            return Problem(z, *self.box, constraints, nonlinear=nonlinear)
        return Problem(
            z,
            *self.box,
            constraints,
            lambda z, value: callback(self.origin + self.scale * z, value),
            nonlinear,
        )

    @cached_property
    def _linear(self) -> list[dict[str, Any]]:
        region, constraints = self.region, []
        for kind, rows in (("eq", region.equalities), ("ineq", region.inequalities)):
            if len(rows):
                shift = (self.origin - region.origin) / region.width
                rows = rows.substitute(shift, slice(None), self.scale / region.width).normalized()
                constraints.append(
                    {"type": kind, "fun": rows.slack, "jac": lambda _, m=rows.matrix: m}
                )
        return constraints


class _ScaledNonlinear:
    """The nonlinear constraints in z, each divided by its size or slope at the start."""

    def __init__(
        self, variables: Variables, z: np.ndarray, margin: float, round_: RoundOfConstraints
    ) -> None:
        self._variables, self._margin, self._round = variables, margin, round_
        self._point, self._X, self._values = b"", np.empty(0), np.empty(0)
        self._slopes: np.ndarray | None = None
        self._sizes = np.ones(1)
        sizes = np.fmax(np.linalg.norm(self.jac(z), axis=1), np.abs(self._raw(z)))
        self._sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _raw(self, z: np.ndarray) -> np.ndarray:
        if (point := z.tobytes()) != self._point:
            self._X = self._variables.points(z[None])[0]
            self._point, self._values = point, self._round.values(self._X)
            self._slopes = None
        return self._values

    def fun(self, z: np.ndarray) -> np.ndarray:
        return np.fmin(np.fmax(self._raw(z) / self._sizes - self._margin, _UNDEFINED), -_UNDEFINED)

    def jac(self, z: np.ndarray) -> np.ndarray:
        values = self._raw(z)
        if self._slopes is None:
            self._slopes = self._raw_slopes(z, values)
        return self._slopes / self._sizes[:, None]

    def _raw_slopes(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        variables = self._variables
        slopes = self._round.jacobian(self._X)
        if slopes is not None:
            slopes = slopes[:, variables.region.free] * variables.scale
        if slopes is None or not np.isfinite(slopes).all():
            nonlinear = variables.region.domain.nonlinear
            steps = variables.steps(z, nonlinear.dtype)
            moved = nonlinear.values(variables.points(z + np.diag(steps)))
            with np.errstate(invalid="ignore"):
                slopes = np.nan_to_num((moved - values).T / steps, posinf=0.0, neginf=0.0)
        return slopes


def make_variables(
    region: Region, scaling: str, lengthscales: np.ndarray | None = None
) -> Variables:
    """`lengthscales` has one for each feature, in the caller's units."""
    if scaling == "none":
        return Variables(region, np.zeros(len(region.free)), np.ones(len(region.free)))
    if lengthscales is None:
        return Variables(region, region.origin, region.width)
    # A feature that the model all but ignores would shrink to nothing.
    scale = np.minimum(lengthscales[region.free % len(lengthscales)], 10 * region.width)
    return Variables(region, region.origin, scale)


class StackedVariables:
    """Many restarts' variables, for a round's points at once. Short rows of z are padded."""

    def __init__(self, each: Sequence[Variables]) -> None:
        self._only = each[0] if all(variables is each[0] for variables in each) else None
        if self._only is not None:
            return
        self._shape = each[0].region.base.shape
        size, width = each[0].region.base.size, max(len(variables.scale) for variables in each)
        # Padding goes to one extra column, which is cut off.
        self._bases = np.array([np.append(variables.region.base, 0.0) for variables in each])
        self._columns = np.full((len(each), width), size)
        self._numbers = np.zeros((4, len(each), width))
        for i, variables in enumerate(each):
            region, n = variables.region, len(variables.scale)
            self._columns[i, :n] = region.free
            self._numbers[:, i, :n] = variables.origin, variables.scale, region.lower, region.upper

    def points(self, restarts: Sequence[int], z: np.ndarray) -> np.ndarray:
        if self._only is not None:
            return self._only.points(z)
        rows = np.array(restarts)
        origin, scale, lower, upper = self._numbers[:, rows]
        flat = self._bases[rows]
        values = np.minimum(np.maximum(origin + scale * z, lower), upper)
        flat[np.arange(len(rows))[:, None], self._columns[rows]] = values
        return flat[:, :-1].reshape(len(rows), *self._shape)

    def slopes(self, restarts: Sequence[int], gradients: np.ndarray) -> np.ndarray:
        """Gradients by X -> by z."""
        flat = gradients.reshape(len(gradients), -1)
        if self._only is not None:
            free = self._only.region.free
            flat = flat if len(free) == flat.shape[1] else flat[:, free]
            return flat if self._only.is_identity else flat * self._only.scale
        rows = np.array(restarts)
        padded = np.column_stack([flat, np.zeros(len(rows))])
        return padded[np.arange(len(rows))[:, None], self._columns[rows]] * self._numbers[1, rows]
