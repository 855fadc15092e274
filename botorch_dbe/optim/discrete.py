"""The drop-in for `botorch.optim.optimize_acqf_discrete`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.exceptions.errors import InputDataError
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from botorch_dbe.acquisition.greedy import Picker
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.acquisition_info import read_info
from botorch_dbe.adapters.compat import optimize_acqf_discrete
from botorch_dbe.adapters.functions.lists import read_batch, require_updates
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.models.joint_size import require_joint_posterior
from botorch_dbe.adapters.pending import own_pending, pending_restored, require_pending_support
from botorch_dbe.adapters.recognition import with_fallback
from botorch_dbe.adapters.small_constraints import warn_of_small_constraints
from botorch_dbe.argument_checks import require_memory, whole_number
from botorch_dbe.engine.report import publish, record
from botorch_dbe.errors import ShapeError, Unsupported, warn
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.check import check_values
from botorch_dbe.evaluators.choice import choose, report_on
from botorch_dbe.evaluators.chunks import NUMERICAL_ERRORS, Chunked
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.gp.backend import Array, as_array
from botorch_dbe.optim.accelerate import accelerate
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock, modules_of
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.runtime.same_as_botorch import follows_botorch

_PROBES = 8  # Rows on which the function is tried before the search.


@replaces(optimize_acqf_discrete)
def optimize_acqf_discrete_decoupled(
    acq_function: AcquisitionFunction,
    q: int,
    choices: Tensor,
    max_batch_size: int = 2048,
    unique: bool = True,
    return_acq_values: bool = True,
    X_avoid: Tensor | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Pick the best rows of a list, in turn. It replaces BoTorch's `optimize_acqf_discrete`.

    For a batch by qLogEI, qLogNEI or qLogNEHVI, each row's posterior is kept and updated for each
    pick. The picks after the first then rest on other samples than BoTorch's, and may differ from
    its picks. Every other call runs BoTorch's loop on `accelerate(acq_function)`.

    Args:
        acq_function: The function to maximize. It maps `b x q x d` points to `b` values.
        q: The number of rows to pick.
        choices: The `N x d` list.
        max_batch_size: The most rows that are evaluated at a time.
        unique: Whether each row may be picked only once. Equal rows count as different ones.
        return_acq_values: If False, None takes the place of the values, which saves their time.
        X_avoid: `n x d` points that are taken off the list, if `unique` is set.
        inequality_constraints: Triples `(indices, coefficients, rhs)`. Only rows with
            `sum(coefficients * x[indices]) >= rhs` stay on the list.

    Returns:
        The `q x d` picks, and the function's value for each with the earlier ones pending. For
        q = 1 the value is a scalar. If `unique` leaves fewer than q rows, all of them are returned
        with a warning.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import optimize_acqf_discrete_decoupled
        >>> choices = torch.rand(500, 4, dtype=torch.float64)
        >>> X, Y = choices[:20], choices[:20].sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> picks, values = optimize_acqf_discrete_decoupled(acqf, 8, choices, X_avoid=X)
        >>> picks.shape, values.shape
        (torch.Size([8, 4]), torch.Size([8]))
    """
    acqf = unwrap(acq_function)
    q = whole_number(q, "q", 1)
    limit = whole_number(max_batch_size, "max_batch_size", 1)
    rows = _allowed(choices, X_avoid if unique else None, inequality_constraints or [])
    if unique and len(rows) < q:
        warn(
            f"Requested {q=} candidates, but only {len(rows)} rows of `choices` may be picked. "
            "Returning all of them.",
            OptimizationWarning,
        )
        q = len(rows)
    require_memory("q", q * max(rows.is_cpu * rows[0].nbytes, 8))
    require_joint_posterior("q", q, acqf)
    if q > 1:
        require_pending_support(acqf)
    by_botorch = partial(_by_botorch, acqf, q, rows, limit, unique)
    if q > 1 and not follows_botorch():
        by_updates = partial(_by_updates, acqf, q, rows, limit, unique, return_acq_values)
        picks, values = with_fallback("fused", partial(with_gradients, by_updates), by_botorch)
    else:
        picks, values = by_botorch(None)
    warn_of_small_constraints([acqf], picks)
    return picks, values if return_acq_values else None


