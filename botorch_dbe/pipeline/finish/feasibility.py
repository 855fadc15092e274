"""From the solvers' last points to points that the caller would accept."""

import numpy as np
import torch

from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.space.projection import project


def make_feasible(call: Arguments, ends: Restarts) -> tuple[np.ndarray, np.ndarray]:
    """The points, post-processed and if need be moved inside, and which of them are feasible."""
    X = processed(call, ends.X)
    feasible, strictly = call.domain.feasibility(X)
    moved = {
        i: point
        for i in np.flatnonzero(~strictly)
        if (point := project(ends.levels[i].region(X.shape[1]), X[i])) is not None
    }
    if moved:
        rows, points = np.array(list(moved)), processed(call, np.array(list(moved.values())))
        works = call.domain.feasibility(points)[0]
        X[rows[works]], feasible[rows[works]] = points[works], True
    return X, feasible


def processed(call: Arguments, X: np.ndarray) -> np.ndarray:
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
