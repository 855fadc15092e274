"""Post-processes the solvers' last points, and projects those that miss a constraint."""

import numpy as np
import torch

from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.restarts import Candidates, Restarts
from botorch_dbe.space.projection import project


def make_feasible(call: Arguments, ends: Restarts) -> Candidates:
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
