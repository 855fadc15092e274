"""The user's nonlinear inequality constraints, called one point or one q-batch at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Nonlinear:
    """Pairs of a function that is ≥ 0 where feasible, and whether it takes a single point."""

    constraints: Sequence[tuple[Callable[[Tensor], Any], bool]]
    dtype: torch.dtype
    device: torch.device

    def __bool__(self) -> bool:
        return bool(self.constraints)

    def _terms(self, X: Tensor) -> list[Any]:
        return [
            function(x) for function, single in self.constraints for x in (X if single else [X])
        ]

    def _tensor(self, X: np.ndarray) -> Tensor:
        return torch.from_numpy(X).to(self.device, self.dtype, copy=True)

    def values(self, X: np.ndarray) -> np.ndarray:
        """`b x q x d` -> `b x c`."""
        with torch.no_grad():
            return np.array([_numbers(self._terms(batch)) for batch in self._tensor(X)])

    def jacobian(self, X: np.ndarray) -> np.ndarray | None:
        """`q x d` -> `c x qd`, or None if autograd cannot follow some constraint."""
        points = self._tensor(X).requires_grad_()
        try:
            terms = self._terms(points)
        except RuntimeError:  # It left torch. Any other fault shows in `values` too.
            return None
        if not all(isinstance(term, Tensor) and term.requires_grad for term in terms):
            return None
        rows = [
            torch.autograd.grad(entry, points, retain_graph=True, materialize_grads=True)[0]
            for term in terms
            for entry in (term.reshape(-1) if term.ndim else [term])
        ]
        return torch.stack(rows).flatten(1).numpy(force=True).astype(np.float64)


def _numbers(terms: list[Any]) -> list[float]:
    numbers: list[float] = []
    for term in terms:
        if isinstance(term, Tensor):
            numbers += term.reshape(-1).tolist() if term.ndim else [term.item()]
        else:
            numbers += np.ravel(term).tolist()
    return numbers


def parse_nonlinear(constraints: Any, dtype: torch.dtype, device: torch.device) -> Nonlinear:
    listed = list(constraints or ())
    for i, one in enumerate(listed):
        if not (isinstance(one, tuple | list) and len(one) == 2 and callable(one[0])):
            raise ValueError(
                f"`nonlinear_inequality_constraints[{i}]` is malformed. Pass a pair: a function "
                "that is ≥ 0 where feasible, and True if it takes one point or False if all q."
            )
    return Nonlinear(listed, dtype, device)
