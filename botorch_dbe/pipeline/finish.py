"""The third stage: post-processing, feasibility, and values from the caller's own function."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError, NothingFiniteError
from botorch_dbe.evaluators.chunks import Chunked
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.nearby import look_nearby
from botorch_dbe.pipeline.neighbours import climb_lattice
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.pipeline.settling import settle
from botorch_dbe.problem.linear import as_array
from botorch_dbe.runtime.quiet import muted

Choice = Callable[[np.ndarray, np.ndarray], int]  # From q-batches and their scores to the best row.


@dataclass(frozen=True)
class Candidates(Restarts):
    """Restarts' final points, which the candidates' dtype holds exactly, and their true values."""

    feasible: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        """The values, with -inf for what must never be the best."""
        return np.where(self.feasible & np.isfinite(self.values), self.values, -np.inf)

    def require_one(self) -> None:
        if not self.feasible.any():
            raise InfeasibleError(
                "Every restart ended at an infeasible point. Check that the constraints can be "
                "satisfied, also after `post_processing_func`, and relax them if not."
            )
        if self.scores.max() == -np.inf:
            raise NothingFiniteError(
                "`acq_function` is not finite at any candidate: every value is NaN or infinite, or "
                "raised a numerical error. Check the model, or pass other starts."
            )

    def mended(self) -> "Candidates":
        """With each infeasible row replaced by the best of its level, or else valued -inf."""
        X, scores, feasible = self.X.copy(), self.scores, self.feasible.copy()
        for i in np.flatnonzero(~self.feasible):
            rows = self.rows(self.levels[i])
            if scores[best := rows[scores[rows].argmax()]] > -np.inf:
                X[i], scores[i], feasible[i] = X[best], scores[best], True
        return Candidates(X, scores, self.levels, feasible)

    def better_of(self, other: "Candidates", best: Choice) -> "Candidates":
        """Row by row, if both have the same restarts; otherwise the one with the best row."""
        X, scores = np.concatenate([self.X, other.X]), np.concatenate([self.scores, other.scores])
        if self.levels != other.levels:
            return self if best(X, scores) < len(self.X) else other
        n = len(self.X)
        wins = np.array([best(X[i::n], scores[i::n]) == 1 for i in range(n)])
        return Candidates(
            np.where(wins[:, None, None], other.X, self.X),
            np.where(wins, other.values, self.values),
            self.levels,
            self.feasible | wins,
        )


def finish(
    call: Arguments, evaluation: Evaluation, ends: Restarts, deadline: Deadline
) -> Candidates:
    """If only the best is wanted, one restart stands for those that ended in the same place."""
    exact = call.post_processing_func is None and call.domain.dtype == torch.float64
    if call.best_only and exact and np.isfinite(ends.values).all():
        candidates = _judged(call, evaluation, distinct := _distinct(call, ends), deadline)
        if len(distinct.X) == len(ends.X) or candidates.scores.min() > -np.inf:
            return candidates
    return _judged(call, evaluation, ends, deadline)


def _distinct(call: Arguments, ends: Restarts) -> Restarts:
    width = call.domain.upper - call.domain.lower
    places = (ends.X / np.where((width > 0) & (width < np.inf), width, 1.0)).round(3) + 0.0
    order = np.argsort(-ends.values, kind="stable")[::-1].tolist()  # The best is entered last.
    return ends.take(sorted({(ends.levels[i], places[i].tobytes()): i for i in order}.values()))


def _judged(
    call: Arguments, evaluation: Evaluation, ends: Restarts, deadline: Deadline
) -> Candidates:
    X, feasible = settle(call, ends)
    if call.post_processing_func is not None:
        with muted():
            look_nearby(call, evaluation, ends, X, feasible, deadline)
            if call.domain.constrained:
                X = climb_lattice(call, evaluation, ends, X, feasible, deadline)
    values, unknown = ends.values.copy(), np.ones(len(X), bool)
    if evaluation.chosen is not None and evaluation.chosen.name == "autograd":
        seen = as_array(torch.from_numpy(ends.X).to(evaluation.dtype))
        unknown = np.isnan(values) | (seen != X).any((1, 2))
    if unknown.any():
        with muted() if call.quiet else nullcontext():
            values[unknown] = Chunked(evaluation.real, call.options.batch_limit).values(X[unknown])
    return Candidates(X, values, ends.levels, feasible)
