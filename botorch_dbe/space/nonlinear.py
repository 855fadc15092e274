"""The user's nonlinear inequality constraints, as functions of q-batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.space.batched_constraint import LEAST_BATCH, Constraint


@dataclass(frozen=True)
class Nonlinear:
    """Pairs of a constraint that is ≥ 0 where feasible, and whether it takes a single point."""

    constraints: Sequence[tuple[Constraint, bool]]
    dtype: torch.dtype
    device: torch.device

    def __bool__(self) -> bool:
        return bool(self.constraints)

    def _arguments(self, X: np.ndarray) -> list[tuple[Constraint, Tensor]]:
        points = torch.from_numpy(X).to(self.device, self.dtype)
        return [
            (one, points.flatten(0, 1) if single else points) for one, single in self.constraints
        ]

    def values(self, X: np.ndarray, batched: bool = False) -> np.ndarray:
        """`b x q x d` -> `b x c`."""
        parts = []
        for constraint, arguments in self._arguments(X):
            answer = constraint.together(arguments, False) if batched else None
            parts.append(constraint.values(arguments) if answer is None else answer[0])
        return np.concatenate([part.reshape(len(X), -1) for part in parts], 1)

    def jacobian(self, X: np.ndarray) -> np.ndarray | None:
        """`q x d` -> `c x qd`, or None if autograd cannot follow some constraint."""
        parts = [one.slopes(arguments) for one, arguments in self._arguments(X[None])]
        return None if any(part is None for part in parts) else _joined(parts, 1)[0]

    def linearized(self, X: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Each q-batch's values and Jacobian; nothing, unless some constraint takes batches."""
        if len(X) < LEAST_BATCH or not any(one.batches for one, _ in self.constraints):
            return []
        values, slopes = zip(
            *(
                one.together(arguments, True) or (one.values(arguments), one.slopes(arguments))
                for one, arguments in self._arguments(X)
            )
        )
        joined = np.concatenate([part.reshape(len(X), -1) for part in values], 1)
        if any(part is None for part in slopes):
            return [(row, None) for row in joined]
        return list(zip(joined, _joined(slopes, len(X))))


def _joined(parts: Sequence[Any], b: int) -> np.ndarray:
    """`b x c x qd`. A constraint on single points has a block on the diagonal for each of them."""
    blocks = []
    for part in parts:
        k, (c, size) = len(part) // b, part.shape[1:]
        block = np.zeros((b, k, c, k, size))
        for j in range(k):
            block[:, j, :, j] = part[j::k]
        blocks.append(block.reshape(b, k * c, k * size))
    return np.concatenate(blocks, 1)


class RoundOfConstraints:
    """Solvers ask for the constraints one by one, at the points of the round just ended."""

    def __init__(self, nonlinear: Nonlinear) -> None:
        self._nonlinear = nonlinear
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray | None]] = {}

    def prepare(self, X: np.ndarray) -> None:
        self._known = dict(zip((batch.tobytes() for batch in X), self._nonlinear.linearized(X)))

    def values(self, X: np.ndarray) -> np.ndarray:
        known = self._known.get(X.tobytes())
        return self._nonlinear.values(X[None])[0] if known is None else known[0]

    def jacobian(self, X: np.ndarray) -> np.ndarray | None:
        known = self._known.get(X.tobytes())
        return self._nonlinear.jacobian(X) if known is None else known[1]


def parse_nonlinear(constraints: Any, dtype: torch.dtype, device: torch.device) -> Nonlinear:
    listed = list(constraints or ())
    names = [f"nonlinear_inequality_constraints[{i}]" for i in range(len(listed))]
    for name, one in zip(names, listed):
        if not (isinstance(one, tuple | list) and len(one) == 2 and callable(one[0])):
            raise ValueError(
                f"`{name}` is malformed. Pass a pair: a function "
                "that is ≥ 0 where feasible, and True if it takes one point or False if all q."
            )
    parsed = [(Constraint(one, name), single) for name, (one, single) in zip(names, listed)]
    return Nonlinear(parsed, dtype, device)
