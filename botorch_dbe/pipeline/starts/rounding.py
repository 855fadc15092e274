"""Searches among the points that `post_processing_func` can give.

Ax passes a category as one-hot columns, and rounds the answer. The maximum is then often a point
that cannot exist, such as (0.45, 1, 0), and its rounding is far below the best real one. The
function is a black box, so a few probes show what it rounds and which columns are one category.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import first_occurrences, post_process
from botorch_dbe.pipeline.restarts import Points, SearchResult
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.starts.added import near_observations
from botorch_dbe.pipeline.starts.proposals import Proposals
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.grid import Grid

_PROBES = 4
_MOVED = 1e-6  # Of a feature's range. A round trip through a transform moves it by less.
_LEADERS = 3  # The best ends, which are searched again or moved to other categories.
_MAX_MOVES = 16
_MIN_GAIN = 1e-3  # As a share of the value.


def search_rounded(
    call: Arguments,
    evaluation: Evaluation,
    ends: Points,
    deadline: Deadline,
    grid: Grid | None = None,
) -> list[SearchResult]:
    """Further searches, with the rounded features held. `grid` has any that are discrete anyway."""
    if call.post_processing_func is None or not np.isfinite(ends.values).any():
        return []
    ends = ends.where(np.isfinite(ends.values)).best_first()
    # The whole space of an alternating search, or else the levels that have had starts.
    space = Points.of(call.levels[0], ends.X) if grid else ends
    proposals = Proposals(call, evaluation, space, deadline, grid)
    with muted():
        rounding = None
        with suppress(Exception):  # The function need not take a point that only we chose.
            rounding = _probe(proposals, ends.take([0]))
        if rounding is None or not rounding[0].any():
            return []
        rounded, groups = rounding
        found: list[SearchResult] = []
        if groups and evaluation.info.one_shot is None:
            grid = replace(grid or Grid({}, {}), one_hot=groups)
            proposals = Proposals(call, evaluation, space, deadline, grid)
            found = _search_categories(proposals, grid, space)
            rounded[np.concatenate(groups)] = False
            ends = Points.concatenate([ends.take([]), *(one.ends for one in found)]).best_first()
        if rounded.any() and len(ends.X) and not deadline.passed:
            leaders = ends.take(
                first_occurrences(post_process(call, ends.X)[..., rounded])[:_LEADERS].tolist()
            )
            processed = replace(leaders, X=post_process(call, leaders.X))
            starts = _narrowed(processed, rounded)
            found += [search(call, evaluation, starts, deadline)] if len(starts.X) else []
    return found


def _probe(proposals: Proposals, end: Points) -> tuple[np.ndarray, list[np.ndarray]]:
    """`d` flags for the free features that post-processing moves, and the one-hot groups."""
    q, call, domain = end.X.shape[1], proposals.call, proposals.call.domain
    free = np.isnan(end.levels[0].fixed).all(0)
    X = np.where(free, proposals.uniform(_PROBES, q), end.X)
    before = np.concatenate([X, end.X])
    after = post_process(call, before)
    width = np.ptp(X, (0, 1))
    rounded = (abs(after - before) > _MOVED * width).any((0, 1)) & free
    binary = rounded & np.isin(after, (0.0, 1.0)).all((0, 1))
    columns = np.flatnonzero(binary & (domain.lower[0] <= 0.0) & (domain.upper[0] >= 1.0))
    # Of small values, one in each group becomes 1. To raise another of that group puts it out.
    X = X[:1].repeat(len(columns) + 1, 0)
    X[..., columns] = np.linspace(0.1, 0.4, len(columns))
    X[np.arange(len(columns)), :, columns] = 1.0
    *raised, base = post_process(call, X)[:, 0, columns]
    put_out = np.reshape(raised, (len(columns), len(columns))) < base
    groups = [np.append(columns[put_out[:, j]], columns[j]) for j in np.flatnonzero(base)]
    return rounded, [np.sort(group) for group in groups if len(group) > 1]


def _search_categories(proposals: Proposals, grid: Grid, ends: Points) -> list[SearchResult]:
    """Searches the most promising combinations together, and then moves one category at a time.

    Each search has about the caller's number of restarts, however many combinations there are.
    """
    call, evaluation = proposals.call, proposals.evaluation
    assert call.raw_samples is not None
    q, d = ends.X.shape[1:]
    restarts = max(level.num_new_starts for level in proposals.levels)
    samples, held = math.ceil(call.raw_samples / 4), np.isin(np.arange(d), grid.columns)

    def best_of_each(pool: Points) -> Points:
        keys = np.c_[proposals.indices(pool.levels), pool.X[..., held].reshape(len(pool.X), -1)]
        return pool.take(first_occurrences(keys).tolist())

    pool = Points.concatenate(
        [
            proposals.valued(ends.X, proposals.indices(ends.levels)),
            near_observations(proposals, samples, ends),
            proposals.valued(proposals.on_faces(samples, q), proposals.some_levels(samples)),
        ]
    ).best_first()
    if not len(pool.X):
        return []
    starts = Points.concatenate(
        [best_of_each(pool).first(restarts), proposals.distinct(pool, restarts // 2)]
    )
    found: list[SearchResult] = []
    best = -np.inf
    for _ in range(_MAX_MOVES):
        starts = _narrowed(starts.take(first_occurrences(starts.X).tolist()), held)
        if not len(starts.X) or proposals.deadline.passed:
            break
        found.append(search(call, evaluation, starts, proposals.deadline))
        leader = found[-1].ends.best_first().first(1)
        if not leader.values[0] - _MIN_GAIN * abs(leader.values[0]) > best:
            break
        best, X = leader.values[0], _neighbours(grid, leader.X[0], proposals.rng)
        level = proposals.nearest_levels(leader.X).repeat(len(X))
        starts = proposals.valued(X, level).first(math.ceil(restarts / 4))
    return found


def _neighbours(grid: Grid, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The q-batches that differ from the `q x d` batch `X` in one discrete value of one point."""
    moved, exists = grid.neighbours(X, rng)
    batches = X[None].repeat(exists.sum(), 0)
    batches[np.arange(len(batches)), exists.nonzero()[0]] = moved[exists]
    return batches


def _narrowed(starts: Points, held: np.ndarray) -> Points:
    """As added restarts whose `held` features are fixed, as far as the constraints allow."""
    levels = [level.narrowed(X, held) for level, X in zip(starts.levels, starts.X)]
    rows = [i for i, level in enumerate(levels) if level is not None]
    return Points(
        starts.X[rows],
        np.full(len(rows), np.nan),
        [level for level in levels if level is not None],
        np.ones(len(rows), bool),
    )
