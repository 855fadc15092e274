"""The starts that we add to BoTorch's: near good observations, and on the faces of the box.

The peaks that uniform raw samples miss are mostly narrow ones in those places. The acquisition
function itself tells which observations are good, by its values beside them. So objectives, outcome
constraints, Pareto sets and pending points need no code here.
"""

import math

import numpy as np

from botorch_dbe.adapters.acquisition_info import promising_points
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.restarts import Points
from botorch_dbe.pipeline.starts.fantasies import fantasies_maximize, informed_starts
from botorch_dbe.pipeline.starts.proposals import Proposals
from botorch_dbe.runtime.warning_filters import muted
from botorch_dbe.space.grid import Grid

# Starts for each of the caller's restarts.
_NEAR, _ON_FACES = 0.3, 0.1
_SAMPLES = 0.25  # In each draw, for each of the caller's raw samples.
_CENTRES = 16  # The distinct best samples of the first draw, around which the second one lies.


def added_starts(
    call: Arguments,
    evaluation: Evaluation,
    starts: Points,
    deadline: Deadline,
    grid: Grid | None = None,
) -> Points:
    """Starts to join `starts`. Their number grows with the root of the number of levels."""
    assert call.raw_samples is not None
    proposals = Proposals(call, evaluation, starts, deadline, grid)
    growth = math.sqrt(len(proposals.levels))
    restarts = growth * max(level.num_new_starts for level in proposals.levels)
    samples, q = math.ceil(growth * call.raw_samples * _SAMPLES), starts.X.shape[1]
    with muted():
        if fantasies_maximize(evaluation):
            return informed_starts(proposals)
        near = near_observations(proposals, samples, starts)
        faces = proposals.valued(proposals.on_faces(samples, q), proposals.some_levels(samples))
        parts = [
            proposals.distinct(near, math.ceil(_NEAR * restarts / min(q, 2))),
            proposals.distinct(faces, math.ceil(_ON_FACES * restarts)),
        ]
        if q > 1:
            parts.append(_point_by_point(proposals, samples, [near, faces, starts]))
    return Points.concatenate(parts)


def near_observations(proposals: Proposals, samples: int, starts: Points) -> Points:
    """Perturbations of the best observations, and then of the best of those, the best first."""
    q, d = starts.X.shape[1:]
    observed = promising_points(proposals.evaluation.acqf, d, samples)[:, None].repeat(q, 1)
    if not len(observed):
        return starts.take([])
    beside = proposals.valued(proposals.nudged(observed), proposals.nearest_levels(observed))
    first = _around(proposals, beside, samples)
    second = _around(proposals, proposals.distinct(first, _CENTRES), samples)
    return Points.concatenate([beside, first, second]).best_first()


def _around(proposals: Proposals, centres: Points, n: int) -> Points:
    """`n` q-batches whose points are perturbations of the `centres`' points, mostly the first's."""
    if not len(centres.X):
        return centres
    q = centres.X.shape[1]
    ranks = ((len(centres.X) + 1) ** proposals.rng.random((n, q))).astype(int) - 1  # Log-uniform.
    levels = proposals.some_levels(n, [centres.levels[i] for i in ranks[:, 0].tolist()])
    return proposals.valued(proposals.perturbed(centres.X[ranks, np.arange(q)]), levels)


def _point_by_point(proposals: Proposals, samples: int, groups: list[Points]) -> Points:
    """One q-batch: the best so far, with each point in turn replaced by the best of many others."""
    known = Points.concatenate(groups).best_first()
    best = known.take([0])
    q, d = best.X.shape[1:]
    n = math.ceil(4 * samples / q)
    pool = np.concatenate([group.X[: math.ceil(n / 8)] for group in groups]).reshape(-1, d)
    for i in range(q):
        X = best.X.repeat(n, 0)
        X[:, i] = proposals.perturbed(proposals.rng.choice(pool, n))
        found = proposals.valued(X, proposals.indices(best.levels).repeat(n))
        best = Points.concatenate([best, found]).best_first().take([0])
    return best if best.added[0] else best.take([])
