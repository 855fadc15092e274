"""The user's `nonlinear_inequality_constraints`, as one vector function of a q-batch.

As in BoTorch, a constraint holds where it is ≥ 0. An intra-point constraint takes each of the q
points in turn, and an inter-point one takes the whole q-batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.space.batched_constraint import MIN_BATCH_SIZE, Constraint, ConstraintValues


@dataclass(frozen=True)
class NonlinearConstraints:
    """All the nonlinear constraints, with c values in total for each q-batch.

    Attributes:
        constraints: Each constraint, with True if it is intra-point.
        dtype: The dtype of the tensors that the constraints are given.
        device: Their device.
    """

    constraints: Sequence[tuple[Constraint, bool]]
    dtype: torch.dtype
    device: torch.device

    def __bool__(self) -> bool:
        return bool(self.constraints)

    def _arguments(self, X: np.ndarray) -> list[tuple[Constraint, Tensor]]:
        """Each constraint with its arguments: `bq x d` if it is intra-point, else `b x q x d`."""
        points = torch.from_numpy(X).to(self.device, self.dtype)
        return [
            (one, points.flatten(0, 1) if intra_point else points)
            for one, intra_point in self.constraints
        ]

    def values(self, X: np.ndarray, batched: bool = False) -> np.ndarray:
        """`b x q x d` -> `b x c`. With `batched`, in one call wherever a constraint allows it."""
        parts = []
        for constraint, arguments in self._arguments(X):
            answer = constraint.evaluate_batch(arguments, with_jacobians=False) if batched else None
            parts.append(constraint.values(arguments) if answer is None else answer.values)
        return np.concatenate([part.reshape(len(X), -1) for part in parts], 1)

    def jacobian(self, X: np.ndarray) -> np.ndarray | None:
        """`q x d` -> `c x qd`, or None if autograd cannot follow some constraint."""
        parts = [one.jacobians(arguments) for one, arguments in self._arguments(X[None])]
        return None if any(part is None for part in parts) else _full_jacobians(parts, 1)[0]

    def linearized(self, X: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Each q-batch's values and Jacobian; nothing, unless some constraint takes batches."""
        if len(X) < MIN_BATCH_SIZE or not any(one.batches for one, _ in self.constraints):
            return []
        answers = []
        for constraint, arguments in self._arguments(X):
            answer = constraint.evaluate_batch(arguments, with_jacobians=True)
            if answer is None:
                answer = ConstraintValues(
                    constraint.values(arguments), constraint.jacobians(arguments)
                )
            answers.append(answer)
        values, jacobians = zip(*answers)
        joined = np.concatenate([part.reshape(len(X), -1) for part in values], 1)
        if any(part is None for part in jacobians):
            return [(row, None) for row in joined]
        return list(zip(joined, _full_jacobians(jacobians, len(X))))


def _full_jacobians(parts: Sequence[Any], b: int) -> np.ndarray:
    """The constraints' Jacobians by their own arguments -> `b x c x qd`.

    An intra-point constraint has k = q arguments for each q-batch, and gives a block diagonal.
    """
    blocks = []
    for part in parts:
        k = len(part) // b
        c, size = part.shape[1:]
        block = np.zeros((b, k, c, k, size))
        for j in range(k):
            block[:, j, :, j] = part[j::k]
        blocks.append(block.reshape(b, k * c, k * size))
    return np.concatenate(blocks, 1)


class RoundOfConstraints:
    """The constraints' values and Jacobians at the points of one round, computed in a batch.

    Each solver asks for the constraints at its own `q x d` point, after the round has evaluated the
    objective there. A point that was not prepared is evaluated alone.
    """

    def __init__(self, nonlinear: NonlinearConstraints) -> None:
        self._nonlinear = nonlinear
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray | None]] = {}

    def prepare(self, X: np.ndarray) -> None:
        """Evaluate at the `b x q x d` points of a new round, and forget the previous one."""
        self._known = dict(zip((batch.tobytes() for batch in X), self._nonlinear.linearized(X)))

    def values(self, X: np.ndarray) -> np.ndarray:
        known = self._known.get(X.tobytes())
        return self._nonlinear.values(X[None])[0] if known is None else known[0]

    def jacobian(self, X: np.ndarray) -> np.ndarray | None:
        known = self._known.get(X.tobytes())
        return self._nonlinear.jacobian(X) if known is None else known[1]


def parse_nonlinear(
    constraints: Any, dtype: torch.dtype, device: torch.device
) -> NonlinearConstraints:
    """Check BoTorch's list of pairs `(callable, is_intrapoint)`."""
    listed = list(constraints or ())
    names = [f"nonlinear_inequality_constraints[{i}]" for i in range(len(listed))]
    for name, one in zip(names, listed):
        if not (isinstance(one, tuple | list) and len(one) == 2 and callable(one[0])):
            raise ValueError(
                f"`{name}` is malformed. Pass a pair: a function "
                "that is ≥ 0 where feasible, and True if it takes one point or False if all q."
            )
    parsed = [
        (Constraint(one, name), intra_point) for name, (one, intra_point) in zip(names, listed)
    ]
    return NonlinearConstraints(parsed, dtype, device)
