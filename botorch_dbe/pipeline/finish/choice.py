"""Post-processes q-batches and makes them feasible, and chooses the best among them."""

import numpy as np
import torch
from botorch.exceptions.warnings import OptimizationWarning

from botorch_dbe.adapters.acquisition_info import AcquisitionInfo
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import warn
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.restarts import Candidates, Points
from botorch_dbe.space.projection import project


def make_feasible(call: Arguments, ends: Points) -> Candidates:
    """Post-processes the points. An infeasible one is projected, if that makes it feasible."""
    X = post_process(call, ends.X)
    feasible, strictly_feasible = call.domain.feasibility(X)
    projected = {}
    for i in np.flatnonzero(~strictly_feasible):
        point = project(ends.levels[i].region(X.shape[1]), X[i])
        if point is not None:
            projected[i] = point
    if projected:
        rows = np.array(list(projected))
        points = post_process(call, np.array(list(projected.values())))
        works = call.domain.feasibility(points)[0]
        X[rows[works]] = points[works]
        feasible[rows[works]] = True
    return Candidates(X, ends.values, ends.levels, ends.added, feasible)


def post_process(call: Arguments, X: np.ndarray) -> np.ndarray:
    """Rounds `b x q x d` points to the candidates' dtype, and applies `post_processing_func`."""
    points = call.domain.tensor(X)
    if call.post_processing_func is None:
        return as_array(points)
    points = call.post_processing_func(points)
    if not isinstance(points, torch.Tensor) or points.shape != X.shape:
        raise ValueError(
            f"`post_processing_func` changed the type or shape of its input, {X.shape}. Make it "
            "return a tensor of the same shape."
        )
    return as_array(points.to(call.domain.dtype))


def best_row(call: Arguments, info: AcquisitionInfo, X: np.ndarray, scores: np.ndarray) -> int:
    """The index of the best of the `b x q x d` batches `X`, whose `b` values are `scores`.

    After post-processing the number of repeated points counts too: first where a repeat is of no
    use, and otherwise to break ties.
    """
    if call.post_processing_func is None:
        return int(scores.argmax())
    keys = [repeated_points(call, X).sum(1), -scores]  # The last one counts first.
    if info.ignores_repeats:
        keys.reverse()
    return int(np.lexsort([*keys, scores == -np.inf])[0])


def repeated_points(call: Arguments, X: np.ndarray) -> np.ndarray:
    """`b x q`: which of the call's q points equal one before them."""
    X = X[:, : call.q]
    repeated = np.tril((X[:, :, None] == X[:, None]).all(-1), -1).any(-1)
    if call.earlier is not None:
        repeated |= (X[:, :, None] == call.earlier).all(-1).any(-1)
    return repeated


def first_occurrences(X: np.ndarray) -> np.ndarray:
    """The index at which each distinct row of `X` first occurs, in rising order."""
    _, first = np.unique(X, axis=0, return_index=True)
    return np.sort(first)


def rows_of_best_level(
    call: Arguments, candidates: Candidates, best: int, deadline: Deadline
) -> np.ndarray:
    """Selects the restarts of the best entry of `fixed_features_list`.

    It warns of the entries that gave no candidate.
    """
    usable = {
        level for level, score in zip(candidates.levels, candidates.scores) if score > -np.inf
    }
    skipped = len(call.levels) - len(usable)
    if skipped:
        cause = "and were skipped. Remove them to silence this warning."
        if deadline.passed:
            cause = "in time and were skipped. Pass a larger `timeout_sec` to try them all."
        warn(
            f"{skipped} of the {len(call.levels)} entries of `fixed_features_list` gave no "
            f"feasible candidate {cause}",
            OptimizationWarning,
        )
    return candidates.rows(candidates.levels[best])
