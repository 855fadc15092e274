"""The drop-in for `botorch.optim.optimize_acqf`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.pending import require_pending_support
from botorch_dbe.adapters.small_constraints import warn_of_small_constraints
from botorch_dbe.argument_checks import check_callable
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.pipeline.arguments import Arguments, named_constraints, parse_arguments, parse_q
from botorch_dbe.pipeline.batch import optimize_jointly, optimize_sequentially, warn_of_repeats
from botorch_dbe.pipeline.default_stages import default_stages
from botorch_dbe.runtime.grad_mode import with_gradients


@replaces(compat.optimize_acqf)
def optimize_acqf_decoupled(
    acq_function: AcquisitionFunction | None,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    raw_samples: int | None = None,
    options: dict[str, Any] | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    fixed_features: dict[int, Any] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: compat.TGenCandidates | None = None,
    sequential: bool = False,
    acq_function_sequence: list[AcquisitionFunction] | None = None,
    *,
    ic_generator: compat.TGenInitialConditions | None = None,
    timeout_sec: float | None = None,
    return_acq_values: bool = True,
    return_full_tree: bool = False,
    retry_on_optimization_warning: bool = True,
    **ic_gen_kwargs: Any,
) -> tuple[Tensor, Tensor | None]:
    """Maximize an acquisition function from many starts. It replaces BoTorch's `optimize_acqf`.

    Args:
        acq_function: The function to maximize. It maps `b x q x d` points to `b` values.
            It may be None if `acq_function_sequence` is given.
        bounds: `2 x d` lower and upper bounds.
        q: The number of candidates.
        num_restarts: The number of starts. Each gets a solver of its own.
        raw_samples: The number of samples that the starts are chosen from.
        options: BoTorch's options, such as `maxiter`, `seed` and `batch_limit`. We add `evaluator`
            ("auto", "autograd" or "fused") and `scaling` ("unit", "none" or "lengthscale").
        inequality_constraints: Triples `(indices, coefficients, rhs)` for
            `sum(coefficients * x[indices]) >= rhs`. Indices of shape `k` constrain each point.
            Indices of shape `k x 2` are pairs (point, feature), for a constraint across points.
        equality_constraints: Such triples for `sum(coefficients * x[indices]) == rhs`.
        nonlinear_inequality_constraints: Pairs `(function, single)` for `function(x) >= 0`, where x
            is one point of shape `d` if `single`, and otherwise the `q x d` batch.
            They need no `batch_initial_conditions`.
        fixed_features: Values by feature index: numbers, or tensors with one value per restart.
        post_processing_func: Applied to the `b x q x d` results, before the best is chosen.
        batch_initial_conditions: `b x q x d` starts. More are drawn if `b < num_restarts` and
            `raw_samples` is given.
        return_best_only: If False, return every restart's result.
        gen_candidates: A local search to use in place of ours, such as `gen_candidates_torch`.
        sequential: Choose the q points one by one, with the earlier ones pending.
        acq_function_sequence: With `sequential`, one function for each point.
        ic_generator: A source of starts to use in place of ours.
        timeout_sec: One time limit for the whole call. The best points so far are returned.
        return_acq_values: If False, return None for the values.
        return_full_tree: Keep a one-shot function's fantasy points.
        retry_on_optimization_warning: Try once more from new starts if some restarts end
            abnormally and fewer than two normally.
        **ic_gen_kwargs: Keywords for the source of starts, such as `generator`.

    Returns:
        `q x d` candidates and their value (`q` values if `sequential`); or, for every restart,
        `b x q x d` candidates and `b` values. The values are `acq_function`'s own.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import optimize_acqf_decoupled
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> candidates, value = optimize_acqf_decoupled(
        ...     acqf, bounds, q=3, num_restarts=4, raw_samples=64
        ... )
        >>> candidates.shape
        torch.Size([3, 2])
    """
    deadline = Deadline.after(timeout_sec)
    q = parse_q(q, unwrap(acq_function))
    acqfs = _function_per_point(acq_function, acq_function_sequence, q, sequential)

    def run() -> tuple[Tensor, Tensor]:
        call = parse_arguments(
            acqf=acqfs[0],
            bounds=bounds,
            q=q,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            options=options,
            constraints=named_constraints(
                inequality_constraints, equality_constraints, nonlinear_inequality_constraints
            ),
            fixed_features={"fixed_features": fixed_features},
            starts=batch_initial_conditions,
            retry=retry_on_optimization_warning,
            ic_gen_kwargs=ic_gen_kwargs,
            post_processing_func=post_processing_func,
            gen_candidates=gen_candidates,
            ic_generator=ic_generator,
        )
        stages = default_stages(call)
        with call.scope(acqfs[0]):
            # With every feature fixed there is nothing to choose: BoTorch gives a joint value.
            if sequential and q > 1 and np.isnan(call.levels[0].fixed).any():
                _check_sequential(call, acqfs, batch_initial_conditions, return_best_only)
                return optimize_sequentially(replace(call, q=1), stages, acqfs, deadline)
            return optimize_jointly(
                call, stages, acqfs[0], deadline, return_best_only, return_full_tree
            )

    X, values = with_gradients(run)
    warn_of_small_constraints(acqfs, X)
    if not return_full_tree:
        warn_of_repeats(X, post_processing_func)
    if q == 1 and batch_initial_conditions is not None and batch_initial_conditions.ndim == 2:
        X = X.squeeze(-2)
    return X, values if return_acq_values else None


def _function_per_point(acqf: Any, sequence: Any, q: int, sequential: bool) -> list[Any]:
    """The acquisition function for each of the q points."""
    if sequence is None:
        if acqf is None:
            raise ValueError("`acq_function` is None. Pass one, or an `acq_function_sequence`.")
        check_callable(acqf, "acq_function")
        return [unwrap(acqf)] * q
    if not sequential or len(sequence) != q or q < 2:
        raise ValueError(
            f"`acq_function_sequence` has {len(sequence)} functions, with q={q} and "
            f"sequential={sequential}. Pass one for each of q > 1 points, and `sequential=True`."
        )
    return list(map(unwrap, sequence))


def _check_sequential(
    call: Arguments, acqfs: list[Any], starts: Tensor | None, best_only: bool
) -> None:
    """Refuse the arguments that cannot be honoured one point at a time."""
    remedy = "Pass `sequential=False`"
    if call.domain.has_inter_point_constraints:
        raise UnsupportedError(f"Constraints across points need joint optimization. {remedy}.")
    if starts is not None or any(len(level.fixed) > 1 for level in call.levels):
        raise UnsupportedError(
            "`batch_initial_conditions`, and `fixed_features` that differ between points, need "
            f"joint optimization. {remedy}, or leave them out."
        )
    if not best_only:
        raise NotImplementedError(f"`return_best_only=False` needs joint optimization. {remedy}.")
    if any(isinstance(acqf, compat.OneShotAcquisitionFunction) for acqf in acqfs):
        raise NotImplementedError(f"A one-shot `acq_function` needs joint optimization. {remedy}.")
    for acqf in acqfs[1:]:
        require_pending_support(acqf)
