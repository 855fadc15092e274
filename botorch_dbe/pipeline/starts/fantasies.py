"""Added starts for one-shot functions, in which each fantasy has the best point that we know.

A gradient leads a fantasy's point to the nearest maximum of its value function, which is often not
the highest. Given the candidates the fantasies are independent, so each can jump on its own.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters.functions.value_functions import FantasyValues
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.evaluators.lean.evaluator import Lean
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.starts.one_shot import best_pareto_sets, best_points, inner_options
from botorch_dbe.pipeline.starts.proposals import Proposals
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.runtime.warning_filters import muted

_SHARE = 0.2  # Starts for each of the caller's restarts.
_MIN_STARTS = 2
_POOL = 64  # Points for the fantasies to choose among, besides their own and the candidates.
_CHEAP = 16  # The number of lean posterior means that cost about as much as one raw sample.
_CHUNK = 1 << 17  # Lean posterior means in one evaluation.
_MIN_GAIN = 1e-12  # Of the value. To move a dominated point changes it by round-off alone.


def fantasies_maximize(evaluation: Evaluation) -> str | None:
    """A "point" or a "Pareto set", if we know the value function. Otherwise None."""
    return evaluation.info.one_shot.kind if evaluation.info.one_shot else None


def informed_starts(proposals: Proposals) -> Points:
    """Starts whose fantasies lie at the current model's maxima, and half of the candidates near."""
    call, evaluation = proposals.call, proposals.evaluation
    assert call.raw_samples is not None
    acqf, q, d = evaluation.acqf, call.q, call.domain.d
    n = math.ceil(call.raw_samples / 2 / math.sqrt(len(proposals.levels)))
    count, parts = _count(proposals), []
    for index in range(len(proposals.levels)):
        maxima = _maxima(proposals, index)
        X = np.empty((n if len(maxima) else 0, acqf.get_augmented_q_batch_size(q), d))
        if len(maxima):
            centres = proposals.rng.choice(maxima[:count].reshape(-1, d), (n, q))
            near = proposals.rng.random((n, q, 1)) < 0.5
            X[:, :q] = np.where(near, proposals.perturbed(centres), proposals.on_faces(n, q))
            X[:, q:] = np.tile(maxima[0], (acqf.num_fantasies, 1))
            if fantasies_maximize(evaluation) == "point":
                X = proposals.inside(X, np.full(n, index))
                X = _by_table(proposals, X, X[:, : q + 1], index)
        parts.append(proposals.valued(X, np.full(len(X), index)))
    return proposals.distinct(Points.concatenate(parts).best_first(), count, q)


def moved_starts(
    call: Arguments, evaluation: Evaluation, ends: Points, deadline: Deadline
) -> Points:
    """The best few `ends` of a search, after each fantasy has jumped to its best known point."""
    one_shot = evaluation.info.one_shot
    if one_shot is None:
        return ends.take([])
    proposals = Proposals(call, evaluation, ends, deadline)
    q = one_shot.candidates(call.domain.tensor(ends.X[:1])).shape[-2]
    ends, parts = ends.best_first(), []
    with muted():
        if one_shot.kind != "point":
            return _by_trial(proposals, ends.take([0]), q, one_shot.set_size)
        for index, level in enumerate(proposals.levels):
            X = ends.X[ends.rows(level)]
            X = _by_table(proposals, X, X, index)
            parts.append(proposals.valued(X, np.full(len(X), index)))
    return proposals.distinct(Points.concatenate(parts).best_first(), _count(proposals), q)


def _count(proposals: Proposals) -> int:
    restarts = max(level.num_new_starts for level in proposals.levels)
    return max(math.ceil(_SHARE * restarts), _MIN_STARTS)


def _maxima(proposals: Proposals, index: int) -> np.ndarray:
    """The distinct maxima of the current model that BoTorch's starts were made from, best first."""
    call, evaluation, level = proposals.call, proposals.evaluation, proposals.levels[index]
    if len(level.fixed) > 1:
        return np.empty((0, 1, call.domain.d))
    find = best_points if fantasies_maximize(evaluation) == "point" else best_pareto_sets
    maxima = find(call, evaluation, level, proposals.deadline)
    return proposals.distinct(maxima.best_first(), len(maxima.X)).X


