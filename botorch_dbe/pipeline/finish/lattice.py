"""Hill climbing on the lattice that `post_processing_func` rounds to.

Under a constraint, the rounded optimum is often not the best point of the lattice: rounding down
leaves part of a budget unspent. The function is a black box, so we find the lattice by moving one
feature at a time, by growing steps, until the rounded point changes.
"""

import math
from contextlib import suppress
from itertools import combinations, product

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import best_feasible
from botorch_dbe.pipeline.finish.feasibility import make_feasible, processed
from botorch_dbe.pipeline.restarts import Restarts
from botorch_dbe.pipeline.stages import LocalSearch
from botorch_dbe.space.fixed_features import Level

_STEPS = 2.0 ** np.arange(-14, 1)  # In widths of the region.
_CLIMBS = 4  # Distinct results with the highest values that get one.
_MOST_MOVES = 64  # In one climb.
_MOST_NEIGHBOURS = 1024  # Of one point.
_MOST_SEARCHES = 32  # Neighbours of one point whose continuous features are optimized.


def climb_lattice(
    call: Arguments,
    evaluation: Evaluation,
    search: LocalSearch | None,
    ends: Restarts,
    X: np.ndarray,
    feasible: np.ndarray,
    deadline: Deadline,
) -> np.ndarray:
    """The post-processed `b x q x d` points `X`, of which the best have no better neighbour."""
    X, seen = X.copy(), set[bytes]()
    for i in np.argsort(-ends.values, kind="stable"):
        if len(seen) >= _CLIMBS:
            break
        if not feasible[i] or X[i].tobytes() in seen:
            continue
        seen.add(X[i].tobytes())
        region = ends.levels[i].region(X.shape[1])
        rounding = np.abs(X[i] - ends.X[i]).ravel()[region.free] / region.width
        if rounding.max(initial=0.0) > 1e-6:  # Otherwise it is still the solver's optimum.
            X[i] = _climb(call, evaluation, search, ends.levels[i], X[i], deadline)
    return X


def _climb(
    call: Arguments,
    evaluation: Evaluation,
    search: LocalSearch | None,
    level: Level,
    X: np.ndarray,
    deadline: Deadline,
) -> np.ndarray:
    rng, region, visited = call.randomness.numpy(), level.region(len(X)), set[bytes]()
    for _ in range(_MOST_MOVES):
        if deadline.passed:
            break
        rounded, steps = _lattice_steps(call, level, X)
        place = X.ravel()[region.free[rounded]].tobytes()
        if not rounded.any() or place in visited:
            break
        visited.add(place)
        neighbours = region.points(X.ravel()[region.free] + _moves(steps, rng))
        neighbours = np.concatenate([X[None], processed(call, neighbours)])
        if not rounded.all() and search is not None:
            columns = region.free[rounded]
            searched = _with_best_rest(
                call, evaluation, search, level, neighbours, columns, deadline
            )
            neighbours = np.concatenate([neighbours, searched])
        best = best_feasible(call, evaluation, neighbours, deadline)
        if best is None or np.array_equal(best, X):
            break
        X = best
    return X


def _lattice_steps(call: Arguments, level: Level, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the n free variables are rounded, and `k x 2 x n` steps down and up in k of them."""
    region = level.region(len(X))
    x, n = X.ravel()[region.free], len(region.free)
    rounded, steps = np.zeros(n, bool), []
    # The points of a one-shot function's fantasies come last, and are no part of the answer.
    for j in np.flatnonzero(region.free < call.q * X.shape[1]):
        tries = np.zeros((2, len(_STEPS), n))
        tries[..., j] = region.width[j] * np.outer([-1, 1], _STEPS)
        raw = region.points(x + tries.reshape(-1, n))
        before, after = (
            points.reshape(2, len(_STEPS), -1)[..., region.free[j]]
            for points in (raw, processed(call, raw))
        )
        # A rounded feature has a plateau: two different values with the same result.
        rounded[j] = ((before[:, 0] != before[:, 1]) & (after[:, 0] == after[:, 1])).any()
        if rounded[j]:
            first_change = (after != x[j]).argmax(1)
            steps.append(tries[[0, 1], first_change])
    return rounded, np.array(steps)


def _moves(steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sums of steps: in one feature, then in two, and so on. Where these are too many, a sample."""
    moves, k = list(steps.reshape(-1, steps.shape[-1])), len(steps)
    for size in range(2, k + 1):
        room = _MOST_NEIGHBOURS - len(moves)
        if math.comb(k, size) * 2**size > room:
            features = rng.random((max(room, 0), k)).argsort(1)[:, :size]
            moves += list(steps[features, rng.integers(2, size=features.shape)].sum(1))
            break
        directions = np.array(list(product((0, 1), repeat=size)))
        for chosen in combinations(range(k), size):
            moves += list(steps[list(chosen), directions].sum(1))
    return np.array(moves)


def _with_best_rest(
    call: Arguments,
    evaluation: Evaluation,
    search: LocalSearch,
    level: Level,
    X: np.ndarray,
    columns: np.ndarray,
    deadline: Deadline,
) -> np.ndarray:
    """The first few q-batches, optimized in all but their rounded, flat `columns`."""
    first = np.sort(np.unique(X.reshape(len(X), -1)[:, columns], axis=0, return_index=True)[1])
    starts = []
    for batch in X[first[:_MOST_SEARCHES]]:
        fixed = np.broadcast_to(level.fixed, batch.shape).flatten()
        fixed[columns] = batch.ravel()[columns]
        narrowed = Level(call.domain, fixed.reshape(batch.shape), None, 0)
        with suppress(InfeasibleError):
            narrowed.region(len(batch))
            starts.append(Restarts.of(narrowed, batch[None]))
    if not starts:
        return X[:0]
    return make_feasible(call, search(call, evaluation, Restarts.joined(starts), deadline).ends)[0]
