"""What `patch()` puts in the place of `optimize_posterior_samples`, behind `get_optimal_samples`.

BoTorch maximizes the sum over all paths and restarts as one problem. Here each restart of each path
has its own L-BFGS-B, and all of them are one active set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_dbe.adapters.known import unnormalize
from botorch_dbe.adapters.recognition import describe_failure
from botorch_dbe.argument_checks import whole_number
from botorch_dbe.engine.box_search import maximize
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import SearchWarning, ShapeError, Unsupported, warn
from botorch_dbe.evaluators.check import relative_tolerance
from botorch_dbe.evaluators.sample_paths import AutogradPaths, FusedPaths, PathObjective
from botorch_dbe.gp.backend import as_array, runs_compiled
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.grad_mode import with_gradients


@dataclass(frozen=True)
class _Search:
    """Where the restarts ended.

    Attributes:
        X: `paths x restarts x d`, their last points.
        values: `paths x restarts`, by the caller's own code.
        found: The same values by the evaluator, as a vector.
        report: The evaluator, the rounds and the restarts.
    """

    X: Tensor
    values: Tensor
    found: np.ndarray
    report: Report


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
    objective = PathObjective(paths, sample_transform)
    raw_samples = whole_number(raw_samples, "raw_samples", 1)
    num_restarts = whole_number(num_restarts, "num_restarts", 1)
    if num_restarts > raw_samples:
        raise RuntimeError(
            f"`num_restarts` is {num_restarts}, but `raw_samples` is {raw_samples}. Pass at least "
            "as many raw samples as restarts."
        )
    points = _sobol_points(bounds, raw_samples)
    search = with_gradients(lambda: _checked_search(objective, points, num_restarts, bounds))
    publish(search.report)
    best = _nan_last(search.values).argmax(-1, keepdim=True)
    X = search.X.take_along_dim(best[..., None], -2)
    if return_transformed:
        return X.squeeze(-2), search.values.gather(-1, best)
    with gpytorch_lock():
        return X.squeeze(-2), paths(X).squeeze(-2)


def _nan_last(values: Tensor) -> Tensor:
    """torch ranks NaN above every number."""
    return values.masked_fill(values.isnan(), -torch.inf)


def _sobol_points(bounds: Tensor, n: int) -> Tensor:
    """The `n x d` raw samples, which all paths share."""
    if not isinstance(bounds, Tensor) or bounds.ndim != 2 or len(bounds) != 2:
        raise ShapeError("`bounds` is not a `2 x d` tensor. Pass the lower and the upper bounds.")
    lower, upper = as_array(bounds)
    if not (np.isfinite(upper - lower) & (lower <= upper)).all():
        raise ValueError("`bounds` is not a finite box. Pass finite bounds, the lower ones first.")
    unit = SobolEngine(bounds.shape[1], scramble=True).draw(n)
    return unnormalize(unit.to(bounds.device), bounds.detach())


def _checked_search(
    objective: PathObjective, points: Tensor, num_restarts: int, bounds: Tensor
) -> _Search:
    """The search in closed form if the paths have one that proves right, and else by autograd."""
    try:
        search = _search(FusedPaths(objective, points), points, num_restarts, bounds)
        reason = _mismatch(objective, search)
        if reason is None:
            return search
        warn(f"At the maximum of a path {reason}. Optimizing again with autograd.", SearchWarning)
    except Unsupported as refusal:
        reason = str(refusal)
    except Exception as error:  # If the fault is the caller's, their own code raises it again.
        reason = describe_failure("fused", error)
    return _search(AutogradPaths(objective, reason), points, num_restarts, bounds)


@np.errstate(all="ignore")
def _search(
    evaluator: AutogradPaths | FusedPaths, points: Tensor, num_restarts: int, bounds: Tensor
) -> _Search:
    """Maximizes each path from its best few among the `n x d` points."""
    began = perf_counter()
    with torch.no_grad():
        values = evaluator.on_every_path(points.clone())
    if values.shape[-1:] != (len(points),):
        raise ShapeError(
            f"`paths` gave shape {tuple(values.shape)} for {len(points)} points. Pass a "
            "`sample_transform` that makes one value of the outputs at a point."
        )
    starts = points[_nan_last(values).topk(num_restarts).indices]
    started = perf_counter()
    first = as_array(starts).reshape(-1, starts.shape[-1])
    results, batch_sizes = maximize(evaluator.for_restarts(starts), first, *as_array(bounds))
    ended = perf_counter()
    ends = torch.from_numpy(np.stack([result.x for result in results]))
    X = ends.to(starts.dtype).to(starts.device).view(starts.shape)
    with torch.no_grad():
        values = evaluator.objective(X.clone()).reshape(X.shape[:-1])
    timings = {"starts": started - began, "search": ended - started}
    report = Report(
        evaluator=evaluator.name,
        fallback_reason=evaluator.reason,
        compiled=runs_compiled(evaluator.name, starts.device),
        batch_sizes=batch_sizes,
        timings=timings | {"check": perf_counter() - ended},
        restarts=results,
    )
    return _Search(X, values, np.array([result.value for result in results]), report)


def _mismatch(objective: PathObjective, search: _Search) -> str | None:
    """How the closed form differs from the paths at the last points, by more than round-off."""
    true, found = as_array(search.values).ravel(), search.found
    finite = np.isfinite(true)
    if not finite.any():
        return None
    rtol = relative_tolerance(search.values.dtype)
    allowed = rtol * (abs(true) + np.median(abs(true[finite])))
    error = abs(found - true)
    if (finite & ~(error <= allowed)).any():
        points = as_array(search.X).reshape(len(true), -1)
        evaluate = FusedPaths(objective, search.X, round_off=1.0).for_restarts(search.X)
        moved, _ = evaluate(range(len(true)), points)
        allowed = np.fmax(allowed, allowed + 10 * abs(moved - found))
    wrong = np.flatnonzero(finite & ~(error <= allowed))
    if not len(wrong):
        return None
    i = wrong[0]
    return f"the fused evaluator gave {found[i]:.9g} where the path itself gives {true[i]:.9g}"
