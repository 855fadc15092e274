"""One step's view of a mixed space: values, feasibility and levels of `b x d` points."""

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import parse_options
from botorch_dbe.space.fixed_features import Level
from botorch_dbe.space.grid import Grid

_PROJECTIONS = 6


class MixedSpace:
    def __init__(self, grid: Grid, call: Arguments, evaluation: Evaluation) -> None:
        self.grid, self.call, self.evaluation = grid, call, evaluation
        (self.whole,), self.rng = call.levels, call.randomness.numpy()
        self._levels: dict[bytes, Level | None] = {}

    def with_options(self, **options: Any) -> Arguments:
        """For a continuous search, whose points stay as they are."""
        parsed = parse_options(self.call.options.given | options, self.call.domain.constrained)
        return replace(self.call, options=parsed, post_processing_func=None)

    def scores(self, X: np.ndarray, deadline: Deadline, need_one: bool = False) -> np.ndarray:
        """The values, with -inf for infeasible points and for what is not finite."""
        scores, rows = np.full(len(X), -np.inf), np.flatnonzero(self.feasible(X))
        if len(rows):
            evaluator, limit = (
                self.evaluation.evaluator(X[rows, None]),
                self.call.options.init_batch_limit,
            )
            values, _ = Chunked(evaluator, limit, deadline)(X[rows, None], False, need_one)
            scores[rows] = np.where(np.isfinite(values), values, -np.inf)
        return scores

    def feasible(self, X: np.ndarray) -> np.ndarray:
        return self.call.domain.feasibility(X[:, None], True)[0] if len(X) else np.zeros(0, bool)

    def balanced(self, X: np.ndarray) -> np.ndarray:
        """With the continuous features moved to make up for a missed linear constraint.

        Otherwise no integer could ever rise under a budget that is used up. Each step projects on
        the constraint that a point misses most, within the bounds. Some points stay infeasible.
        """
        domain, X = self.call.domain, X.copy()
        if not domain.inequalities:
            return X
        inequalities, equalities = domain.rows(1)
        rows, weights = inequalities + equalities + -equalities, (domain.upper - domain.lower) ** 2
        weights = np.where(np.isfinite(weights), weights, 1.0) * np.isnan(self.whole.fixed)
        weights[:, list(self.grid.values)] = 0.0
        for _ in range(_PROJECTIONS):
            if not len(out := np.flatnonzero(~domain.satisfies_linear(X[:, None]))):
                break
            slack = rows.slack(X[out])
            normals = rows.matrix[slack.argmin(1)]
            room = np.where(normals > 0, X[out] < domain.upper, X[out] > domain.lower)
            step = normals * weights * room
            rate = (normals * step).sum(1)
            length = -slack.min(1) / np.where(rate > 0, rate, np.inf)
            moved = (X[out] + length[:, None] * step).clip(domain.lower, domain.upper)
            X[out] = np.where(step == 0, X[out], moved)
        return X

    def level(self, x: np.ndarray) -> Level | None:
        """That of a point's discrete values; None if the linear constraints exclude them."""
        fixed, columns = self.whole.fixed.copy(), list(self.grid.values)
        fixed[0, columns] = x[columns]
        if (key := fixed.tobytes()) not in self._levels:
            level = Level(self.call.domain, fixed, None, 0)
            try:
                level.region(1)
                self._levels[key] = level
            except InfeasibleError:
                self._levels[key] = None
        return self._levels[key]
