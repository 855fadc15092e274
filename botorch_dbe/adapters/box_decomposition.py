"""BoTorch's box decompositions for three or more objectives, through the compiled loops.

The results are BoTorch's own objects, with the same cells in the same order.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch

from botorch_dbe.adapters.compat import FastNondominatedPartitioning, tell_once
from botorch_dbe.adapters.pruning import with_baseline_pruned
from botorch_dbe.native import loops

PARTITION_METHOD = "_partition_space"
_MAX_COMPARED = 500  # Points, each with every other. For more, BoTorch has a leaner way.


def with_our_cells(original: Callable[[Any], None]) -> Callable[[Any], None]:
    """Our `_partition_space`, which leaves to BoTorch's `original` what the loops cannot do."""

    def partition_space(self: Any) -> None:
        return _partition_space(self, original) if _agrees_with_botorch() else original(self)

    return partition_space


def _partition_space(partitioning: Any, by_botorch: Callable[[Any], None]) -> None:
    front = partitioning._neg_pareto_Y
    plain = type(partitioning) is FastNondominatedPartitioning and front.ndim == 2
    points, reference = _read(front), _read(partitioning._neg_ref_point)
    if loops is None or not plain or points is None or reference is None:
        return by_botorch(partitioning)
    # The upper bounds of the negated front are the corners of the region that it leaves. Those of
    # the corners, in turn, give that region's cells.
    corners = _upper_bounds(points, np.full_like(reference, -np.inf), reference)
    tops = _upper_bounds(-corners[:, -1], -reference, np.full_like(reference, np.inf))
    m = len(reference)
    lower = np.where(np.arange(m)[:, None] < np.arange(m), tops[:, :m], -np.inf).max(1)
    cells = np.array([lower, tops[:, m]])
    cells[0, :, 0] = tops[:, 0, 0]
    cells[1, :, 0] = np.inf

    def tensor(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array.copy()).to(front.dtype)

    partitioning.register_buffer("_U", tensor(corners[:, m]))
    partitioning._Z = tensor(corners[:, :m])
    partitioning._Z2 = tensor(tops[:, :m])
    partitioning._U2 = tensor(tops[:, m])
    has_volume = (cells[1] > cells[0]).all(-1)
    partitioning.hypercell_bounds = tensor(cells[:, has_volume])


def _read(points: torch.Tensor) -> np.ndarray | None:
    """The points in float64, or None if the loops cannot stand in for BoTorch on them."""
    # They mark open ends by infinity, which integers cannot hold, and keep no graph.
    if not points.is_cpu or not points.is_floating_point() or points.requires_grad:
        return None
    array = points.double().numpy()
    return array if array.size and np.isfinite(array).all() else None


def _negated_front(partitioning: Any) -> torch.Tensor:
    """Replaces `_compute_pareto_Y`, whose many small tensors cost more than the cells do."""
    negated = partitioning._neg_Y
    points, reference = _read(negated), _read(partitioning._neg_ref_point)
    plain = negated.ndim == 2 and len(negated) <= _MAX_COMPARED and not partitioning.sort
    if not plain or points is None or reference is None or reference.shape != points.shape[1:]:
        return FastNondominatedPartitioning._compute_pareto_Y(partitioning)
    points = points[(points < reference).all(1)]
    columns, order = np.ascontiguousarray(points.T), np.arange(len(points))
    no_worse = (columns[:, :, None] <= columns[:, None]).all(0)  # Point i, compared with point j.
    # Among equal points the first stays.
    beats = no_worse & (~no_worse.T | (order[:, None] < order))
    return torch.from_numpy(points[~beats.any(0)]).to(negated.dtype)


def _upper_bounds(points: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """`k x (m + 1) x m`: for each bound below `ceiling`, its m defining points and itself."""
    m = len(ceiling)
    first = np.empty((m + 1, m))
    first[:m] = floor
    first[m] = first.reshape(-1)[: m * m : m + 1] = ceiling  # The last row, and the diagonal.
    found = loops.bounds(np.ascontiguousarray(points), first)
    return np.frombuffer(found).reshape(-1, m + 1, m)


def _compiled_partitioning(
    ref_point: torch.Tensor, Y: torch.Tensor
) -> FastNondominatedPartitioning:
    """A `FastNondominatedPartitioning` whose constructor has used the functions above."""
    made = FastNondominatedPartitioning.__new__(FastNondominatedPartitioning)
    by_botorch = FastNondominatedPartitioning._partition_space
    vars(made)["_partition_space"] = lambda: _partition_space(made, by_botorch)
    vars(made)["_compute_pareto_Y"] = lambda: _negated_front(made)
    FastNondominatedPartitioning.__init__(made, ref_point, Y)
    del vars(made)["_partition_space"], vars(made)["_compute_pareto_Y"]
    return made


@cache
def _agrees_with_botorch() -> bool:
    """The methods that we replace and the fields that they set are private, so they may change."""
    Y = torch.tensor([[1.0, 2.0, 3.0], [3.0, 1.0, 2.0], [2.0, 3.0, 1.0]], device="cpu")
    try:
        # Called from here, the method is BoTorch's own also under `patch()`.
        theirs = FastNondominatedPartitioning.__new__(FastNondominatedPartitioning)
        vars(theirs)["_partition_space"] = lambda: FastNondominatedPartitioning._partition_space(
            theirs
        )
        theirs.__init__(0 * Y[0], Y)
        del vars(theirs)["_partition_space"]
        fields = [vars(one) | one._buffers for one in (theirs, _compiled_partitioning(0 * Y[0], Y))]
        tensors = [{k: v.tolist() for k, v in one.items() if torch.is_tensor(v)} for one in fields]
        agrees = tensors[0] == tensors[1]
    except Exception:
        agrees = False
    if not agrees:
        tell_once("its box decompositions have changed")
    return agrees


@contextmanager
def compiled_box_decompositions(acqf: Any) -> Iterator[None]:
    """In the block, a noisy hypervolume function makes its decompositions with the loops."""
    if vars(acqf).get("p_class") is not FastNondominatedPartitioning or not _agrees_with_botorch():
        yield
        return
    acqf.p_class = _compiled_partitioning
    try:
        yield
    finally:
        acqf.p_class = FastNondominatedPartitioning


def with_quick_constructor(kind: Any) -> type:
    """A subclass of the noisy hypervolume function `kind`, built with our pruning and the loops."""

    def construct(self: Any, **arguments: Any) -> None:
        kind.__init__(self, **with_baseline_pruned(kind, arguments))

    def set_cell_bounds(self: Any, *args: Any, **kwargs: Any) -> None:
        with compiled_box_decompositions(self):
            kind._set_cell_bounds(self, *args, **kwargs)

    return type(
        kind.__name__, (kind,), {"__init__": construct, "_set_cell_bounds": set_cell_bounds}
    )
