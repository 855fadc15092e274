"""Turns the search's last points into candidates, with values from the caller's own function."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import make_feasible
from botorch_dbe.pipeline.finish.repair import climb_lattice, repair
from botorch_dbe.pipeline.randomness import Randomness
from botorch_dbe.pipeline.restarts import Candidates, Points
from botorch_dbe.pipeline.stages import LocalSearch
from botorch_dbe.runtime.warning_filters import muted

_LEADERS = 3
_SAME_VALUE = 1e-6


def finish(
    call: Arguments,
    evaluation: Evaluation,
    ends: Points,
    deadline: Deadline,
    search: LocalSearch | None = None,
    quiet: bool = True,
) -> Candidates:
    """Post-processes the `ends` of a search, makes them feasible, and evaluates them.

    If only the best is wanted, one restart stands for those that ended in the same place. A
    one-shot function's restarts never end alike, and each value costs a model evaluation for every
    fantasy. So only its best few restarts are checked.

    Args:
        search: Optimizes the continuous features anew, after post-processing has rounded others.
        quiet: Whether the function's warnings are dropped in its last evaluation too.
    """

    def to_candidates(ends: Points) -> Candidates:
        points = _processed(call, evaluation, ends, deadline, search)
        X, values = points.X, ends.values.copy()
        unknown = np.ones(len(X), bool)
        # A search by autograd has the true values already, unless a point has changed since.
        if type(evaluation.chosen) is Autograd:
            seen = as_array(torch.from_numpy(ends.X).to(evaluation.info.dtype))
            unknown = np.isnan(values) | (seen != X).any((1, 2))
        if unknown.any():
            with muted() if quiet else nullcontext():
                values[unknown] = evaluation.true_values(X[unknown], points.added[unknown])
        return replace(points, values=values)

    ends = _without_idle_added(call, evaluation, ends, deadline)
    exact = call.post_processing_func is None and call.domain.dtype == torch.float64
    if call.best_only and exact and np.isfinite(ends.values).all():
        distinct = _leaders(ends) if evaluation.info.one_shot else _distinct(call, ends)
        candidates = to_candidates(distinct)
        if len(distinct.X) == len(ends.X) or candidates.scores.min() > -np.inf:
            return candidates
    return to_candidates(ends)


def _without_idle_added(
    call: Arguments, evaluation: Evaluation, ends: Points, deadline: Deadline
) -> Points:
    """BoTorch's restarts, and then the best few added ones that can still win.

    So the candidate is BoTorch's, unless an added restart has found a higher maximum.
    """
    if not ends.added.any():
        return ends
    same = _SAME_VALUE * min(evaluation.solver.variation, 1.0)
    usual = ends.where(~ends.added)
    reached = usual.values
    # Post-processing and constraints can change the order. Without them only the best can win.
    may_reorder = call.post_processing_func is not None or call.domain.constrained
    kept: list[int] = []
    for i in np.argsort(-ends.values, kind="stable").tolist():
        gaps = ends.values[i] - reached
        can_win = not ((abs(gaps) if may_reorder else gaps) <= same).any()
        if can_win and np.isfinite(ends.values[i]) and len(kept) < _LEADERS:
            kept.append(i)
            reached = np.append(reached, ends.values[i])
    if deadline.passed:  # The worst restarts make room, so that no more points are evaluated.
        usual = usual.best_first().first(max(len(usual.X) - len(kept), 1))
    return Points.concatenate([usual, ends.take(kept)])


def _distinct(call: Arguments, ends: Points) -> Points:
    """The best of each group of restarts that agree to a thousandth of the bounds' width."""
    width = call.domain.upper - call.domain.lower
    width = np.where((width > 0) & (width < np.inf), width, 1.0)
    places = (ends.X / width).round(3) + 0.0  # The sum turns -0.0 into 0.0.
    worst_first = np.argsort(-ends.values, kind="stable")[::-1].tolist()
    best_at = {(ends.levels[i], ends.added[i], places[i].tobytes()): i for i in worst_first}
    return ends.take(sorted(best_at.values()))


def _leaders(ends: Points) -> Points:
    """The best few restarts, and the best of each level."""
    best_first = np.argsort(-ends.values, kind="stable").tolist()
    best_at = {(ends.levels[i], ends.added[i]): i for i in reversed(best_first)}
    return ends.take(sorted({*best_first[:_LEADERS], *best_at.values()}))


def _processed(
    call: Arguments,
    evaluation: Evaluation,
    ends: Points,
    deadline: Deadline,
    search: LocalSearch | None,
) -> Candidates:
    """Added restarts come last and are treated apart, so that the others end as without them."""
    if call.post_processing_func is None:
        return make_feasible(call, ends)
    parts = []
    for group in (ends.where(~ends.added), ends.where(ends.added)):
        if not len(group.X):
            continue
        if group.added[0]:
            call = replace(call, randomness=Randomness(call.randomness.derived_seed()))
        points = make_feasible(call, group)
        with muted():
            points = repair(call, evaluation, group, points, deadline)
            if call.domain.constrained:
                points = climb_lattice(call, evaluation, search, group, points, deadline)
        parts.append(points)
    return Candidates.concatenate(parts)
