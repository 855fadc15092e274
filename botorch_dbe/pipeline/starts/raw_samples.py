"""Draws the feasible raw samples among which the starts are chosen.

They are Sobol points in a box, hit-and-run samples under linear constraints, or those of the
caller's `generator`. Nonlinear constraints are met by rejection, and failing that by projection.
"""

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np
import torch
from botorch.exceptions.errors import UnsupportedError
from numpy.random import Generator
from scipy.linalg import solve_triangular
from torch.quasirandom import SobolEngine

from botorch_dbe.adapters.acquisition_info import AcquisitionInfo
from botorch_dbe.adapters.inspection import around_best
from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.errors import InfeasibleError
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.options import Options
from botorch_dbe.runtime.gpytorch_lock import lock_for
from botorch_dbe.space.fixed_features import FixedFeatures
from botorch_dbe.space.projection import project
from botorch_dbe.space.region import NEGLIGIBLE, Region

_CHAINS = 128
_MAX_DRAWS = 4  # Under nonlinear constraints, before infeasible samples are moved instead.
_MAX_MISSES = 32  # Samples moved in vain, before the constraints count as infeasible.


def require_samples_fit(call: Arguments, n: int, argument: str = "raw_samples") -> None:
    """Names the larger of n and q. The caller's `generator` is free to return fewer samples."""
    if call.ic_gen_kwargs.get("generator") is None:
        require_memory(argument if n >= call.q else "q", 8 * n * call.q * call.domain.d)


