"""Hill climbing on the lattice that `post_processing_func` rounds to.

Under a constraint, the rounded optimum is often not the best point of the lattice: rounding down
leaves part of a budget unspent. The function is a black box, so we find the lattice by moving one
feature at a time, by growing steps, until the rounded point changes.
"""

import math
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import (
    best_feasible,
    first_occurrences,
    make_feasible,
    post_process,
)
from botorch_dbe.pipeline.restarts import Candidates, Points
from botorch_dbe.pipeline.stages import LocalSearch
from botorch_dbe.space.fixed_features import FixedFeatures

_STEPS = 2.0 ** np.arange(-14, 1)  # In widths of the region.
_MAX_CLIMBS = 4  # From the distinct results with the highest values.
_MAX_MOVES = 64  # In one climb.
_MAX_NEIGHBOURS = 1024  # Of one point.
_MAX_SEARCHES = 32  # Neighbours of one point whose continuous features are optimized.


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
            X[i] = _climb(call, evaluation, search, ends.levels[i], X[i], deadline)
    return replace(points, X=X)


def _climb(
    call: Arguments,
    evaluation: Evaluation,
    search: LocalSearch | None,
    level: FixedFeatures,
    X: np.ndarray,
    deadline: Deadline,
) -> np.ndarray:
    """Moves the `q x d` batch `X` to its best feasible neighbour, while that is better."""
    rng = call.randomness.numpy()
    region = level.region(len(X))
    visited: set[bytes] = set()
    for _ in range(_MAX_MOVES):
        if deadline.passed:
            break
        rounded, steps = _lattice_steps(call, level, X)
        place = X.ravel()[region.free[rounded]].tobytes()
        if not rounded.any() or place in visited:
            break
        visited.add(place)
        neighbours = region.points(X.ravel()[region.free] + _moves(steps, rng))
        neighbours = np.concatenate([X[None], post_process(call, neighbours)])
        if not rounded.all() and search is not None:
            columns = region.free[rounded]
            searched = _optimize_continuous(
                call, evaluation, search, level, neighbours, columns, deadline
            )
            neighbours = np.concatenate([neighbours, searched])
        best = best_feasible(call, evaluation, neighbours, deadline)
        if best is None or np.array_equal(best, X):
            break
        X = best
    return X


def _lattice_steps(
    call: Arguments, level: FixedFeatures, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Probes `post_processing_func` around the `q x d` batch `X`, in each of n free variables.

    Returns:
        `n` flags for the k variables that it rounds, and the `k x 2 x n` moves to the next value
        below and above in each of those.
    """
    region = level.region(len(X))
    x = X.ravel()[region.free]
    n = len(x)
    rounded = np.zeros(n, bool)
    steps = []
    # The points of a one-shot function's fantasies come last, and are no part of the answer.
    for j in np.flatnonzero(region.free < call.q * X.shape[1]):
        tries = np.zeros((2, len(_STEPS), n))
        tries[..., j] = region.width[j] * np.outer([-1, 1], _STEPS)
        raw = region.points(x + tries.reshape(-1, n))
        shape = (2, len(_STEPS), -1)  # Direction, length of the step, feature.
        after = post_process(call, raw).reshape(shape)[..., region.free[j]]
        before = raw.reshape(shape)[..., region.free[j]]
        # A rounded feature has a plateau: two different values with the same result.
        rounded[j] = ((before[:, 0] != before[:, 1]) & (after[:, 0] == after[:, 1])).any()
        if rounded[j]:
            first_change = (after != x[j]).argmax(1)
            steps.append(tries[[0, 1], first_change])
    return rounded, np.array(steps)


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


def _optimize_continuous(
    call: Arguments,
    evaluation: Evaluation,
    search: LocalSearch,
    level: FixedFeatures,
    X: np.ndarray,
    columns: np.ndarray,
    deadline: Deadline,
) -> np.ndarray:
    """The first few q-batches, optimized in all but their rounded, flat `columns`."""
    first = first_occurrences(X.reshape(len(X), -1)[:, columns])
    held = np.isin(np.arange(X[0].size), columns).reshape(X[0].shape)
    starts = [
        Points.of(narrowed, batch[None])
        for batch in X[first[:_MAX_SEARCHES]]
        if (narrowed := level.narrowed(batch, held))
    ]
    if not starts:
        return X[:0]
    found = search(call, evaluation, Points.concatenate(starts), deadline)
    return make_feasible(call, found.ends).X
