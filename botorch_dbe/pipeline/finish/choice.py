"""Chooses the best q-batch: by its value and, after post-processing, by its repeated points."""

from typing import Any

import numpy as np
from botorch.exceptions.warnings import OptimizationWarning

from botorch_dbe.adapters.known import (
    MultiObjectiveMCAcquisitionFunction,
    SampleReducingMCAcquisitionFunction,
)
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import warn
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Candidates

_ALL_POINTS = slice(None)


# A repeat adds nothing to a best sample or a hypervolume, whatever their smoothing makes of it.
_NO_USE_FOR_REPEATS = SampleReducingMCAcquisitionFunction, MultiObjectiveMCAcquisitionFunction


def best_row(call: Arguments, acqf: Any, X: np.ndarray, scores: np.ndarray) -> int:
    """The index of the best of the `b x q x d` batches `X`, whose `b` values are `scores`.

    After post-processing the number of repeated points counts too: first where a repeat is of no
    use, and otherwise to break ties.
    """
    if call.post_processing_func is None:
        return int(scores.argmax())
    keys = [repeated_points(call, X).sum(1), -scores]  # The last one counts first.
    if isinstance(acqf, _NO_USE_FOR_REPEATS):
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


def best_feasible(
    call: Arguments,
    evaluation: Evaluation,
    X: np.ndarray,
    deadline: Deadline,
    part: slice | np.ndarray = _ALL_POINTS,
) -> np.ndarray | None:
    """The best of the q-batches in `X` whose points `part` are feasible; of equals, the first."""
    if len(X):
        X = X[first_occurrences(X)]
        X = X[call.domain.feasibility(X[:, part], True)[0]]
    if not len(X):
        return None
    scores = evaluation.scores(X, deadline, until_finite=True)
    return X[best_row(call, evaluation.acqf, X, scores)]


def all_rows(call: Arguments, candidates: Candidates, best: int, deadline: Deadline) -> np.ndarray:
    """Selects every restart."""
    return np.arange(len(candidates.X))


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
