"""Linear constraints: from BoTorch's `(indices, coefficients, rhs)` triples to dense matrices.

The tolerance within which a point counts as satisfying them is also defined here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from botorch_dbe.argument_checks import require_memory
from botorch_dbe.errors import IndexOutOfRangeError
from botorch_dbe.gp.backend import as_array


def base_tolerance(dtype: torch.dtype) -> float:
    """BoTorch's feasibility tolerance, which suits a constraint whose terms are of size 1."""
    return 1e-8 if dtype == torch.float64 else 1e-6


@dataclass(frozen=True)
class LinearConstraint:
    """One of BoTorch's triples: Σ coefficients · X[points, columns] ≥ rhs, or = rhs.

    Attributes:
        points: `k` indices into the q-batch, or None if the constraint is on each point alone.
        columns: `k` feature indices.
        coefficients: `k` numbers.
        rhs: The right-hand side.
    """

    points: np.ndarray | None
    columns: np.ndarray
    coefficients: np.ndarray
    rhs: float


@dataclass(frozen=True)
class Rows:
    """m linear constraints on n variables: matrix @ x ≥ rhs, or = rhs.

    `a + b` stacks two sets of rows, and `-a` reverses the inequalities.

    Attributes:
        matrix: `m x n`. Each row is the normal of one constraint.
        rhs: `m`.
    """

    matrix: np.ndarray
    rhs: np.ndarray

    def __len__(self) -> int:
        return len(self.rhs)

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.matrix[chosen], self.rhs[chosen])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(np.vstack([self.matrix, other.matrix]), np.concatenate([self.rhs, other.rhs]))

    def __neg__(self) -> "Rows":
        return Rows(-self.matrix, -self.rhs)

    def slack(self, x: np.ndarray) -> np.ndarray:
        """`... x n` -> `... x m`, positive where an inequality holds with room to spare."""
        return x @ self.matrix.T - self.rhs

    def substitute(self, origin: np.ndarray, columns: Any, scale: Any = 1.0) -> "Rows":
        """The rows in u, where x is `origin` plus `scale * u` in `columns`."""
        return Rows(self.matrix[:, columns] * scale, -self.slack(origin))

    def normalized(self) -> "Rows":
        """With unit normals, and without the rows whose normal is zero."""
        norms = np.linalg.norm(self.matrix, axis=1)
        kept = norms > 0.0
        return Rows(self.matrix[kept] / norms[kept, None], self.rhs[kept] / norms[kept])

    def tolerance(self, x: np.ndarray, widths: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """The `b x m` violations to allow at `b x n` points, in a box with the given `widths`.

        It is BoTorch's, but less for a row that spans less than 1 over the box, and never less than
        the rounding of the row's terms.
        """
        sizes = np.abs(self.matrix)
        terms = np.abs(x) @ sizes.T + np.abs(self.rhs)
        rounding = max(2 * torch.finfo(dtype).eps, 1e-12) * terms
        return np.maximum(base_tolerance(dtype) * np.minimum(sizes @ widths + terms, 1), rounding)


def box_rows(lower: np.ndarray, upper: np.ndarray) -> Rows:
    """The finite bounds, as inequalities."""
    identity = np.eye(len(lower))
    rows = Rows(identity, lower) + -Rows(identity, upper)
    return rows[np.isfinite(rows.rhs)]


def parse_linear(constraints: Any, name: str, q: int, d: int) -> list[LinearConstraint]:
    """Check the triples of the argument called `name`, and make negative indices positive."""
    return [_parse(one, f"`{name}[{i}]`", q, d) for i, one in enumerate(constraints or ())]


def _parse(constraint: Any, name: str, q: int, d: int) -> LinearConstraint:
    try:
        indices, coefficients, rhs = map(as_array, constraint)
        valid = indices.ndim == 1 or (indices.ndim == 2 and indices.shape[1] == 2)
        valid &= coefficients.shape == indices.shape[:1] and rhs.size == 1
        valid &= (indices == indices.round()).all() and np.isfinite(coefficients).all()
        valid &= np.isfinite(rhs).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            f"{name} is malformed. Pass (indices, coefficients, rhs): k whole indices, or k x 2 "
            "across points, k finite coefficients and one finite number."
        )
    indices = indices.astype(int)
    points, columns = indices.T if indices.ndim == 2 else (None, indices)
    for what, found, size in (("feature", columns, d), ("point", points, q)):
        if found is not None and ((found < -size) | (found >= size)).any():
            raise IndexOutOfRangeError(
                f"{name} has the {what} indices {found.tolist()}, but there are {size} {what}s. "
                f"Use indices from 0 to {size - 1}."
            )
    return LinearConstraint(
        None if points is None else points % q, columns % d, coefficients, rhs.item()
    )


def as_rows(constraints: Sequence[LinearConstraint], q: int, d: int) -> Rows:
    """The constraints on a flattened `q x d` batch. An intra-point one gives q rows."""
    count = sum(q if constraint.points is None else 1 for constraint in constraints)
    require_memory("q", 2 * 8 * count * q * d)  # The rows, and then their stack.
    matrix, rhs = [], []
    for constraint in constraints:
        each: Any = range(q) if constraint.points is None else [constraint.points]
        for points in each:
            row = np.zeros((q, d))
            np.add.at(row, (points, constraint.columns), constraint.coefficients)
            matrix.append(row)
            rhs.append(constraint.rhs)
    return Rows(np.reshape(matrix, (len(rhs), q * d)), np.array(rhs))
