"""Builds a batch of candidates from steps: jointly, point by point, or by assignments of levels."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from botorch_dbe.adapters.acquisition_info import as_points
from botorch_dbe.adapters.pending import pending_restored
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError, warn
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.finish.choice import best_row
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.step import optimize_step
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.region import build_region

Assignment = tuple[int, ...]  # For each point, the index of its entry.

_MAX_ENUMERATED = 32  # Up to this many allowed assignments are all tried.
_MAX_CLIMBS = 8  # Assignments to climb from, while the nonlinear constraints refuse them.
_SWEEPS = 3  # Over all points, while the best assignment changes.
_MAX_REGIONS = 5000  # Built in one search for assignments.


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
    rows: Any = stages.select(call, candidates, best, deadline) if stages.select else slice(None)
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


def optimize_assignments(
    call: Arguments, stages: Stages, acqf: Any, deadline: Deadline
) -> tuple[Tensor, Tensor]:
    """Optimizes the entries and the free features. Returns `q x d` candidates and `1` value.

    It serves a mixed batch with constraints between its points, which cannot be chosen one by one.
    An assignment gives each of the q points an entry of `fixed_features_list`. If the constraints
    allow few assignments, we optimize the batch under all of them. Otherwise we climb: a move gives
    one point another entry, and changes the other points' entries where the constraints demand it.
    """
    assignments = _Assignments(call)
    incumbent = _Incumbent(call, stages, acqf)
    most = max(_MAX_ENUMERATED, call.q * len(call.levels))
    allowed = list(islice(assignments.at_random(), most + 1))
    if len(allowed) <= most:
        incumbent.optimize(allowed, deadline)
    else:
        for initial in allowed[:_MAX_CLIMBS]:
            if incumbent.best is None:
                incumbent.climb(assignments, initial, deadline)
    if incumbent.best is None:
        raise InfeasibleError(
            f"No batch of {call.q} entries of `fixed_features_list` was found that satisfies the "
            "constraints between points. Relax them, or add entries."
        )
    return call.domain.tensor(incumbent.X), call.domain.tensor(np.array([incumbent.value]))


class _Incumbent:
    """Keeps the `best` assignment so far, with its `q x d` batch `X` and that batch's `value`."""

    def __init__(self, call: Arguments, stages: Stages, acqf: Any) -> None:
        self._call, self._stages, self._info = call, stages, call.read(acqf)
        self._tried: set[Assignment] = set()
        self.best: Assignment | None = None
        self.X, self.value = np.empty(0), -np.inf

    def climb(self, assignments: "_Assignments", initial: Assignment, deadline: Deadline) -> None:
        """Coordinate ascent over assignments: each point in turn takes its best entry."""
        q = len(initial)
        for _ in range(_SWEEPS):
            before = self.best
            for point in range(q):
                if self.best is not None and deadline.passed:
                    return
                moves = assignments.moves(self.best or initial, point)
                self.optimize(moves, deadline.share(q - point))
            if self.best == before:
                return

    def optimize(self, assignments: Iterable[Assignment], deadline: Deadline) -> None:
        """Optimizes the batch under all untried `assignments` at once, and keeps the best."""
        call = self._call
        restarts = max(level.num_new_starts for level in self._call.levels)
        levels = {
            FixedFeatures(call.domain, _fixed_values(call, one), None, restarts): one
            for one in dict.fromkeys(assignments)
            if one not in self._tried
        }
        self._tried.update(levels.values())
        if not levels:
            return
        with suppress(InfeasibleError):
            found = optimize_step(
                replace(call, levels=list(levels)), self._stages, self._info, deadline
            )
            if found.feasible.any():
                found.require_one()
            row = int(found.scores.argmax())
            if found.scores[row] > self.value:
                self.best = levels[found.levels[row]]
                self.X, self.value = found.X[row], found.scores[row]


class _Assignments:
    """Finds assignments that the linear constraints allow."""

    def __init__(self, call: Arguments) -> None:
        self._call = call
        self._rng = call.randomness.numpy()
        # Infinity stands for a free feature, since NaN differs from itself.
        self._entries = np.nan_to_num([level.fixed[0] for level in call.levels], nan=np.inf)

    def at_random(self) -> Iterator[Assignment]:
        """All allowed assignments, in a random order."""
        orders = [self._rng.permutation(len(self._entries)).tolist() for _ in range(self._call.q)]
        return self._allowed(dict(enumerate(orders)))

    def moves(self, current: Assignment, point: int) -> Iterator[Assignment]:
        """For each entry that `point` could take, the allowed assignments nearest to `current`."""
        others = {i: self._nearest(self._entries[own]) for i, own in enumerate(current)}
        del others[point]
        domain = self._call.domain
        for entry, values in enumerate(self._entries):
            yield from islice(self._allowed({point: [entry]} | others), 1)
            if any(not single for _, single in domain.nonlinear.constraints):
                # Such a constraint cannot be read. It may be that the points must share a value.
                changed = values != self._entries[current[point]]
                alike = np.where(changed, values, self._entries[list(current)])
                yield tuple(self._nearest(one)[0] for one in alike)
                yield (entry,) * len(current)

    def _nearest(self, values: np.ndarray) -> list[int]:
        """All entries, by the number of features in which they differ from `values`."""
        differences = (self._entries != values).sum(1)
        return np.lexsort([self._rng.random(len(differences)), differences]).tolist()

    def _allowed(self, choices: dict[int, list[int]]) -> Iterator[Assignment]:
        """Depth first, with the points and each one's entries in the order of `choices`."""
        call = self._call
        points = list(choices)
        regions_built = count()

        def completed(chosen: list[int | None], depth: int) -> Iterator[Any]:
            if depth == len(points):
                yield tuple(chosen)
                return
            for entry in choices[points[depth]]:
                if next(regions_built) >= _MAX_REGIONS:
                    return
                extended = chosen.copy()
                extended[points[depth]] = entry
                try:
                    build_region(call.domain, _fixed_values(call, extended), call.q)
                except InfeasibleError:
                    continue
                yield from completed(extended, depth + 1)

        return completed([None] * call.q, 0)


def _fixed_values(call: Arguments, assignment: Sequence[int | None]) -> np.ndarray:
    """`q x d`, with NaN where a feature is free. A point that has no entry yet is all free."""
    free = np.full(call.domain.d, np.nan)
    return np.array([free if i is None else call.levels[i].fixed[0] for i in assignment])
