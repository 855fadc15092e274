"""The search of `optimize_acqf_mixed_alternating`: discrete and continuous steps take turns.

A discrete step moves each restart to its best neighbour on the grid. A continuous step runs the
solver with the discrete features fixed. In both, all restarts are evaluated together.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.report import is_recording, wants_paths
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import make_feasible
from botorch_dbe.pipeline.options import AlternatingOptions, parse_options
from botorch_dbe.pipeline.restarts import Points, SearchResult
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.runtime.same_as_botorch import follows_botorch
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.grid import Grid
from botorch_dbe.space.projection import balanced

_PROJECTIONS = 6
_ITERATIONS, _BOTORCHS_ITERATIONS = 200, 8  # Of one continuous step.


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
        parsed = replace(parsed, rescales=self.call.options.rescales)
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

    def level(self, x: np.ndarray) -> FixedFeatures | None:
        """The level that fixes the discrete values of `x`, or None if constraints exclude them."""
        return self.whole.narrowed(x[None], self._discrete)


def alternating_search(
    grid: Grid,
    settings: AlternatingOptions,
    call: Arguments,
    evaluation: Evaluation,
    starts: Points,
    deadline: Deadline,
) -> SearchResult:
    """Alternates from each start until it stops improving. It optimizes single points: q = 1."""
    alternation = _Alternation(MixedSpace(grid, call, evaluation), settings, starts, deadline)
    with muted():
        return alternation.run()


def _continuous_options(call: Arguments, settings: AlternatingOptions) -> dict[str, Any]:
    """A solver that is stopped early forgets the curvature, so by default we let it converge."""
    if settings.maxiter_continuous is not None:
        return {"maxiter": settings.maxiter_continuous}
    if follows_botorch():
        return {"maxiter": _BOTORCHS_ITERATIONS}
    return {"maxiter": _ITERATIONS, "scaling": call.options.given.get("scaling", "lengthscale")}


class _Alternation:
    """The state of the search: the `b x d` current points, their `b` values, and their paths."""

    def __init__(
        self, space: MixedSpace, settings: AlternatingOptions, starts: Points, deadline: Deadline
    ) -> None:
        self._space, self._settings, self._deadline = space, settings, deadline
        self._call = space.with_options(
            tol=settings.tol, **_continuous_options(space.call, settings)
        )
        self._X = starts.X[:, 0].copy()
        self._values = starts.values.copy()
        self._added = starts.added
        space.evaluation.solver.observe(starts.values)
        self._evaluations = np.ones(len(self._X), int)
        self._batch_sizes: list[int] = []
        self._paths = [[(x.copy(), value)] for x, value in zip(self._X, self._values)]

    @property
    def _tolerance(self) -> float:
        """The least gain that counts. It is finer for a function that varies by less than 1."""
        variation = self._space.evaluation.solver.variation if self._call.options.rescales else 1.0
        return self._settings.tol * min(variation, 1.0)

    def run(self) -> SearchResult:
        space = self._space
        active = np.arange(len(self._X))
        for _ in range(self._settings.maxiter_alternating):
            if not len(active) or self._deadline.passed:
                break
            before = self._values[active]
            self._discrete_step(active)
            self._continuous_step(active)
            for i in active:
                self._paths[i].append((self._X[i].copy(), self._values[i]))
            gains = self._values[active] - before
            if not self._deadline.passed:
                active = active[(gains >= self._tolerance) & (gains > 0)]
        unfinished = StopReason.TIMEOUT if self._deadline.passed else StopReason.MAX_ITERATIONS
        reasons = [unfinished if i in active else StopReason.CONVERGED for i in range(len(self._X))]
        levels = [space.level(x) or space.whole for x in self._X]
        results = [self._result(*one) for one in enumerate(reasons)] if is_recording() else []
        ends = Points(self._X[:, None], self._values, levels, self._added)
        return SearchResult(ends, reasons, results, self._batch_sizes)

    def _accept(self, rows: np.ndarray, X: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Takes the points that are better. Returns the gains."""
        gains = values - self._values[rows]
        better = gains > 0
        self._X[rows[better]] = X[better]
        self._values[rows[better]] = values[better]
        return gains

    def _discrete_step(self, rows: np.ndarray) -> None:
        """Each point goes to its best neighbour, for as long as that is better."""
        for _ in range(self._settings.maxiter_discrete):
            moved, exists = self._space.grid.neighbours(self._X[rows], self._space.rng)
            if not exists.any() or self._deadline.passed:
                return
            scores = np.full(exists.shape, -np.inf)
            moved[exists] = self._space.balanced(moved[exists])
            added = self._added[rows].repeat(exists.sum(1))
            scores[exists] = self._space.scores(moved[exists], self._deadline, optional=added)
            self._evaluations[rows] += exists.sum(1)
            self._batch_sizes.append(len(rows))
            best = np.arange(len(rows)), scores.argmax(1)
            gains = self._accept(rows, moved[best], scores[best])
            rows = rows[gains > self._tolerance]

    def _continuous_step(self, rows: np.ndarray) -> None:
        """A search in the continuous features."""
        space = self._space
        levels = {i: space.level(self._X[i]) for i in rows.tolist()}
        free = {i: level for i, level in levels.items() if level and len(level.region(1).free)}
        if not free or self._settings.maxiter_continuous == 0 or self._deadline.passed:
            return
        rows = np.array(list(free))
        starts = Points(
            self._X[rows, None], self._values[rows], list(free.values()), self._added[rows]
        )
        found = search(self._call, space.evaluation, starts, self._deadline)
        X = make_feasible(self._call, found.ends).X[:, 0]
        self._accept(rows, X, space.scores(X, Deadline(), optional=starts.added))
        self._batch_sizes += found.batch_sizes
        for i, result in zip(rows, found.results):
            self._evaluations[i] += result.evaluations

    def _result(self, i: int, reason: StopReason) -> RestartResult:
        path, values = map(np.array, zip(*self._paths[i]))
        return RestartResult(
            x=self._X[i, None].copy(),
            value=float(self._values[i]),
            iterations=len(values) - 1,
            evaluations=int(self._evaluations[i]),
            stop_reason=reason,
            values=values,
            path=path[:, None] if wants_paths() else None,
        )
