"""Repairs the results that post-processing makes infeasible, or turns into repeated points.

The function is a black box, so we pass it points scattered around the solver's last one, and keep
the best that it maps to a feasible, new point.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import (
    best_feasible,
    first_occurrences,
    post_process,
    repeated_points,
)
from botorch_dbe.pipeline.restarts import Candidates, Points
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.projection import project
from botorch_dbe.space.region import build_region

_SPREADS = np.geomspace(1e-3, 0.5, 512)[:, None, None]  # In widths of the region, nearest first.
_MAX_REPAIRS = 4  # Of the results with the highest values. More are tried while none is feasible.
_MAX_PROJECTIONS = 8  # Scattered points whose other features make up for the processed ones.


def repair(
    call: Arguments, evaluation: Evaluation, ends: Points, points: Candidates, deadline: Deadline
) -> Candidates:
    """Improves the best of the `points` that `make_feasible` made of `ends`, where they need it."""
    X, feasible = points.X.copy(), points.feasible.copy()
    processed = post_process(call, ends.X)
    infeasible = ~call.domain.feasibility(processed)[0]
    needs_repair = infeasible | repeated_points(call, processed).any(1)
    seen: set[bytes] = set()
    for i in np.argsort(-ends.values, kind="stable"):
        if not needs_repair[i] or processed[i].tobytes() in seen:
            continue
        if feasible.any() and (len(seen) >= _MAX_REPAIRS or deadline.passed):
            break
        seen.add(processed[i].tobytes())
        known = X[i] if feasible[i] else None
        random_search = _RandomSearch(call, evaluation, ends.levels[i], deadline)
        found = random_search.around(ends.X[i], processed[i], known)
        if found is not None:
            X[i], feasible[i] = found, True
    return replace(points, X=X, feasible=feasible)


class _RandomSearch:
    """Searches near a solver's last point for one that is feasible and new after processing."""

    def __init__(
        self, call: Arguments, evaluation: Evaluation, level: FixedFeatures, deadline: Deadline
    ) -> None:
        self._call, self._evaluation, self._level = call, evaluation, level
        self._deadline = deadline
        self._rng = call.randomness.numpy()

    def around(self, end: np.ndarray, X: np.ndarray, known: np.ndarray | None) -> np.ndarray | None:
        """The best feasible q-batch found. `X` is `end` processed, and `known` one to beat."""
        domain = self._call.domain
        end = end.copy()
        # Where the constraints allow, we repair point by point: a whole batch is rarely lucky.
        parts = [slice(None)] if domain.has_inter_point_constraints else np.arange(len(X))[:, None]
        for part in parts:
            repeated = repeated_points(self._call, X[None])[0]
            has_repeat = np.pad(repeated, (0, len(X) - len(repeated)))[part].any()
            if has_repeat or not domain.feasibility(X[None, part])[0][0]:
                for _ in range(2):  # The second time, around the first one's best.
                    found = self._best(self._scattered(end, X, part), part)
                    if found is not None:
                        end[part] = found[part]
                        X = found
        batches = np.array([X] if known is None else [known, X])
        batches = batches[domain.feasibility(batches)[0]]
        return self._best(batches, slice(None))

    def _scattered(self, end: np.ndarray, X: np.ndarray, part: slice | np.ndarray) -> np.ndarray:
        """`X`, and copies of it whose `part` is a processed point near `end`."""
        region = self._level.region(len(X))
        moves = _SPREADS * self._rng.normal(size=(len(_SPREADS), 1, len(region.free)))
        # Each move changes a random subset of the features.
        moves *= self._rng.random(moves.shape) < self._rng.uniform(0.2, 1.5, _SPREADS.shape)
        raw = region.points(end.ravel()[region.free] + region.width * moves[:, 0])
        results = post_process(self._call, raw)
        if self._call.domain.constrained:
            results = np.concatenate([self._projected(raw, results), results])
        batches = np.repeat(X[None], len(results) + 1, 0)
        batches[1:, part] = results[:, part]
        return batches

    def _projected(self, raw: np.ndarray, results: np.ndarray) -> np.ndarray:
        """Results moved inside by the features that post-processing leaves alone."""
        domain = self._call.domain
        changed = (results != domain.tensor(raw).numpy(force=True)).any(0)
        held = changed | ~np.isnan(self._level.fixed)
        projected = []
        if not held.all():
            first = first_occurrences(results[:, held])
            for X in results[first[:_MAX_PROJECTIONS]]:
                with suppress(InfeasibleError):
                    region = build_region(domain, np.where(held, X, np.nan), len(X))
                    point = project(region, X)
                    if point is not None:
                        projected.append(point)
        return post_process(self._call, np.array(projected)) if projected else results[:0]

    def _best(self, X: np.ndarray, part: slice | np.ndarray) -> np.ndarray | None:
        return best_feasible(self._call, self._evaluation, X, self._deadline, part)