class _BestOfPool(FantasyValues):
    """The fantasies' values at each point of a pool, which follows the q candidates in X."""

    def __init__(self, acqf: Any, q: int) -> None:
        super().__init__(acqf)
        self.q = q

    def table(self, X: Tensor) -> Tensor:
        """`b x (q + k) x d` points -> `k x num_fantasies x b` values."""
        observed, pool = self.observed(X[:, : self.q]), X[:, self.q :]
        return self.values(observed, pool.transpose(0, 1)[:, None, :, None])

    def forward(self, X: Tensor) -> Tensor:
        return self.table(X).amax(0).mean(0)


def _by_table(proposals: Proposals, X: np.ndarray, own: np.ndarray, index: int) -> np.ndarray:
    """As many rows of a knowledge gradient's `X` as we can afford, with the fantasies moved.

    Each goes to the best of its row's `own` points and of a pool for the level at `index`.
    """
    call, acqf, q = proposals.call, proposals.evaluation.acqf, proposals.call.q
    assert call.raw_samples is not None
    inner = Evaluation(call.read(_BestOfPool(acqf, q)), replace(call, options=inner_options(call)))
    with suppress(Exception):  # A subclass or a model may not fit the table, which only proposes.
        chosen = inner.choose(X[:2, : q + 1])
        cheap = isinstance(chosen, Lean) and not chosen.unserved and acqf.objective is None
        saving = _CHEAP if cheap else 1
        shared = _pool(proposals, index, min(_POOL, saving * own.shape[1]))
        k = own.shape[1] + len(shared)
        X = X[: math.ceil(call.raw_samples * saving / k)].copy()
        step = max(_CHUNK * saving // _CHEAP // (k * acqf.num_fantasies), 1)
        for first in range(0, len(X), step):
            if proposals.deadline.passed:
                break
            part = X[first : first + step]
            b = len(part)
            pool = np.concatenate([own[first : first + b], shared[None].repeat(b, 0)], 1)
            points = torch.from_numpy(np.concatenate([part[:, :q], pool], 1))
            with lock_for(acqf), torch.no_grad():
                table = chosen.function.table(points.to(inner.autograd.device, inner.info.dtype))
            best = np.nan_to_num(as_array(table), nan=-np.inf).argmax(0).T  # b x num_fantasies
            part[:, q:] = np.take_along_axis(pool, best[..., None], 1)
    return X


def _pool(proposals: Proposals, index: int, size: int) -> np.ndarray:
    """`k x d` feasible points: the current maxima, and up to `size` around them and anywhere."""
    maxima = _maxima(proposals, index)[: max(size, 4)]
    domain = proposals.call.domain
    if domain.has_inter_point_constraints or not len(maxima):
        return maxima[:, 0]
    around = proposals.perturbed(proposals.rng.choice(maxima, size // 2))
    pool = np.concatenate([maxima, around, proposals.on_faces(size // 2, 1)])
    pool = proposals.inside(pool, np.full(len(pool), index))
    return pool[domain.feasibility(pool, batched=True).strictly, 0]


def _by_trial(proposals: Proposals, row: Points, q: int, size: int) -> Points:
    """One `row` of any one-shot function, with the jumps that raise the function's own value.

    A fantasy's `size` points are replaced by another's, or one of them by one near the candidates.
    """
    d, n = proposals.call.domain.d, proposals.call.raw_samples
    assert n is not None
    rng, level = proposals.rng, np.full(n, proposals.indices(row.levels)[0])
    sets = row.X[0, q:].reshape(-1, size, d)
    if not len(sets):
        return row.take([])
    changed = np.arange(n) % len(sets)
    trials = sets[changed]
    points = rng.choice(np.concatenate([row.X[0, :q].repeat(len(sets), 0), row.X[0]]), n)
    trials[np.arange(n), rng.integers(size, size=n)] = proposals.perturbed(points)
    swapped = rng.random(n) < 0.25
    trials[swapped] = rng.choice(sets, swapped.sum())
    X = row.X.repeat(n, 0)
    X[np.arange(n)[:, None], q + size * changed[:, None] + np.arange(size)] = trials
    X = proposals.inside(X, level)
    values = proposals.values(X)
    # The best single jump, and the best jumps of all fantasies at once.
    together, to_beat = row.X[0].copy(), row.values[0] + _MIN_GAIN * abs(row.values[0])
    for i in np.argsort(values, kind="stable"):
        if values[i] > to_beat:
            own = slice(q + size * changed[i], q + size * (changed[i] + 1))
            together[own] = X[i, own]
    jumps = proposals.valued(np.array([X[values.argmax()], together]), level[:1].repeat(2))
    return jumps.where(jumps.values > to_beat)
