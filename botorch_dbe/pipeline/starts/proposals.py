"""Proposes points for the added starts, moves them into the space, and finds their values."""

import math

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.grid import Grid
from botorch_dbe.space.projection import balanced

_SCALES = 0.003, 0.5  # Of a perturbation, as shares of a feature's range.
_APART = 0.2  # Starts nearer to each other than this, in the unit cube, count as in one basin.
_PROJECTIONS = 24
_TIMED_PART = 32  # Under a time limit, so many q-batches meet the constraints at a time.


class Proposals:
    """Draws points from a generator of its own, for any of the levels that have starts.

    Attributes:
        call: The call's arguments.
        evaluation: The acquisition function and its evaluators.
        levels: Those levels.
        rng: The generator. The call's own random numbers fix it, and are not advanced.
        deadline: Proposals that it leaves no time for are dropped.
    """

    def __init__(
        self,
        call: Arguments,
        evaluation: Evaluation,
        starts: Points,
        deadline: Deadline,
        grid: Grid | None = None,
    ) -> None:
        self.call, self.evaluation, self._grid = call, evaluation, grid or Grid({}, {})
        self.levels = list(dict.fromkeys(starts.levels))
        self.rng = np.random.default_rng(call.randomness.derived_seed())
        self.deadline = deadline
        q, d = starts.X.shape[1:]
        rows = max(len(level.fixed) for level in self.levels)
        self._fixed = np.array([np.broadcast_to(one.fixed, (rows, d)) for one in self.levels])
        # The range of each feature: its bounds, or less where linear constraints narrow it.
        domain, region = call.domain, self.levels[0].region(q)
        finite = np.isfinite(domain.upper - domain.lower)[0]
        self._origin = np.where(finite, domain.lower[0], 0.0)
        self._width = np.where(finite, domain.upper[0] - self._origin, 1.0)
        self._origin[region.free % d], self._width[region.free % d] = region.origin, region.width

    def uniform(self, *shape: int) -> np.ndarray:
        """`shape x d` points."""
        return self._origin + self._width * self.rng.random((*shape, len(self._width)))

    def on_faces(self, *shape: int) -> np.ndarray:
        """Uniform points, each with a random share of its features moved to the nearer bound."""
        u = self.rng.random((*shape, len(self._width)))
        moved = self.rng.random(u.shape) < self.rng.uniform(-0.2, 1.0, (*shape, 1))
        for group in self._grid.one_hot:  # Ties would favour its first level.
            moved[..., group] = False
        return self._origin + self._width * np.where(moved, u.round(), u)

    def nudged(self, X: np.ndarray) -> np.ndarray:
        """Points just beside `X`. At an observed point itself the covariance may be singular."""
        return X + 3 * _SCALES[0] * self._width * self._noise(X.shape) / math.sqrt(X.shape[-1])

    def perturbed(self, X: np.ndarray) -> np.ndarray:
        """Points around `X`, at a log-uniform scale.

        Half of them move in every feature. The others move in a few, and some of these jump to
        anywhere in their range.
        """
        kind, size, count = self.rng.random((3, *X.shape[:-1], 1))
        d = X.shape[-1]
        scale = _SCALES[0] * (_SCALES[1] / _SCALES[0]) ** size
        scale = np.where(kind < 0.2, 1.0, scale)
        order = self.rng.random(X.shape, np.float32)
        share = np.where(kind < 0.5, d ** (count / 2 - 1), 1.0)  # From 1 to √d features.
        moves = order <= np.maximum(share, order.min(-1, keepdims=True))
        return X + moves * scale * self._width * self._noise(X.shape)

    def _noise(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.rng.uniform(-1.0, 1.0, shape)

    def nearest_levels(self, X: np.ndarray) -> np.ndarray:
        """For each q-batch, the index of the level whose fixed values it differs from least."""
        if len(self.levels) == 1:
            return np.zeros(len(X), int)
        distances = np.zeros((len(X), len(self.levels)))
        for j in np.flatnonzero(~np.isnan(self._fixed).all((0, 1))):
            gaps = np.nan_to_num(abs(X[:, None, :, j] - self._fixed[..., j]))
            distances += gaps.sum(-1) / (self._width[j] or 1.0)
        return distances.argmin(1)

    def some_levels(self, n: int, usual: list[FixedFeatures] | None = None) -> np.ndarray:
        """Indices of `n` levels at random. If there are `usual` ones, half are those."""
        if len(self.levels) == 1:
            return np.zeros(n, int)
        drawn = self.rng.integers(len(self.levels), size=n)
        return drawn if usual is None else np.where(np.arange(n) % 2, drawn, self.indices(usual))

    def indices(self, levels: list[FixedFeatures]) -> np.ndarray:
        index = {level: i for i, level in enumerate(self.levels)}
        return np.array([index[level] for level in levels], int)

    def inside(self, X: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """`b x q x d` points moved into the bounds, their levels, the grid and the polytope."""
        domain, fixed = self.call.domain, self._fixed[levels]
        X = self._grid.rounded(X.clip(domain.lower, domain.upper))
        movable = np.isnan(fixed)
        X = np.where(movable, X, fixed)
        if not domain.linear or not len(X):
            return X
        movable[..., self._grid.columns] = False
        if domain.has_inter_point_constraints:
            return balanced(domain, X, movable, _PROJECTIONS)
        points, movable = (one.reshape(-1, 1, domain.d) for one in np.broadcast_arrays(X, movable))
        return balanced(domain, points, movable, _PROJECTIONS).reshape(X.shape)

    def valued(self, X: np.ndarray, levels: np.ndarray) -> Points:
        """The q-batches that are feasible once `inside` and have a finite value, the best first."""
        X = self.inside(X, levels)
        values = self.values(X)
        best_first = np.argsort(-values, kind="stable")[: np.count_nonzero(values > -np.inf)]
        own_levels = [self.levels[i] for i in levels[best_first].tolist()]
        return Points(X[best_first], values[best_first], own_levels, np.ones(len(own_levels), bool))

    def values(self, X: np.ndarray) -> np.ndarray:
        """The values of `b x q x d` points, with -inf for what is infeasible or not finite."""
        values = np.full(len(X), -np.inf)
        feasible = self._feasible(X)
        values[feasible] = self.evaluation.scores(X[feasible], self.deadline, optional=True)
        return values

    def _feasible(self, X: np.ndarray) -> np.ndarray:
        domain, feasible = self.call.domain, np.zeros(len(X), bool)
        size = _TIMED_PART if domain.nonlinear and self.deadline.end < np.inf else len(X) + 1
        for first in range(0, len(X), size):
            if not self.deadline.passed:
                part = slice(first, first + size)
                feasible[part] = domain.feasibility(X[part], batched=True).strictly
        return feasible

    def distinct(self, ranked: Points, count: int, points: int | None = None) -> Points:
        """The best `count` of `ranked` that lie apart from each other in their first `points`."""
        if not len(ranked.X):
            return ranked
        u = ranked.X[:, :points] / np.where(self._width > 0, self._width, 1.0)
        least = _APART**2 * u.shape[1]
        u = u.reshape(len(u), -1)
        squares = (u * u).sum(1)
        left = np.ones(len(u), bool)
        chosen: list[int] = []
        while len(chosen) < count and left.any():
            chosen.append(i := int(left.argmax()))
            left &= squares - 2 * u @ u[i] + squares[i] > least
            left[i] = False
        return ranked.take(chosen)
