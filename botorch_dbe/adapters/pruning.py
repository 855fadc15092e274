"""BoTorch's `is_non_dominated` in less time, and with it the pruning of a baseline."""

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters import compat

MAX_OBJECTIVES = 16  # With many more, our copies would take more memory than BoTorch does.
_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32)
# The constructor's arguments that it passes on to the pruning, under the same names.
_PASSED_ON = ("model", "objective", "constraints", "marginalize_dim")
_OF_PRUNING = {*_PASSED_ON, "X", "ref_point", "num_samples", "max_frac"}
MAX_POINTS = 2**14  # In the sets that are worked on together, apart from a longer front.
MAX_COMPARISONS = 2**19  # In one block. Each takes a byte.
MIN_COMPARISONS = 2**14  # A smaller block costs little more than NumPy's calls.


def with_quick_fronts(original: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Our function in the place of `is_non_dominated`, which is `original`."""

    def is_non_dominated(Y: Tensor, maximize: bool = True, deduplicate: bool = True) -> Tensor:
        points = _read(Y)
        if points is None:
            return original(Y, maximize=maximize, deduplicate=deduplicate)
        mask = non_dominated(points, bool(maximize), bool(deduplicate))
        return torch.from_numpy(mask.reshape(Y.shape[:-1]))

    return is_non_dominated


def _read(Y: Any) -> np.ndarray | None:
    """A `b x n x m` view of the points, or None if they are for BoTorch."""
    if type(Y) is not Tensor or not Y.is_cpu or Y.dtype not in _DTYPES or torch.jit.is_tracing():
        return None
    if Y.ndim < 2 or not Y.numel() or Y.shape[-1] > MAX_OBJECTIVES:
        return None
    try:
        points = (Y.view(-1, *Y.shape[-2:]) if Y.ndim > 3 else Y).numpy(force=True)
    except (RuntimeError, TypeError):  # It would take a copy, or has no plain storage.
        return None
    if np.isnan(points.max()):  # What BoTorch makes of NaN depends on the size and the order.
        return None
    return points[None] if Y.ndim == 2 else points


def with_baseline_pruned(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """The `arguments` of the noisy hypervolume function `kind`, with its pruning done already.

    They come back as they are if we cannot be sure to prune as its constructor would.
    """
    X, ref_point = arguments.get("X_baseline"), arguments.get("ref_point")
    if not arguments.get("prune_baseline") or not isinstance(X, Tensor) or X.ndim != 2:
        return arguments
    prune = _quick_pruning()
    if prune is None or compat.new_arguments(kind) or ref_point is None or len(ref_point) < 2:
        return arguments
    ref_point = torch.as_tensor(ref_point, dtype=X.dtype, device=X.device)
    X = prune(X=X, ref_point=ref_point, **{name: arguments.get(name) for name in _PASSED_ON})
    return arguments | {"X_baseline": X, "prune_baseline": False}


def _quick_pruning() -> Callable[..., Tensor] | None:
    """BoTorch's pruning, run with globals of its own in which `is_non_dominated` is ours."""
    prune, theirs = compat.prune_inferior_points_multi_objective, compat.is_non_dominated
    if type(prune) is not FunctionType or prune.__globals__.get("is_non_dominated") is not theirs:
        return None
    if compat.named_parameters(prune).keys() != _OF_PRUNING:
        return None
    if list(compat.named_parameters(theirs)) != ["Y", "maximize", "deduplicate"]:
        return None
    names = prune.__globals__ | {"is_non_dominated": with_quick_fronts(compat.is_non_dominated)}
    copy = FunctionType(prune.__code__, names, None, prune.__defaults__, prune.__closure__)
    return partial(copy, **(prune.__kwdefaults__ or {}))


def non_dominated(points: np.ndarray, maximize: bool, deduplicate: bool) -> np.ndarray:
    """The `b x n` mask for `b x n x m` points without NaN. Of equal points, the first stays.

    Points are compared with all others in blocks, the most promising first. One that is dominated
    in every set leaves. Domination is transitive, so neither step can change the answer.
    """
    b, n, _ = points.shape
    if points.size * n <= MIN_COMPARISONS:
        columns, index = np.ascontiguousarray(points.transpose(2, 0, 1)), np.arange(n)
        return ~_beaten(columns, index, slice(None), maximize, deduplicate)
    mask = np.zeros((b, n), dtype=bool)
    step = max(MAX_POINTS // n, 1)
    for first in range(0, b, step):
        sets = slice(first, first + step)
        index = np.arange(0)
        for start in range(0, n, MAX_POINTS):  # A long set joins its front piece by piece.
            index = np.append(index, np.arange(start, min(start + MAX_POINTS, n)))
            index, on_front = _fronts(points[sets], index, maximize, deduplicate)
        mask[sets, index] = on_front
    return mask


def _fronts(
    points: np.ndarray, index: np.ndarray, maximize: bool, deduplicate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those k of the points at `index` that are on any set's front, and `b x k`: on which."""
    columns = np.ascontiguousarray(points[:, index].transpose(2, 0, 1))
    with np.errstate(all="ignore"):  # An overflow only spoils the order.
        promise = columns.sum((0, 1))
        order = np.argsort(-promise if maximize else promise, kind="stable")
    columns, index = columns.take(order, -1), index[order]
    on_front = np.ones(columns.shape[1:], dtype=bool)
    done, comparisons = 0, MIN_COMPARISONS
    while done < len(index):
        block = slice(done, done + max(comparisons // columns.size, 1))
        on_front &= ~_beaten(columns, index, block, maximize, deduplicate)
        stays = np.logical_or.reduce(on_front, 0)
        done = int(np.count_nonzero(stays[: block.stop]))
        if not stays.all():
            columns, on_front = columns.compress(stays, -1), on_front.compress(stays, -1)
            index = index[stays]
        comparisons = min(4 * comparisons, MAX_COMPARISONS)
    return index, on_front


def _beaten(
    columns: np.ndarray, index: np.ndarray, block: slice, maximize: bool, deduplicate: bool
) -> np.ndarray:
    """`b x k`: which of the `m x b x k` points one in `block` dominates, or repeats earlier."""
    rivals, every = columns[:, :, block, None], columns[:, :, None]
    above, below = (rivals > every).any(0), (rivals < every).any(0)
    better, worse = (above, below) if maximize else (below, above)
    if deduplicate:
        better |= index[block, None] < index
    return np.logical_or.reduce(better > worse, 1)
