"""The user's `nonlinear_inequality_constraints`, as one vector function of a q-batch.

As in BoTorch, a constraint holds where it is ≥ 0. An intra-point constraint takes each of the q
points in turn, and an inter-point one takes the whole q-batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from botorch_dbe.argument_checks import boolean_error, is_boolean

_CASTS = {"to", "type", "type_as", "byte", "short", "int", "long", "half", "float", "double"}
MIN_BATCH_SIZE = 3  # For fewer arguments single calls are as fast.
_CHUNK = 256  # A GP may well take a batch as one joint posterior.
_PROBES = 3  # The number of arguments at which a batched form is compared with single calls.

# A constraint with c outputs, at b arguments of `size` numbers each: its `b x c` values, and its
# `b x c x size` Jacobians, or None if they are not asked for or if autograd cannot give them.
ConstraintValues = tuple[np.ndarray, np.ndarray | None]
# The `c` values and the `c x qd` Jacobian of all constraints, by the bytes of a `q x d` batch.
Linearized = dict[bytes, tuple[np.ndarray, np.ndarray | None]]


class Constraint:
    """The user's function. Its methods take b arguments, as `b x d` or `b x q x d`.

    The user writes it for a single argument. To evaluate many, we try `torch.vmap`, and then
    passing the batch straight in, which a GP's posterior needs. A batched form is trusted only
    after it has reproduced the answers of single calls.
    """

    def __init__(self, function: Callable[[Tensor], Any], name: str) -> None:
        self._function, self._name = function, name
        self._may_be_cast = True
        self.batched_forms = [torch.vmap(function), function]  # Those that have not failed.
        # The number of outputs of the verified form, by whether Jacobians were compared too.
        self._verified: dict[bool, int] = {}

    def values(self, X: Tensor) -> np.ndarray:
        """The `b x c` values, from one call for each argument."""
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

    def jacobians(self, X: Tensor) -> np.ndarray | None:
        """`b x c x size` from single calls, or None if autograd cannot follow the function."""
        each = []
        for x in X:
            x = x.clone().requires_grad_()
            try:
                term = self._function(x)
            except RuntimeError:  # It left torch. Any other fault shows in `values` too.
                return None
            if not isinstance(term, Tensor) or not term.requires_grad:
                return None
            each.append(_jacobians(term.reshape(1, -1), x)[0])
        return np.array(each)

    def evaluate_batch(self, X: Tensor, with_jacobians: bool) -> ConstraintValues | None:
        """Evaluate all arguments at once. None if they are too few, or no batched form works."""
        while self.batched_forms and len(X) >= MIN_BATCH_SIZE:
            try:
                answer = _in_chunks(self.batched_forms[0], X, with_jacobians)
                outputs = answer[0].shape[1]
                if outputs == self._verified.get(with_jacobians) or self._agrees(X, *answer):
                    self._verified[with_jacobians] = outputs
                    return answer
            except Exception:  # A fault of the function itself comes again in the single calls.
                pass
            self.batched_forms = self.batched_forms[1:]
            self._verified = {}
        return None

    def _agrees(self, X: Tensor, values: np.ndarray, jacobians: np.ndarray | None) -> bool:
        """Whether a batched answer matches single calls at a few of the arguments."""
        rows = np.linspace(0, len(X) - 1, _PROBES).astype(int).tolist()
        tolerance = torch.finfo(X.dtype).eps ** 0.6
        pairs = [(values[rows], self.values(X[rows]))]
        expected_jacobians = None if jacobians is None else self.jacobians(X[rows])
        if jacobians is not None and expected_jacobians is not None:
            pairs.append((jacobians[rows], expected_jacobians))
        return all(_close(found, expected, tolerance) for found, expected in pairs)


def _close(found: np.ndarray, expected: np.ndarray, tolerance: float) -> bool:
    """Whether they agree within `tolerance` times the largest expected magnitude."""
    if found.shape != expected.shape:
        return False
    atol = tolerance * np.nanmax(np.abs(expected))
    return np.allclose(found, expected, rtol=0, atol=atol, equal_nan=True)


def _in_chunks(
    function: Callable[[Tensor], Any], X: Tensor, with_jacobians: bool
) -> ConstraintValues:
    values, jacobians = [], []
    for part in X.tensor_split(math.ceil(len(X) / _CHUNK)):
        with torch.set_grad_enabled(with_jacobians):
            part = part.clone().requires_grad_(with_jacobians)
            terms = function(part).reshape(len(part), -1)
            values.append(terms.numpy(force=True).astype(np.float64))
            if terms.requires_grad:
                jacobians.append(_jacobians(terms, part))
    return np.concatenate(values), np.concatenate(jacobians) if jacobians else None


def _jacobians(terms: Tensor, X: Tensor) -> np.ndarray:
    """`b x c x size`. Row i of `terms` depends on `X[i]` alone, so a column needs one pass."""
    columns = [
        torch.autograd.grad(column.sum(), X, retain_graph=True, materialize_grads=True)[0]
        for column in terms.unbind(1)
    ]
    stacked = torch.stack([column.reshape(len(terms), -1) for column in columns], 1)
    return stacked.numpy(force=True).astype(np.float64)


class _LastCast(TorchFunctionMode):
    """`result` is that of torch's latest operation, if that was a cast of booleans."""

    result: Any = None

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        is_cast = getattr(func, "__name__", "") in _CASTS and isinstance(args[0], Tensor)
        self.result = result if is_cast and args[0].dtype == torch.bool else None
        return result