def _by_botorch(
    acqf: Any, q: int, rows: Tensor, limit: int, unique: bool, reason: str | None
) -> tuple[Tensor, Tensor | None]:
    """BoTorch's loop, on the accelerated function. `reason` says why updates do not serve."""
    # Under `patch()`, a call by its name would switch off our box decompositions for the loop.
    loop = getattr(optimize_acqf_discrete, "__wrapped__", optimize_acqf_discrete)
    with _left_as_found(acqf) if q > 1 else nullcontext(), record() as reports:
        function = accelerate(acqf) if isinstance(acqf, AcquisitionFunction) else acqf
        try:
            result = loop(function, q, rows, max_batch_size=limit, unique=unique)
        except NUMERICAL_ERRORS as error:
            if rows.isfinite().all():
                raise
            raise ValueError(
                "`choices` has rows with NaN or infinity, at which `acq_function` fails. Pass "
                "`choices[choices.isfinite().all(-1)]`, or fill in what those rows lack."
            ) from error
    if reason is not None and reports and reports[-1].fallback_reason is None:
        publish(replace(reports[-1], fallback_reason=f"each pick values every row anew: {reason}"))
    return result


@contextmanager
def _left_as_found(acqf: Any) -> Iterator[None]:
    """BoTorch's loop resets the pending points only if it ends, and never a cached baseline.

    A second reset would have some functions draw random numbers that BoTorch does not.
    """
    if any(isinstance(one, compat.CachedCholeskyMCSamplerMixin) for one in modules_of(acqf)):
        with pending_restored(acqf):
            yield
        return
    own = own_pending(acqf)
    try:
        yield
    except BaseException:
        if own_pending(acqf) is not own:
            acqf.set_X_pending(own)
        raise


def _allowed(
    choices: Tensor, X_avoid: Tensor | None, constraints: list[tuple[Tensor, Tensor, float]]
) -> Tensor:
    """The rows of `choices` that may be picked."""
    _require_rows(choices, "choices")
    allowed = choices.new_ones(len(choices), dtype=torch.bool)
    if X_avoid is not None:
        _require_rows(X_avoid, "X_avoid", choices.shape[1])
        for point in X_avoid:
            allowed &= (choices != point).any(-1)
    for indices, coefficients, rhs in constraints:
        allowed &= (coefficients * choices[:, indices]).sum(-1) >= rhs
    if not allowed.any():
        raise InputDataError(
            "`choices` must be non-empty, also after `X_avoid` and `inequality_constraints` have "
            "taken rows away. Pass more rows, or exclude fewer."
        )
    return choices if allowed.all() else choices[allowed]


def _require_rows(points: Any, name: str, d: int | None = None) -> None:
    if isinstance(points, Tensor) and points.ndim == 2 and d in (None, points.shape[1]):
        return
    got = f"has the shape {tuple(points.shape)}" if isinstance(points, Tensor) else "is no tensor"
    raise ShapeError(f"`{name}` {got}. Pass an `n x {d or 'd'}` tensor, with a point in each row.")


def _by_updates(
    acqf: Any, q: int, rows: Tensor, limit: int, unique: bool, with_values: bool
) -> tuple[Tensor, Tensor | None]:
    """The picks, and their values."""
    require_updates(acqf)
    info = read_info(acqf, rows.shape[1], rows.dtype, rows.device)
    if info.dtype != rows.dtype:
        raise Unsupported("the points and the model differ in dtype")
    if not rows.isfinite().all():
        raise Unsupported("a row is not finite")
    began = perf_counter()
    with pending_restored(acqf) as make_pending, torch.no_grad(), np.errstate(all="ignore"):
        real = Autograd(acqf, rows.dtype, rows.device)
        with gpytorch_lock():
            fused = choose(real, as_array(rows[:_PROBES, None]), xp=info.backend(len(rows)))
            if not isinstance(fused, Fused):
                raise Unsupported(fused.reason)
            batch = read_batch(acqf, fused.xp, fused.xp.from_torch(rows[:_PROBES]))

        def rows_at(places: np.ndarray) -> Array:
            return batch.xp.from_torch(
                rows.index_select(0, torch.from_numpy(places).to(rows.device))
            )

        places = Picker(batch, rows_at, len(rows), limit).pick(q, unique)
        picked = perf_counter()
        # The gains stand on the same reading of the model and the function as the closed form.
        X = as_array(rows[places][:, None])
        check_values(fused, real, X, Chunked(real, limit).values(X), limit, scale=1.0)
        values = _values(acqf, rows[places], make_pending) if with_values else None
    timings = {"search": picked - began, "check": perf_counter() - picked}
    publish(report_on(fused, timings=timings))
    return rows[places], values


def _values(acqf: Any, picks: Tensor, make_pending: Callable[[Tensor], None]) -> Tensor:
    """The function's own value for each of the `q x d` picks, with the earlier ones pending."""
    values = []
    for k in range(len(picks)):
        if k:
            make_pending(picks[:k])
        with gpytorch_lock():
            values.append(acqf(picks[None, k : k + 1]))
    return torch.cat(values)
