"""Builds a batch of candidates from optimization steps: jointly, or one point after another."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import as_points
from botorch_dbe.adapters.pending import pending_restored
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import warn
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.finish.choice import best_row
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.step import optimize_step


def optimize_jointly(
    call: Arguments,
    stages: Stages,
    acqf: Any,
    deadline: Deadline,
    best_only: bool = True,
    full_tree: bool = False,
) -> tuple[Tensor, Tensor]:
    """The best `q x d` batch and its value, from one step.

    Without `best_only` it returns `b x q x d` and `b`, for the rows that `stages` selects. With
    `full_tree` the points of a one-shot function's fantasies are kept.
    """
    call = replace(call, best_only=best_only, adds_starts=call.adds_starts and best_only)
    info = call.read(acqf)
    candidates = optimize_step(call, stages, info, deadline)
    candidates.require_one()
    best = best_row(call, info, candidates.X, candidates.scores)
    rows: Any = stages.select(call, candidates, best, deadline)
    if best_only:
        rows = best
    else:
        candidates = candidates.without_infeasible()
    X = call.domain.tensor(np.array(candidates.X[rows]))
    values = call.domain.tensor(np.array(candidates.values[rows]))
    if info.one_shot and not full_tree:
        X = info.one_shot.candidates(X)
    return X, values


def optimize_sequentially(
    call: Arguments, stages: Stages, acqfs: Sequence[Any], deadline: Deadline
) -> tuple[Tensor, Tensor]:
    """One point from each function, with the earlier points pending. Returns `q x d` and `q`."""
    points: list[Tensor] = []
    values: list[Tensor] = []
    set_pending = {}  # By the function's id, since one function may choose several points.
    with ExitStack() as stack:
        for i, acqf in enumerate(acqfs):
            if points:
                earlier = torch.cat(points, dim=-2)
                if call.post_processing_func is not None:
                    call = replace(call, earlier=as_array(earlier))
                if id(acqf) not in set_pending:
                    set_pending[id(acqf)] = stack.enter_context(pending_restored(acqf))
                with call.randomness.as_global_rng():
                    set_pending[id(acqf)](as_points(earlier, acqf))
            point, value = optimize_jointly(call, stages, acqf, deadline.share(len(acqfs) - i))
            points.append(point)
            values.append(value)
    return torch.cat(points, dim=-2), torch.stack(values)


def warn_of_repeats(X: Tensor, post_processing_func: Any) -> None:
    """Warns if post-processing has left equal points in the `q x d` batch `X`."""
    if post_processing_func is None or X.ndim != 2 or len(X) < 2:
        return
    distinct = len(np.unique(as_array(X), axis=0))
    if distinct < len(X):
        warn(
            f"After `post_processing_func` only {distinct} of the {len(X)} candidates differ, and "
            "no other point nearby is as useful. If you want no repeats, pass a smaller `q`, "
            "or list the allowed points for BoTorch's `optimize_acqf_discrete`.",
            OptimizationWarning,
        )