class RawSampler:
    """Draws samples of `call.q` points for any level. The observed points guide some."""

    def __init__(self, info: AcquisitionInfo, call: Arguments) -> None:
        self.info, self.bounds, self.q = info, call.bounds, call.q
        self.options, self.randomness = call.options, call.randomness
        self.generator = call.ic_gen_kwargs.get("generator")  # (n, q, seed) -> n x q x d

    def draw(self, level: FixedFeatures, n: int, attempt: int, deadline: Deadline) -> np.ndarray:
        """About `n x q x d` samples. With a seed, each `attempt` gives others."""
        if not level.domain.nonlinear:
            return self._spread(level, n, attempt, deadline)
        # Where the constraints are on single points, feasible points are far likelier than batches.
        q = self._drawn_together(level)
        found = self._satisfying(level, n * self.q // q, q, attempt, deadline)
        count = max(len(found) * q // self.q, level.num_new_starts)
        return np.resize(found, (count, self.q, level.domain.d))

    def _drawn_together(self, level: FixedFeatures) -> int:
        """1 if the points of a q-batch can be drawn independently, from one region; else q."""
        return self.q if level.domain.has_inter_point_constraints or len(level.fixed) > 1 else 1

    def _spread(self, level: FixedFeatures, n: int, attempt: int, deadline: Deadline) -> np.ndarray:
        """Samples that know nothing of nonlinear constraints."""
        seed = None if self.options.seed is None else self.options.seed + attempt
        if self.generator is not None:
            X = self._generated(level, n, seed)
        elif not level.region(self.q).bounded:
            raise NotImplementedError(
                "`bounds` and the linear constraints leave the region infinite, so no raw "
                "samples can be drawn. Pass finite `bounds`, or `batch_initial_conditions`."
            )
        elif level.domain.linear:
            q, rng = self._drawn_together(level), self.randomness.numpy()
            X = sample_polytope(level.region(q), n * self.q // q, self.options, rng, deadline)
            X = X.reshape(n, self.q, -1)
        else:
            region = level.region(self.q)
            X = region.from_unit(self._sobol(n, region.base.size, seed)[:, region.free])
        if self.options.given.get("sample_around_best"):
            X = np.concatenate([X, self._around_best(level, n)])
        return X

    def _sobol(self, n: int, dimension: int, seed: int | None) -> np.ndarray:
        if dimension > SobolEngine.MAXDIM:
            return self.randomness.numpy().random((n, dimension))
        return SobolEngine(dimension, True, seed).draw(n, dtype=torch.float64).numpy()

    def _generated(self, level: FixedFeatures, n: int, seed: int | None) -> np.ndarray:
        assert self.generator is not None
        with self.randomness.as_global_rng():
            X = as_array(self.generator(n, self.q, seed))
        if X.shape[1:] != (self.q, level.domain.d):
            raise ValueError(
                f"`generator` returned shape {X.shape}. Make it return `n x q x d` samples, here "
                f"{(n, self.q, level.domain.d)}."
            )
        return level.domain.check_starts(X, level.fixed, "The result of `generator`")

    def _around_best(self, level: FixedFeatures, n: int) -> np.ndarray:
        """Up to `n` perturbations of the best observed points, for `sample_around_best`."""
        if level.domain.equalities or self.generator is not None:
            raise UnsupportedError(
                "`options['sample_around_best']` does not combine with `equality_constraints` or a "
                "`generator`. Leave it out."
            )
        acqf = self.info.function
        with self.randomness.as_global_rng(), lock_for(acqf):
            points = around_best(acqf, n * self.q, self.bounds, self.options.given)
        if points is None:
            return np.empty((0, self.q, level.domain.d))
        region = level.region(self.q)
        X = region.points(as_array(points).reshape(n, -1)[:, region.free])
        return X[level.domain.satisfies_linear(X)]

    def _satisfying(
        self, level: FixedFeatures, n: int, q: int, attempt: int, deadline: Deadline
    ) -> np.ndarray:
        """Up to about `n` feasible q-batches: by rejection, and failing that by projection."""
        needed = level.num_new_starts * self.q // q
        worst = []  # For each sample, the least value among its constraints.
        samples: list[np.ndarray] = []
        for draw in range(_MAX_DRAWS):
            X = self._spread(level, n * q // self.q, _MAX_DRAWS * attempt + draw, deadline)
            X = X.reshape(-1, q, X.shape[-1])
            # Under a time limit we go in small parts, since the constraints may be slow.
            parts = math.ceil(len(X) / 32) if deadline.end < np.inf else 1
            for part in np.array_split(X, parts):
                if deadline.passed and samples:
                    break
                samples.append(part)
                worst.append(level.domain.nonlinear.values(part, batched=True).min(1))
            if deadline.passed or (np.concatenate(worst) >= 0).sum() >= max(n // 4, needed):
                break
        X, least = np.concatenate(samples), np.concatenate(worst)
        found = list(X[least >= 0])
        misses = 0
        for i in np.argsort(-least)[len(found) :]:
            if len(found) >= needed or misses >= _MAX_MISSES or (found and deadline.passed):
                break
            moved = project(level.region(q), X[i])
            if moved is None:
                misses += 1
            else:
                found.append(moved)
        if len(found) < needed:
            found += list(self._like_observed(level, X[:n]))
        if not found:
            raise InfeasibleError(
                "No point was found that satisfies `nonlinear_inequality_constraints`, among "
                f"{len(X)} samples and the observed points, or from the {misses} nearest misses: "
                "they appear infeasible. Relax them, or pass a feasible start in "
                "`batch_initial_conditions`."
            )
        return np.array(found)

    def _like_observed(self, level: FixedFeatures, samples: np.ndarray) -> np.ndarray:
        """Feasible observed points, and `samples` moved to the same faces of the box as they are.

        Under a limit on the number of ingredients, those faces are the feasible subsets.
        """
        domain = level.domain
        n, q, d = samples.shape
        known = self.info.observed_points
        if not len(known):
            return samples[:0]
        rng = self.randomness.numpy()
        size = max(n, len(known))
        known = np.stack([np.resize(rng.permutation(known), (size, d)) for _ in range(q)], 1)
        known = np.where(np.isnan(level.fixed), known.clip(domain.lower, domain.upper), level.fixed)
        on_face = (known == domain.lower) | (known == domain.upper)
        X = np.concatenate([known, np.where(on_face[:n], known[:n], samples)])
        X = np.unique(X, axis=0)
        return X[domain.feasibility(X, batched=True)[1]]


def sample_polytope(
    region: Region, n: int, options: Options, rng: Generator, deadline: Deadline
) -> np.ndarray:
    """`n x q x d` samples. The options `n_burnin` and `n_thinning` count each chain's steps."""
    assert region.interior is not None
    centre, basis = region.interior.centre, region.interior.basis
    k = basis.shape[1]
    if not k:  # The constraints leave one point.
        return region.from_unit(np.tile(centre, (n, 1)))
    rows = region.inequalities + region.unit_box
    rows = rows[np.linalg.norm(rows.matrix @ basis, axis=1) > NEGLIGIBLE]
    shift, axes = _centre_and_axes(rows.matrix @ basis, rows.slack(centre))
    centre, basis = centre + basis @ shift, basis @ axes

    n_burnin = min(max(30, 2 * k) * k, 10_000) if options.n_burnin is None else options.n_burnin
    walks = [n_burnin] + [options.n_thinning or max(32, 3 * k)] * math.ceil(n / _CHAINS)
    slack = np.repeat(rows.slack(centre)[:, None], min(n, _CHAINS), axis=1)
    _, *draws = _walk(rows.matrix @ basis, slack, walks, rng, deadline)
    return region.from_unit(centre + np.concatenate(draws)[:n] @ basis.T)


def _centre_and_axes(matrix: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The analytic centre, and axes in which the region is about as wide in every direction.

    Damped Newton steps maximize Σ log slack. The axes whiten its Hessian, RᵀR. In them a thin slab
    mixes as fast as a cube.
    """
    y = np.zeros(matrix.shape[1])
    for _ in range(200):
        # With A / slack = QR, the gradient is RᵀQᵀ1, and so the Newton step is R⁻¹Qᵀ1.
        orthogonal, r = np.linalg.qr(matrix / (slack + matrix @ y)[:, None])
        step = orthogonal.sum(0)
        length = float(np.linalg.norm(step))
        if length < 0.1:
            break
        y += solve_triangular(r, step) / (1.0 + length)
    return y, solve_triangular(r, np.eye(len(y)))


def _walk(
    matrix: np.ndarray, slack: np.ndarray, walks: list[int], rng: Generator, deadline: Deadline
) -> Iterator[np.ndarray]:
    """Chains in the polytope `slack + matrix @ y >= 0`, one for each column of `slack`, from y = 0.

    Each step redraws one coordinate of every chain, uniformly on its chord. `walks` are numbers of
    steps, and after each the `chains x k` positions are yielded. Past the deadline, one step for
    each coordinate must do.
    """
    columns = np.ascontiguousarray(matrix.T)[:, :, None]
    y = np.zeros((len(columns), slack.shape[1]))
    axes = cycle(range(len(y)))
    for steps in walks:
        for step in range(steps):
            if step >= len(y) and deadline.passed:
                break
            axis = next(axes)
            column = columns[axis]
            # slack + t column stays positive for t between -1 / max(rate) and -1 / min(rate).
            rate = column / np.maximum(slack, 1e-200, out=slack)
            uniform = rng.random(y.shape[1])
            t = (uniform - 1.0) / rate.max(0) - uniform / rate.min(0)
            y[axis] += t
            slack += column * t
        yield y.T.copy()
