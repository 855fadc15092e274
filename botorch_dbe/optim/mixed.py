"""The drop-in for `botorch.optim.optimize_acqf_mixed`.

A level is one entry of `fixed_features_list`: one combination of the discrete features' values.
"""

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
from botorch_dbe.pipeline.batch import (
    optimize_assignments,
    optimize_jointly,
    optimize_sequentially,
    warn_of_repeats,
)
from botorch_dbe.pipeline.default_stages import default_stages
from botorch_dbe.pipeline.finish.choice import rows_of_best_level
from botorch_dbe.pipeline.joint_value import joint_value
from botorch_dbe.pipeline.search.continuous import search_by_level
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.starts.sources import find_starts_where_possible
from botorch_dbe.runtime.grad_mode import with_gradients


@replaces(compat.optimize_acqf_mixed)
def optimize_acqf_mixed_decoupled(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    fixed_features_list: list[dict[int, float]],
    raw_samples: int | None = None,
    options: dict[str, Any] | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: compat.TGenCandidates | None = None,
    ic_generator: compat.TGenInitialConditions | None = None,
    timeout_sec: float | None = None,
    retry_on_optimization_warning: bool = True,
    ic_gen_kwargs: dict | None = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
    """Maximize over continuous features and a list of levels. It replaces `optimize_acqf_mixed`.

    A level is one combination of values for the discrete features. The restarts of all levels are
    evaluated in one batch. For q > 1 the points are chosen greedily, or together if there are
    constraints between them.

    Args:
        acq_function: The function to maximize. It maps `b x q x d` points to `b` values.
        bounds: `2 x d` lower and upper bounds.
        q: The number of candidates.
        num_restarts: The number of starts for each level.
        fixed_features_list: The levels, each a dictionary of values by feature index. A level that
            cannot satisfy the constraints is skipped.
        raw_samples: The number of samples that each level's starts are chosen from.
        options: BoTorch's options, such as `maxiter`, `seed` and `batch_limit`. We add `evaluator`
            ("auto", "autograd" or "fused") and `scaling` ("unit", "none" or "lengthscale").
        inequality_constraints: Triples `(indices, coefficients, rhs)` for
            `sum(coefficients * x[indices]) >= rhs`. Indices of shape `k` constrain each point.
            Indices of shape `k x 2` are pairs (point, feature), for a constraint across points.
        equality_constraints: Such triples for `sum(coefficients * x[indices]) == rhs`.
        nonlinear_inequality_constraints: Pairs `(function, single)` for `function(x) >= 0`, where x
            is one point of shape `d` if `single`, and otherwise the `q x d` batch.
        post_processing_func: Applied to the `b x q x d` results, before the best is chosen.
        batch_initial_conditions: `b x 1 x d` starts, which every level uses.
        return_best_only: If False, which needs q = 1, return all restarts of the best level.
        gen_candidates: A local search to use in place of ours, such as `gen_candidates_torch`.
        ic_generator: A source of starts to use in place of ours.
        timeout_sec: One time limit for the whole call. The best points so far are returned.
        retry_on_optimization_warning: Try once more from new starts if some restarts end
            abnormally and fewer than two normally.
        ic_gen_kwargs: Keywords for the source of starts, such as `generator`.
        return_acq_values: If False, return None for the values.

    Returns:
        `q x d` candidates and their joint value; or, without `return_best_only`, `b x 1 x d`
        candidates and `b` values.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import optimize_acqf_mixed_decoupled
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> levels = [{1: 0.0}, {1: 1.0}]
        >>> candidate, value = optimize_acqf_mixed_decoupled(
        ...     acqf, bounds, q=1, num_restarts=4, fixed_features_list=levels, raw_samples=64
        ... )
        >>> candidate[0, 1].item() in (0.0, 1.0)
        True
    """
    deadline = Deadline.after(timeout_sec)
    q = parse_q(q, unwrap(acq_function))
    check_callable(acq_function, "acq_function")
    acqf = unwrap(acq_function)
    if not isinstance(fixed_features_list, list | tuple) or not fixed_features_list:
        raise ValueError(
            f"`fixed_features_list` is {fixed_features_list!r}. Pass a non-empty list of "
            "dictionaries from feature index to value."
        )
    constraints = named_constraints(
        inequality_constraints, equality_constraints, nonlinear_inequality_constraints
    )
    has_inter_point_constraints = _any_across_points(constraints)

    def run() -> tuple[Tensor, Tensor | None]:
        call = parse_arguments(
            acqf=acqf,
            bounds=bounds,
            q=q if has_inter_point_constraints else 1,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            options=options,
            constraints=constraints,
            fixed_features={
                f"fixed_features_list[{i}]": f for i, f in enumerate(fixed_features_list)
            },
            starts=batch_initial_conditions,
            retry=retry_on_optimization_warning,
            ic_gen_kwargs=ic_gen_kwargs,
            post_processing_func=post_processing_func,
            gen_candidates=gen_candidates,
            ic_generator=ic_generator,
        )
        stages = _stages(call, deadline)
        with call.scope(acqf):
            if q == 1:
                return optimize_jointly(call, stages, acqf, deadline, return_best_only)
            if not return_best_only:
                raise NotImplementedError(
                    "`return_best_only=False` needs q=1. Pass one or the other."
                )
            if has_inter_point_constraints:
                _check_joint(call, acqf)
                return optimize_assignments(call, stages, acqf, deadline)
            _check_greedy(acqf)
            X, _ = optimize_sequentially(call, stages, [acqf] * q, deadline)
            if not return_acq_values:
                return X, None
            return X, joint_value(call, acqf, X)

    X, values = with_gradients(run)
    warn_of_small_constraints([acqf], X)
    warn_of_repeats(X, post_processing_func)
    return X, values if return_acq_values else None


def _stages(call: Arguments, deadline: Deadline) -> Stages:
    """The usual stages, for several levels. Under a time limit they are searched by level."""
    stages = replace(
        default_stages(call), starts=find_starts_where_possible, select=rows_of_best_level
    )
    if call.gen_candidates is None and deadline.end < np.inf:
        return replace(stages, search=search_by_level)
    return stages


def _any_across_points(constraints: dict[str, Any]) -> bool:
    """Whether a constraint ties several of the q points. Malformed ones are refused later."""
    listed = [constraint for kind in constraints.values() for constraint in kind or ()]
    for constraint in listed:
        if not isinstance(constraint, tuple | list) or len(constraint) < 2:
            continue
        if callable(constraint[0]):  # (function, single)
            if not constraint[1]:
                return True
        elif np.ndim(constraint[0]) > 1:  # (indices, coefficients, rhs)
            return True
    return False


def _check_joint(call: Arguments, acqf: Any) -> None:
    """Refuse the arguments that cannot be honoured when the q points are chosen together."""
    hooks = call.gen_candidates, call.ic_generator, call.levels[0].given
    if (
        isinstance(acqf, compat.OneShotAcquisitionFunction)
        or any(hook is not None for hook in hooks)
        or set(call.ic_gen_kwargs) - {"generator"}
        or any(len(level.fixed) > 1 for level in call.levels)
    ):
        raise UnsupportedError(
            "In a mixed space, constraints across points do not combine with a one-shot "
            "`acq_function`, `batch_initial_conditions`, `gen_candidates`, `ic_generator`, "
            "`ic_gen_kwargs` or tensors in `fixed_features_list`. Leave these out."
        )


def _check_greedy(acqf: Any) -> None:
    """Refuse a function that cannot choose the q points one by one."""
    if isinstance(acqf, compat.OneShotAcquisitionFunction) and not hasattr(acqf, "evaluate"):
        raise UnsupportedError(
            "A one-shot `acq_function` needs an `evaluate` method for the joint value. Pass q=1."
        )
    require_pending_support(acqf)
