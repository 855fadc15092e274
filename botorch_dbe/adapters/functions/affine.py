"""Objectives and outcome constraints of the user's that are weighted sums of the outputs.

No number of trial values could show that, since a kink may lie anywhere. So we trace the callables
at work, and accept them only if each operation on the samples is itself affine.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from botorch_dbe.acquisition.monte_carlo.sampling import Combination
from botorch_dbe.gp.posterior.surrogate import Surrogate

# Operations that are affine in all their tensors together; in any one; and in the first.
_IN_ALL = {"add", "sub", "rsub", "neg", "sum", "mean", "stack", "cat", "squeeze", "unsqueeze"}
_IN_ONE = {"mul", "rmul", "matmul", "einsum"}
_IN_FIRST = {"getitem", "div", "truediv", "index_select", "select", "unbind", "clone"}
_METADATA = {"shape", "ndim", "dim", "size", "dtype", "device"}
_HUGE = 2.0**80  # A sample so large that an offset is lost beside it, and float32 still holds it.

# From `S x b x q x m` samples and `b x q x d` points to results of shape `S x b x q`.
Callables = Callable[[Tensor, Tensor], Iterable[Tensor]]


class _NotAffine(BaseException):
    """Ends the user's callable at once, also from inside its own `except Exception`."""


class _AffineOnly(TorchFunctionMode):
    """Raises `_NotAffine` at any torch operation that is not affine in Y, or that reads X."""

    def __init__(self, Y: Tensor, X: Tensor) -> None:
        super().__init__()
        self._X = X
        self._derived = {id(Y): Y, id(X): X}  # These, and all that is computed from them.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_property = func.__name__ == "__get__"
        name = func.__self__.__name__ if is_property else func.__name__
        name = name[2:-2] if name.startswith("__") else name
        if name in _METADATA:
            return func(*args, **kwargs)
        tensors = list(_tensors([args, list(kwargs.values())]))
        variables = [one for one in tensors if id(one) in self._derived]
        # Any other tensor with a gradient may have come from the samples unseen, by TorchScript.
        if any(one.requires_grad for one in tensors if id(one) not in self._derived):
            raise _NotAffine
        if not variables:
            return func(*args, **kwargs)
        alone = name in _IN_ONE or (name in _IN_FIRST and args and args[0] is variables[0])
        affine = name in _IN_ALL or (alone and len(variables) == 1)
        unknown_keywords = set(kwargs) - {"dim", "keepdim", "index"}
        reads_X = any(one is self._X for one in variables)
        if not affine or unknown_keywords or reads_X:
            raise _NotAffine
        result = func(*args, **kwargs)
        self._derived |= {id(one): one for one in _tensors(result)}
        return result


def _tensors(nested: Any) -> Iterator[Tensor]:
    if isinstance(nested, Tensor):
        yield nested
    elif isinstance(nested, list | tuple):
        for one in nested:
            yield from _tensors(one)


def read_affine(
    callables: Callables, surrogate: Surrogate, S: int, q: int, m: int, constants: bool = False
) -> list[Combination] | None:
    """A `Combination` for each result, or None unless each is the same for every sample.

    Only with `constants` may a result be independent of the samples.
    """
    xp, dtype = surrogate.xp, surrogate.dtype

    def evaluate(samples: np.ndarray) -> np.ndarray:
        Y = xp.for_model(xp.from_numpy(samples)).to(dtype, copy=True).requires_grad_()
        X = Y.new_zeros((*Y.shape[1:3], surrogate.d), requires_grad=True)
        with torch.enable_grad(), _AffineOnly(Y, X):
            results = [one.clone() for one in callables(Y, X)]
        if any(one.shape != Y.shape[:3] or one.dtype != dtype for one in results):
            raise _NotAffine
        return torch.stack(results, -1).numpy(force=True).astype(np.float64)

    # What is affine may still mix samples or points, or differ between them or between calls.
    scattered = np.random.default_rng(0).random((S, 2, q, m)) * [[[1.0]], [[_HUGE]]]
    try:
        # The first row is 0, and gives the offsets. Each other row moves one output.
        probes = _HUGE * np.eye(m + 1, m, -1)
        found = evaluate(np.tile(probes[:, None], (S, 1, q, 1)))[0, :, 0]
        true = evaluate(scattered)
    except (Exception, _NotAffine):  # A real error comes again when the callables do their work.
        return None
    if not np.isfinite(found).all():
        return None
    offsets = found[0]
    weights = (found[1:] - offsets) / _HUGE
    allowed = 16 * torch.finfo(dtype).eps * (scattered @ abs(weights) + abs(offsets))
    error = abs(scattered @ weights + offsets - true)
    if not ((weights.any(0) | constants) & (error <= allowed)).all():
        return None
    return [
        Combination([(j, weight) for j, weight in enumerate(column) if weight], offset)
        for column, offset in zip(weights.T.tolist(), offsets.tolist())
    ]
