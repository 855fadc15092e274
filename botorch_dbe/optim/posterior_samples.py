"""What `patch()` puts in the place of `optimize_posterior_samples`, behind `get_optimal_samples`.

BoTorch maximizes the sum over all paths and restarts as one problem. Here each restart of each path
has its own L-BFGS-B, and all of them are one active set.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
import torch
from botorch.utils.transforms import unnormalize
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_dbe.engine.driver import run
from botorch_dbe.engine.report import Report, is_recording, publish
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.settings import LBFGSB, parse_solver, whole_number
from botorch_dbe.errors import SearchWarning, ShapeError, warn
from botorch_dbe.evaluators.sample_paths import AutogradPaths, FusedPaths, PathObjective
from botorch_dbe.gp.backend import as_array, runs_compiled
from botorch_dbe.gp.recognition import Unsupported, describe_failure
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.grad_mode import with_gradients

_MAX_ITERATIONS = 2000  # As in `gen_candidates_scipy`.


@dataclass(frozen=True)
class _Search:
    """Where the restarts ended.

    Attributes:
        X: `paths x restarts x d`, their last points.
        values: `paths x restarts`, by the caller's own code.
        found: The same values by the evaluator, as a vector.
        report: The evaluator, the rounds and, if anyone records them, the restarts.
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
    began = perf_counter()
    starts = _best_raw_samples(objective, bounds, raw_samples, num_restarts)
    started = perf_counter()
    search = with_gradients(lambda: _checked_search(objective, starts.clone(), bounds))
    timings = {"starts": started - began, "search": perf_counter() - started}
    publish(replace(search.report, timings=timings))
    best = _nan_last(search.values).argmax(-1, keepdim=True)
    X = search.X.take_along_dim(best[..., None], -2)
    if return_transformed:
        return X.squeeze(-2), search.values.gather(-1, best)
    with gpytorch_lock():
        return X.squeeze(-2), paths(X).squeeze(-2)


def _nan_last(values: Tensor) -> Tensor:
    """torch ranks NaN above every number."""
    return values.masked_fill(values.isnan(), -torch.inf)


def _best_raw_samples(
    objective: PathObjective, bounds: Tensor, raw_samples: int, num_restarts: int
) -> Tensor:
    """`paths x restarts x d`: for each path, the best points of one Sobol sequence."""
    if not isinstance(bounds, Tensor) or bounds.ndim != 2 or len(bounds) != 2:
        raise ShapeError("`bounds` is not a `2 x d` tensor. Pass the lower and the upper bounds.")
    lower, upper = as_array(bounds)
    if not (np.isfinite(upper - lower) & (lower <= upper)).all():
        raise ValueError("`bounds` is not a finite box. Pass finite bounds, the lower ones first.")
    raw_samples = whole_number(raw_samples, "raw_samples", 1)
    num_restarts = whole_number(num_restarts, "num_restarts", 1)
    if num_restarts > raw_samples:
        raise RuntimeError(
            f"`num_restarts` is {num_restarts}, but `raw_samples` is {raw_samples}. Pass at least "
            "as many raw samples as restarts."
        )
    unit = SobolEngine(bounds.shape[1], scramble=True).draw(raw_samples).to(bounds.device)
    with torch.no_grad():
        points = unnormalize(unit, bounds)
        values = objective(points)
    if values.shape[-1:] != (raw_samples,):
        raise ShapeError(
            f"`paths` gave shape {tuple(values.shape)} for {raw_samples} points. Pass a "
            "`sample_transform` that makes one value of the outputs at a point."
        )
    return points[_nan_last(values).topk(num_restarts).indices]


def _checked_search(objective: PathObjective, starts: Tensor, bounds: Tensor) -> _Search:
    """The search in closed form if the paths have one that proves right, and else by autograd."""
    try:
        search = _search(FusedPaths(objective, starts), objective, starts, bounds)
        reason = _mismatch(objective, search)
        if reason is None:
            return search
        warn(f"At the maximum of a path {reason}. Optimizing again with autograd.", SearchWarning)
    except Unsupported as refusal:
        reason = str(refusal)
    except Exception as error:  # If the fault is the caller's, their own code raises it again.
        reason = describe_failure("fused", error)
    return _search(AutogradPaths(objective, starts, reason), objective, starts, bounds)


def _search(
    evaluator: AutogradPaths | FusedPaths, objective: PathObjective, starts: Tensor, bounds: Tensor
) -> _Search:
    """Runs every restart, on variables z in the unit cube."""
    lower, upper = as_array(bounds)
    width = np.where(upper > lower, upper - lower, 1.0)

    def to_points(z: np.ndarray) -> np.ndarray:
        return np.minimum(lower + width * z, upper)

    def evaluate(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluator(active, to_points(z))
        return -values, -width * gradients

    def reported(result: RestartResult, x: np.ndarray) -> RestartResult:
        values = None if result.values is None else -result.values
        path = None if result.path is None else to_points(result.path)[:, None]
        return replace(result, x=x[None], value=-result.value, values=values, path=path)

    box = np.zeros_like(lower), (upper - lower) / width
    first = ((as_array(starts).reshape(-1, len(lower)) - lower) / width).clip(*box)
    # Narrow bounds shrink the gradient by z. The tolerance follows, so as to be no looser.
    options = {"maxiter": _MAX_ITERATIONS, "gtol": 1e-5 * min(width.min(), 1.0)}
    settings = parse_solver(LBFGSB, options, constrained=False)
    with np.errstate(all="ignore"):
        results, batch_sizes = run(evaluate, [Problem(z, *box) for z in first], settings)
    ends = to_points(np.stack([result.x for result in results]))
    X = torch.from_numpy(ends).to(starts.dtype).to(starts.device).view(starts.shape)
    with torch.no_grad():
        values = objective(X).reshape(X.shape[:-1])
    report = Report(
        evaluator=evaluator.name,
        fallback_reason=evaluator.reason,
        compiled=runs_compiled(evaluator.name, starts.device),
        batch_sizes=batch_sizes,
        restarts=list(map(reported, results, ends)) if is_recording() else [],
    )
    return _Search(X, values, -np.array([result.value for result in results]), report)


def _mismatch(objective: PathObjective, search: _Search) -> str | None:
    """How the closed form differs from the paths at the last points, by more than round-off."""
    true, found = as_array(search.values).ravel(), search.found
    finite = np.isfinite(true)
    if not finite.any():
        return None
    rtol = 1e-6 if search.values.dtype == torch.float64 else 1e-3
    allowed = rtol * (abs(true) + np.median(abs(true[finite])))
    error = abs(found - true)
    if (finite & ~(error <= allowed)).any():
        points = as_array(search.X).reshape(len(true), -1)
        moved, _ = FusedPaths(objective, search.X, round_off=1.0)(range(len(true)), points)
        allowed = np.fmax(allowed, allowed + 10 * abs(moved - found))
    wrong = np.flatnonzero(finite & ~(error <= allowed))
    if not len(wrong):
        return None
    i = wrong[0]
    return f"the fused evaluator gave {found[i]:.9g} where the path itself gives {true[i]:.9g}"
