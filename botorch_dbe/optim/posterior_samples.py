"""What `patch()` puts in the place of `optimize_posterior_samples`, behind `get_optimal_samples`.

BoTorch maximizes the sum over all paths and restarts as one problem. Here each restart of each path
has its own L-BFGS-B, and all of them are one active set.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_dbe.adapters.compat import unnormalize
from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.deadline import NEVER, Deadline
from botorch_dbe.engine.driver import BYTES_PER_RESTART
from botorch_dbe.errors import ShapeError
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import attempt
from botorch_dbe.evaluators.own_rows import (
    EvaluateRestarts,
    FusedPaths,
    PathObjective,
    PerRestartFunction,
)
from botorch_dbe.gp.backend import as_array, backend_for
from botorch_dbe.pipeline.arguments import Arguments, named_constraints, parse_arguments
from botorch_dbe.pipeline.batched_models import by_number, finish_numbered
from botorch_dbe.pipeline.default_stages import CONTINUOUS
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import parse_options
from botorch_dbe.pipeline.restarts import Points, SearchResult
from botorch_dbe.pipeline.search.continuous import search_with
from botorch_dbe.pipeline.starts.sampled import check_sizes
from botorch_dbe.pipeline.step import optimize_step
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.space.region import Region
from botorch_dbe.space.variables import Variables

_GTOL = 1e-5  # As in BoTorch's `gen_candidates_scipy`.
_PROBED_STARTS = 32
_PROBE_STEP = 0.01  # Of the box's width: long enough to see past a kink or a rough path's ripples.
_FLATTEST = 1e-6  # The least curvature that a feature is given, as a share of the largest.


def optimize_posterior_samples(
    paths: Callable[[Tensor], Tensor],
    bounds: Tensor,
    raw_samples: int = 1024,
    num_restarts: int = 20,
    sample_transform: Callable[[Tensor], Tensor] | None = None,
    return_transformed: bool = False,
) -> tuple[Tensor, Tensor]:
    """The maximum of each path. Arguments, results and random draws are those of BoTorch's.

    Returns:
        The `paths x d` maximizers, and the `paths x m` values there; `paths x 1` if transformed.
    """
    if isinstance(bounds, Tensor):
        bounds = bounds.detach().to(torch.promote_types(bounds.dtype, torch.get_default_dtype()))
    call = parse_arguments(
        acqf=paths,
        bounds=bounds,
        q=1,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        options=None,
        constraints=named_constraints(None, None, None),
        fixed_features={"fixed_features": None},
    )
    call, (level,) = replace(call, adds_starts=False), call.levels
    check_sizes(call, level)
    if not level.region(1).bounded:
        raise ValueError("`bounds` is not a finite box. Pass finite bounds.")
    count = math.prod(getattr(paths, "batch_shape", ()))
    require_memory("num_restarts", count * int(num_restarts) * BYTES_PER_RESTART)
    require_memory("raw_samples", bounds.is_cpu * count * int(raw_samples) * bounds.element_size())
    unit = SobolEngine(call.domain.d, scramble=True).draw(int(raw_samples))
    points = unnormalize(unit.to(bounds.device), bounds)
    objective = PathObjective(paths, sample_transform, int(num_restarts))
    function = PerRestartFunction(objective, points)  # `_starts` gives it the real starts.

    def choose(autograd: Autograd, *_: object) -> Autograd | FusedPaths:
        xp = backend_for(points.device)  # Every path has thousands of features at every raw sample.
        return attempt("fused", autograd, lambda: FusedPaths(objective, points, xp))

    starts = partial(_starts, objective, points)
    stages = replace(
        CONTINUOUS, choose=choose, starts=starts, search=_search, finish=finish_numbered
    )
    found = with_gradients(lambda: optimize_step(call, stages, call.read(function), NEVER))
    X = call.domain.tensor(found.X[..., :-1]).reshape_as(function.starts).squeeze(-2)
    best = _nan_last(torch.from_numpy(found.values)).view(X.shape[:-1]).argmax(-1).to(X.device)
    X = X.take_along_dim(best[..., None, None], -2)
    with gpytorch_lock():
        Y = paths(X.clone())
    values = objective.of_outputs(Y).reshape(X.shape[:-1]) if return_transformed else Y.squeeze(-2)
    return X.squeeze(-2), values


def _nan_last(values: Tensor) -> Tensor:
    """torch ranks NaN above every number."""
    return values.masked_fill(values.isnan(), -torch.inf)


def _starts(
    objective: PathObjective, points: Tensor, call: Arguments, evaluation: Evaluation, _: Deadline
) -> Points:
    """Each path's best few among the `n x d` points."""
    fast = evaluation.choose(as_array(points)[:, None])
    with torch.no_grad():
        values = (
            fast.raw_values if isinstance(fast, FusedPaths) else objective.on_every_path(points)
        )
    if values.shape[-1:] != (len(points),):
        raise ShapeError(
            f"`paths` gave shape {tuple(values.shape)} for {len(points)} points. Pass a "
            "`sample_transform` that makes one value of the outputs at a point."
        )
    starts = points[_nan_last(values).topk(objective.num_restarts).indices].unsqueeze(-2)
    evaluation.acqf.starts, domain = starts, call.domain
    X = as_array(starts).reshape(-1, 1, domain.d).clip(domain.lower, domain.upper)
    return Points.of(call.levels[0], X)


