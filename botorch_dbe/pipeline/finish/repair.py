"""Mends the results that post-processing has spoilt. That function is a black box.

If a result is infeasible or repeats a point, we pass the function points scattered around the
solver's last one, and keep the best that it maps to a feasible, new point.

Under a constraint, the rounded optimum is often not the best point of the lattice: rounding down
leaves part of a budget unspent. So we climb on the lattice, which we find by moving one feature at
a time, by growing steps, until the rounded point changes.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import (
    best_row,
    first_occurrences,
    make_feasible,
    post_process,
    repeated_points,
)
from botorch_dbe.pipeline.restarts import Candidates, Points
from botorch_dbe.pipeline.stages import LocalSearch
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.projection import project
from botorch_dbe.space.region import build_region

_ALL_POINTS = slice(None)
_STEPS = 2.0 ** np.arange(-14, 1)  # In widths of the region.
_MAX_CLIMBS = 4  # From the distinct results with the highest values.
_MAX_MOVES = 64  # In one climb.
_MAX_NEIGHBOURS = 1024  # Of one point.
_MAX_SEARCHES = 32  # Neighbours of one point whose continuous features are optimized.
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
        nearby = _Neighbourhood(call, evaluation, ends.levels[i], deadline)
        found = nearby.around(ends.X[i], processed[i], known)
        if found is not None:
            X[i], feasible[i] = found, True
    return replace(points, X=X, feasible=feasible)


class _Neighbourhood:
    """Searches among the processed points near one restart's end: at random, or on the lattice."""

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
        return self._best(batches)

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

    def _best(self, X: np.ndarray, part: slice | np.ndarray = _ALL_POINTS) -> np.ndarray | None:
        """The best q-batch in `X` whose points `part` are feasible; of equals, the first."""
        if len(X):
            X = X[first_occurrences(X)]
            X = X[self._call.domain.feasibility(X[:, part], True)[0]]
        if not len(X):
            return None
        scores = self._evaluation.scores(X, self._deadline, until_finite=True, optional=True)
        return X[best_row(self._call, self._evaluation.info, X, scores)]

    def climbed(self, X: np.ndarray, search: LocalSearch | None) -> np.ndarray:
        """Moves the `q x d` batch `X` to its best feasible neighbour, while that is better."""
        region = self._level.region(len(X))
        visited: set[bytes] = set()
        for _ in range(_MAX_MOVES):
            if self._deadline.passed:
                break
            rounded, steps = self._lattice_steps(X)
            place = X.ravel()[region.free[rounded]].tobytes()
            if not rounded.any() or place in visited:
                break
            visited.add(place)
            neighbours = region.points(X.ravel()[region.free] + _moves(steps, self._rng))
            neighbours = np.concatenate([X[None], post_process(self._call, neighbours)])
            if not rounded.all() and search is not None:
                searched = self._searched(search, neighbours, region.free[rounded])
                neighbours = np.concatenate([neighbours, searched])
            best = self._best(neighbours)
            if best is None or np.array_equal(best, X):
                break
            X = best
        return X

    def _lattice_steps(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Probes `post_processing_func` around the `q x d` batch `X`, in all n free variables.

        Returns:
            `n` flags for the k variables that it rounds, and the `k x 2 x n` moves to the next
            value below and above in each of those.
        """
        region = self._level.region(len(X))
        x = X.ravel()[region.free]
        n = len(x)
        rounded = np.zeros(n, bool)
        steps = []
        # A one-shot function's fantasies come last, and are no part of the answer.
        for j in np.flatnonzero(region.free < self._call.q * X.shape[1]):
            tries = np.zeros((2, len(_STEPS), n))
            tries[..., j] = region.width[j] * np.outer([-1, 1], _STEPS)
            raw = region.points(x + tries.reshape(-1, n))
            shape = (2, len(_STEPS), -1)  # Direction, length of the step, feature.
            after = post_process(self._call, raw).reshape(shape)[..., region.free[j]]
            before = raw.reshape(shape)[..., region.free[j]]
            # A rounded feature has a plateau: two different values with the same result.
            rounded[j] = ((before[:, 0] != before[:, 1]) & (after[:, 0] == after[:, 1])).any()
            if rounded[j]:
                first_change = (after != x[j]).argmax(1)
                steps.append(tries[[0, 1], first_change])
        return rounded, np.array(steps)

    def _searched(self, search: LocalSearch, X: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The first few q-batches, optimized in all but their rounded, flat `columns`."""
        first = first_occurrences(X.reshape(len(X), -1)[:, columns])
        held = np.isin(np.arange(X[0].size), columns).reshape(X[0].shape)
        starts = [
            Points.of(narrowed, batch[None])
            for batch in X[first[:_MAX_SEARCHES]]
            if (narrowed := self._level.narrowed(batch, held))
        ]
        if not starts:
            return X[:0]
        found = search(self._call, self._evaluation, Points.concatenate(starts), self._deadline)
        return make_feasible(self._call, found.ends).X


def climb_lattice(
    call: Arguments,
    evaluation: Evaluation,
    search: LocalSearch | None,
    ends: Points,
    points: Candidates,
    deadline: Deadline,
) -> Candidates:
    """Moves the best of the post-processed `points` until they have no better neighbour."""
    X, feasible = points.X.copy(), points.feasible
    seen: set[bytes] = set()
    for i in np.argsort(-ends.values, kind="stable"):
        if len(seen) >= _MAX_CLIMBS:
            break
        if not feasible[i] or X[i].tobytes() in seen:
            continue
        seen.add(X[i].tobytes())
        region = ends.levels[i].region(X.shape[1])
        rounding = np.abs(X[i] - ends.X[i]).ravel()[region.free] / region.width
        if rounding.max(initial=0.0) > 1e-6:  # Otherwise it is still the solver's optimum.
            X[i] = _Neighbourhood(call, evaluation, ends.levels[i], deadline).climbed(X[i], search)
    return replace(points, X=X)


def _moves(steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sums of steps: in one feature, then in two, and so on. Where these are too many, a sample."""
    k = len(steps)
    moves = list(steps.reshape(-1, steps.shape[-1]))
    for size in range(2, k + 1):
        room = _MAX_NEIGHBOURS - len(moves)
        if math.comb(k, size) * 2**size > room:
            features = rng.random((max(room, 0), k)).argsort(1)[:, :size]
            moves += list(steps[features, rng.integers(2, size=features.shape)].sum(1))
            break
        directions = np.array(list(product((0, 1), repeat=size)))
        for chosen in combinations(range(k), size):
            moves += list(steps[list(chosen), directions].sum(1))
    return np.array(moves)