def ends_in_cast(function: Callable[[Tensor], Any], x: Tensor) -> bool:
    """Whether the last operation of `function(x)` casts booleans to the numbers it returns.

    Such a constraint, as `(x[0] >= 0.8).float()`, is never negative and so holds everywhere. Its
    values do not give it away, since a sound constraint on a count may also be 0 or 1 at every
    point tried. So we watch torch's calls.
    """
    with torch.no_grad(), _LastCast() as last:
        term = function(x)
    return isinstance(term, Tensor) and term is last.result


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
            parts.append(constraint.values(arguments) if answer is None else answer[0])
        return np.concatenate([part.reshape(len(X), -1) for part in parts], 1)

    def jacobian(self, X: np.ndarray) -> np.ndarray | None:
        """`q x d` -> `c x qd`, or None if autograd cannot follow some constraint."""
        parts = [one.jacobians(arguments) for one, arguments in self._arguments(X[None])]
        return None if any(part is None for part in parts) else _full_jacobians(parts, 1)[0]

    def linearized(self, X: np.ndarray) -> Linearized:
        """At the `b x q x d` points of a round; nothing, unless some constraint takes batches."""
        if len(X) < MIN_BATCH_SIZE or not any(one.batched_forms for one, _ in self.constraints):
            return {}
        answers = []
        for constraint, arguments in self._arguments(X):
            found = constraint.evaluate_batch(arguments, with_jacobians=True)
            answers.append(found or (constraint.values(arguments), constraint.jacobians(arguments)))
        values, parts = zip(*answers)
        joined = np.concatenate([part.reshape(len(X), -1) for part in values], 1)
        if any(part is None for part in parts):
            return {batch.tobytes(): (row, None) for batch, row in zip(X, joined)}
        return dict(zip(map(np.ndarray.tobytes, X), zip(joined, _full_jacobians(parts, len(X)))))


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


def parse_nonlinear(
    constraints: Any, dtype: torch.dtype, device: torch.device
) -> NonlinearConstraints:
    """Check BoTorch's list of pairs `(callable, is_intrapoint)`."""
    parsed = []
    for i, one in enumerate(constraints or ()):
        name = f"nonlinear_inequality_constraints[{i}]"
        if not (isinstance(one, tuple | list) and len(one) == 2 and callable(one[0])):
            raise ValueError(
                f"`{name}` is malformed. Pass a pair: a function "
                "that is ≥ 0 where feasible, and True if it takes one point or False if all q."
            )
        parsed.append((Constraint(one[0], name), one[1]))
    return NonlinearConstraints(parsed, dtype, device)