@np.errstate(all="ignore")
def _search(
    call: Arguments, evaluation: Evaluation, starts: Points, deadline: Deadline
) -> SearchResult:
    """The usual search, with the variables scaled by their curvature.

    L-BFGS-B's first step assumes a Hessian of 1, and it takes many more to learn how the features
    differ in lengthscale. With hundreds of restarts it pays to measure that once for all of them:
    on sample paths of a GP it saves a third to a half of the evaluations.
    """
    function, region = by_number(evaluation, starts), starts.levels[0].region(1)
    scale = _scale(function, starts.X, region)
    # The projected gradient is a gradient, which grows with the scale, or the distance to a bound,
    # which shrinks with it. The tolerance is no looser for either than it is without scaling.
    tolerance = {"gtol": _GTOL * np.minimum(scale, 1.0 / scale).min(initial=1.0)}
    solver = parse_options(tolerance, constrained=False).solver
    call = replace(call, options=replace(call.options, solver=solver))
    variables = Variables(region, region.origin, scale)
    found = search_with(function, call, evaluation, starts, deadline, variables)
    # A restart that ends on an upper bound must not miss it by the scaling's round-off.
    X, lower, upper = found.ends.X, call.domain.lower, call.domain.upper
    X[:] = np.where(upper - X <= 2 * np.spacing(abs(lower) + abs(upper)), upper, X)
    return found


def _scale(function: EvaluateRestarts, starts: np.ndarray, region: Region) -> np.ndarray:
    """For each free feature, the unit of length in which its typical second derivative is 1."""
    probed = np.unique(np.linspace(0, len(starts) - 1, _PROBED_STARTS).astype(int)).tolist()
    gradients = function(probed, starts[probed], True)[1]
    curvature = np.zeros(len(region.free))  # In the unit cube.
    for i, (j, lower, width) in enumerate(zip(region.free, region.lower, region.width)):
        moved = starts[probed]
        towards_centre = np.where(moved[..., j] < lower + width / 2, 1.0, -1.0)
        moved[..., j] += _PROBE_STEP * width * towards_centre
        changes = abs(function(probed, moved, True)[1] - gradients)[..., j]
        changes = changes[np.isfinite(changes)]
        if len(changes):
            curvature[i] = np.median(changes) * width / _PROBE_STEP
    if not curvature.any():
        return region.width
    return region.width / np.sqrt(np.maximum(curvature, _FLATTEST * curvature.max()))
