"""What the alternating optimizer's starts and search both need to know about `b x d` points."""

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import parse_options
from botorch_dbe.space.fixed_features import Level
from botorch_dbe.space.grid import Grid
from botorch_dbe.space.projection import balanced

_PROJECTIONS = 6


class MixedSpace:
    """Values, feasibility and levels of points with discrete and continuous features.

    Attributes:
        grid: The discrete features and their allowed values.
        call: The call's arguments.
        evaluation: The acquisition function and its evaluators.
        whole: The call's only level, in which just the caller's `fixed_features` are fixed.
        rng: The source of random neighbours and roundings.
    """

    def __init__(self, grid: Grid, call: Arguments, evaluation: Evaluation) -> None:
        self.grid, self.call, self.evaluation = grid, call, evaluation
        (self.whole,) = call.levels
        self.rng = call.randomness.numpy()
        self._discrete = np.isin(np.arange(call.domain.d), grid.columns)

    def with_options(self, **options: Any) -> Arguments:
        """The arguments for a continuous search with these options, without post-processing."""
        parsed = parse_options(self.call.options.given | options, self.call.domain.constrained)
        parsed = replace(parsed, any_units=self.call.options.any_units)
        return replace(self.call, options=parsed, post_processing_func=None)

    def scores(
        self,
        X: np.ndarray,
        deadline: Deadline,
        until_finite: bool = False,
        optional: np.ndarray | bool = False,
    ) -> np.ndarray:
        """Like `Evaluation.scores`, with -inf for infeasible points too."""
        scores = np.full(len(X), -np.inf)
        feasible = self.feasible(X)
        optional = np.broadcast_to(optional, len(X))[feasible]
        scores[feasible] = self.evaluation.scores(
            X[feasible, None], deadline, until_finite, optional
        )
        return scores

    def feasible(self, X: np.ndarray) -> np.ndarray:
        return self.call.domain.feasibility(X[:, None], True)[0] if len(X) else np.zeros(0, bool)

    def balanced(self, X: np.ndarray) -> np.ndarray:
        """With the continuous features moved to make up for a missed linear constraint.

        Otherwise no integer could ever rise under a budget that is used up.
        """
        if not self.call.domain.inequalities or not len(X):
            return X.copy()
        movable = np.isnan(self.whole.fixed)
        movable[:, list(self.grid.values)] = False
        return balanced(self.call.domain, X[:, None], movable, _PROJECTIONS)[:, 0]

    def level(self, x: np.ndarray) -> Level | None:
        """The level that fixes the discrete values of `x`, or None if constraints exclude them."""
        return self.whole.narrowed(x[None], self._discrete)
