"""Starts for the alternating optimizer: feasible points whose discrete features are allowed.

The candidates come from `options['initialization_strategy']` and from points around the baseline.
Raw samples are added if too few of them are feasible.
"""

from contextlib import suppress

import numpy as np

from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError, NothingFiniteError
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import AlternatingOptions
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.search.alternating import MixedSpace
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.starts.raw_samples import RawSampler, require_samples_fit
from botorch_dbe.pipeline.starts.sampled import sampled_starts, select
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.grid import Grid
from botorch_dbe.space.projection import project

_ROUNDINGS = 16  # Tried for a relaxed optimum whose nearest point on the grid is infeasible.
_MAX_DRAWS = 4


def find_starts_on_grid(
    grid: Grid,
    settings: AlternatingOptions,
    call: Arguments,
    evaluation: Evaluation,
    deadline: Deadline,
) -> Points:
    """Chooses the starts among the candidates by their values. It aims for half of the time."""
    with muted():
        return _grid_starts(MixedSpace(grid, call, evaluation), settings, deadline.share(2))


def _grid_starts(space: MixedSpace, settings: AlternatingOptions, deadline: Deadline) -> Points:
    call, wanted = space.call, space.whole.num_new_starts
    sizes = [len(values) for values in space.grid.ordinal.values()]
    binary = all(size == 2 for size in sizes)
    strategy = settings.initialization_strategy
    if strategy is None:
        strategy = "equally_spaced" if binary and len(sizes) > 1 else "continuous_relaxation"
    if strategy == "equally_spaced" and not binary:
        raise ValueError(
            "`options['initialization_strategy']` is 'equally_spaced', which is for binary "
            "`discrete_dims` only. Pass 'continuous_relaxation' or 'random'."
        )
    if strategy == "continuous_relaxation":
        X = _relaxed_optima(space, settings, deadline.share(2))
    else:
        X = _raw_samples(space, 0, deadline)
        if strategy == "equally_spaced":
            X = _equally_spaced(space, X)
    count = settings.num_spray_points
    if count is None:
        count = 20 if binary else 0
    X = np.concatenate([X, _spray_points(space, count, settings.std_cont_perturbation)])
    X, scores = _topped_up(space, X, deadline)
    n = min(wanted, len(X))
    chosen, _ = select(scores, n, {}, False, call.randomness, space.evaluation.info.dtype)
    return Points.of(space.whole, X[chosen, None], scores[chosen])


def _relaxed_optima(
    space: MixedSpace, settings: AlternatingOptions, deadline: Deadline
) -> np.ndarray:
    """Optima with all features continuous, moved to the grid."""
    call = space.with_options(maxiter=settings.maxiter_init)
    grid = space.grid
    with suppress(NothingFiniteError, ValueError):  # The function may exist on the grid alone.
        starts = sampled_starts(call, space.evaluation, space.whole, deadline.share(2))
        optima = search(call, space.evaluation, starts, deadline).ends.X[:, 0]
        # Of restarts that have met, one takes the nearest values and the others those around it.
        X = grid.rounded(optima, space.rng)
        width = call.domain.upper - call.domain.lower
        first = np.unique((optima / width.clip(1e-300)).round(2), axis=0, return_index=True)[1]
        X[first] = grid.rounded(optima[first])
        X = space.balanced(X)
        outside = np.flatnonzero(~space.feasible(X))
        if len(outside):
            tries = grid.rounded(np.repeat(optima[outside], _ROUNDINGS, 0), space.rng)
            tries = space.balanced(tries)
            best = space.scores(tries, deadline).reshape(-1, _ROUNDINGS).argmax(1)
            X[outside] = tries[best + _ROUNDINGS * np.arange(len(outside))]
        return X
    return np.empty((0, call.domain.d))


def _raw_samples(space: MixedSpace, attempt: int, deadline: Deadline) -> np.ndarray:
    """`n x d` raw samples, rounded to the grid."""
    call = space.call
    assert call.raw_samples is not None
    require_samples_fit(call, call.raw_samples)
    sampler = RawSampler(space.evaluation.info, call)
    X = sampler.draw(space.whole, call.raw_samples, attempt, deadline)[:, 0]
    return space.grid.rounded(X, space.rng if attempt else None)


def _equally_spaced(space: MixedSpace, X: np.ndarray) -> np.ndarray:
    """With every number of binary features at their upper value about equally often."""
    ordinal = space.grid.ordinal
    ranks = space.rng.random((len(ordinal), len(X))).argsort(0)
    counts = space.rng.integers(max(len(ordinal), 1), size=len(X))
    for rank, (j, values) in zip(ranks, ordinal.items()):
        X[:, j] = values[(rank < counts).astype(int)]
    return X


def _spray_points(space: MixedSpace, count: int, std: float) -> np.ndarray:
    """For each point of the baseline, `count` others that are one move of each kind away."""
    domain, grid, rng = space.call.domain, space.grid, space.rng
    if not count or not len(baseline := space.evaluation.info.baseline):
        return np.empty((0, domain.d))
    require_memory("options['num_spray_points']", count * baseline.nbytes)
    X = np.repeat(baseline, count, 0)
    continuous = [j not in grid.values for j in range(domain.d)]
    X = X + std * rng.normal(size=X.shape) * continuous
    X = grid.rounded(X.clip(domain.lower, domain.upper))
    for kind in (Grid(grid.ordinal, {}), Grid({}, grid.categorical)):
        if kind.values:
            moved, exists = kind.neighbours(X, rng)
            at_random = (exists * (1 + rng.random(exists.shape))).argmax(1)
            X = moved[np.arange(len(X)), at_random]
    return np.where(np.isnan(space.whole.fixed), X, space.whole.fixed)


def _topped_up(
    space: MixedSpace, X: np.ndarray, deadline: Deadline
) -> tuple[np.ndarray, np.ndarray]:
    """The usable ones of `X` and their values, with raw samples if these are too few."""
    scores = space.scores(X, deadline, until_finite=True)
    wanted = space.whole.num_new_starts
    for attempt in range(1, 1 + _MAX_DRAWS):
        usable = np.count_nonzero(scores > -np.inf)
        if usable >= wanted or (usable and deadline.passed):
            break
        more = _raw_samples(space, attempt, deadline)
        if not usable and not space.feasible(more).any():
            more = _moved_inside(space, more[:wanted])
        values = space.scores(more, deadline, until_finite=True)
        best = np.argsort(-values, kind="stable")[: wanted - usable]
        X = np.concatenate([X, more[best]])
        scores = np.concatenate([scores, values[best]])
    if (scores > -np.inf).any():
        return X[scores > -np.inf], scores[scores > -np.inf]
    if space.feasible(X).any():
        raise NothingFiniteError(
            "`acq_function` is not finite at any start: every value is NaN or infinite, or raised "
            "a numerical error. Check the model and `bounds`."
        )
    raise InfeasibleError(
        "No point was found that has values of `discrete_dims` and `cat_dims` and satisfies the "
        "constraints. Relax them, or allow more values."
    )


def _moved_inside(space: MixedSpace, X: np.ndarray) -> np.ndarray:
    """Makes points feasible by moving their continuous features, where these can do it."""
    X = X.copy()
    for i, x in enumerate(X):
        level = space.level(x)
        inside = None if level is None else project(level.region(1), x[None])
        if inside is not None:
            X[i] = inside[0]
    return X
