"""One nonlinear constraint of the user's, at one argument or at many at once.

The function is written for a single argument. Many go through `torch.vmap`, or, as a GP's posterior
needs, straight in as a batch. Either way counts only once it has given the single calls' answers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.engine.booleans import boolean_error, is_boolean
from botorch_dbe.space.boolean_casts import ends_in_cast

Answer = tuple[np.ndarray, np.ndarray | None]

LEAST_BATCH = 3  # For fewer arguments single calls are as fast.
_CHUNK = 256  # A GP may well take a batch as one joint posterior.
_PROBES = 3


class Constraint:
    """Its methods take `b` arguments, and give `b x c` values and `b x c x size` slopes."""

    def __init__(self, function: Callable[[Tensor], Any], name: str) -> None:
        self._function, self._name = function, name
        self._may_be_cast = True
        self._ways = [torch.vmap(function), function]
        self._proven: dict[bool, int] = {}  # The number of values, by whether slopes were compared.

    @property
    def batches(self) -> bool:
        return bool(self._ways)

    def values(self, X: Tensor) -> np.ndarray:
        with torch.no_grad():
            terms = [self._function(x) for x in X.clone()]
        values = np.array(
            [t.reshape(-1).tolist() if isinstance(t, Tensor) else np.ravel(t) for t in terms], float
        )
        if is_boolean(terms) or self._is_cast(X, values):
            raise boolean_error(self._name)
        return values

    def _is_cast(self, X: Tensor, values: np.ndarray) -> bool:
        """Whether the values are booleans cast to numbers. One no settles it for good."""
        if self._may_be_cast and len(X):
            binary = np.isin(values, (0.0, 1.0)).all()
            self._may_be_cast = bool(binary) and ends_in_cast(self._function, X[0].clone())
            return self._may_be_cast
        return False

    def slopes(self, X: Tensor) -> np.ndarray | None:
        """None if autograd cannot follow the function."""
        each = []
        for x in X:
            x = x.clone().requires_grad_()
            try:
                term = self._function(x)
            except RuntimeError:  # It left torch. Any other fault shows in `values` too.
                return None
            if not isinstance(term, Tensor) or not term.requires_grad:
                return None
            each.append(_slopes(term.reshape(1, -1), x)[0])
        return np.array(each)

    def together(self, X: Tensor, slopes: bool) -> Answer | None:
        """None if the function takes no batches, or, with `slopes`, has none for them."""
        while self._ways and len(X) >= LEAST_BATCH:
            try:
                answer = _in_chunks(self._ways[0], X, slopes)
                if answer[0].shape[1] == self._proven.get(slopes) or self._agrees(X, *answer):
                    self._proven[slopes] = answer[0].shape[1]
                    return answer
            except Exception:  # A fault of the function itself comes again in the single calls.
                pass
            self._ways, self._proven = self._ways[1:], {}
        return None

    def _agrees(self, X: Tensor, values: np.ndarray, slopes: np.ndarray | None) -> bool:
        rows = np.linspace(0, len(X) - 1, _PROBES).astype(int).tolist()
        tolerance = torch.finfo(X.dtype).eps ** 0.6
        pairs = [(values[rows], self.values(X[rows]))]
        if slopes is not None and (true := self.slopes(X[rows])) is not None:
            pairs.append((slopes[rows], true))
        return all(
            found.shape == true.shape
            and np.allclose(found, true, 0, tolerance * np.nanmax(np.abs(true)), equal_nan=True)
            for found, true in pairs
        )


def _in_chunks(way: Callable[[Tensor], Any], X: Tensor, wanted: bool) -> Answer:
    values, slopes = [], []
    for part in X.tensor_split(-(-len(X) // _CHUNK)):
        with torch.set_grad_enabled(wanted):
            part = part.clone().requires_grad_(wanted)
            terms = way(part).reshape(len(part), -1)
            values.append(terms.numpy(force=True).astype(np.float64))
            slopes += [_slopes(terms, part)] if terms.requires_grad else []
    return np.concatenate(values), np.concatenate(slopes) if slopes else None


def _slopes(terms: Tensor, X: Tensor) -> np.ndarray:
    """Each row of the `b x c` terms depends on its own argument alone."""
    columns = [
        torch.autograd.grad(column.sum(), X, retain_graph=True, materialize_grads=True)[0]
        for column in terms.unbind(1)
    ]
    stacked = torch.stack([column.reshape(len(terms), -1) for column in columns], 1)
    return stacked.numpy(force=True).astype(np.float64)
