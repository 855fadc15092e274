"""Maximizes many similar functions over one box, with the variables scaled by their curvature.

L-BFGS-B's first step assumes a Hessian of 1, and it takes many more to learn how the features
differ in lengthscale. With hundreds of restarts it pays to measure that once for all of them: on
sample paths of a GP it saves a third to a half of the evaluations.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botorch_dbe.engine.deadline import NEVER
from botorch_dbe.engine.driver import Evaluate, run
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.resume import AnyUnits
from botorch_dbe.engine.settings import LBFGSB, parse_solver
from botorch_dbe.runtime.same_as_botorch import follows_botorch

_MAX_ITERATIONS, _GTOL = 2000, 1e-5  # As in BoTorch's `gen_candidates_scipy`.
_PROBED_STARTS = 32
_PROBE_STEP = 0.01  # Of the box's width: long enough to see past a kink or a rough path's ripples.
_FLATTEST = 1e-6  # The least curvature that a feature is given, as a share of the largest.


def maximize(
    function: Evaluate, starts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[list[RestartResult], list[int]]:
    """L-BFGS-B from each of the `b x d` starts. The first call of `function` has all of them.

    Returns:
        The results, with `1 x d` points in the caller's units, and the batch size of each round.
    """
    starts = starts.clip(lower, upper)
    scale = _scale(function, starts, lower, upper)
    box = np.zeros_like(lower), (upper - lower) / scale

    def to_points(z: np.ndarray) -> np.ndarray:
        return np.where(z < box[1], np.minimum(lower + scale * z, upper), upper)

    def negated(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = function(active, to_points(z))
        return -values, -scale * gradients

    def restored(result: RestartResult, x: np.ndarray) -> RestartResult:
        values = None if result.values is None else -result.values
        path = None if result.path is None else to_points(result.path)[:, None]
        return replace(result, x=x[None], value=-result.value, values=values, path=path)

    # The projected gradient is a gradient, which grows with the scale, or the distance to a bound,
    # which shrinks with it. The tolerance is no looser for either than it is without scaling.
    gtol = _GTOL * np.minimum(scale, 1.0 / scale).min()
    settings = parse_solver(LBFGSB, {"maxiter": _MAX_ITERATIONS, "gtol": gtol}, constrained=False)
    problems = [Problem(z, *box) for z in (starts - lower) / scale]
    solve = run if follows_botorch() else AnyUnits().run
    results, batch_sizes = solve(negated, problems, settings, NEVER)
    ends = to_points(np.stack([result.x for result in results]))
    return list(map(restored, results, ends)), batch_sizes


def _scale(
    function: Evaluate, starts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """For each feature, the unit of length in which its typical second derivative is 1."""
    width = np.where(upper > lower, upper - lower, 1.0)
    probed = np.unique(np.linspace(0, len(starts) - 1, _PROBED_STARTS).astype(int))
    gradients = function(range(len(starts)), starts)[1][probed]
    curvature = np.zeros(len(width))  # In the unit cube.
    for j in np.flatnonzero(upper > lower):
        moved = starts[probed]
        towards_centre = np.where(moved[:, j] < lower[j] + width[j] / 2, 1.0, -1.0)
        moved[:, j] += _PROBE_STEP * width[j] * towards_centre
        changes = abs(function(probed.tolist(), moved)[1][:, j] - gradients[:, j])
        changes = changes[np.isfinite(changes)]
        if len(changes):
            curvature[j] = np.median(changes) * width[j] / _PROBE_STEP
    if not curvature.any():
        return width
    return width / np.sqrt(np.maximum(curvature, _FLATTEST * curvature.max()))
