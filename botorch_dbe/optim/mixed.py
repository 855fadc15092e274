"""The drop-in for `botorch.optim.optimize_acqf_mixed`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from botorch.acquisition.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from botorch.generation.gen import TGenCandidates
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.settings import whole_number
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.pipeline.arguments import (
    Arguments,
    check_callable,
    named_constraints,
    parse_arguments,
)
from botorch_dbe.pipeline.assignment import jointly_assigned
from botorch_dbe.pipeline.batch import joint_value, jointly, sequentially, warn_of_repeats
from botorch_dbe.pipeline.default_stages import default_stages
from botorch_dbe.pipeline.finish.choice import rows_of_best_level
from botorch_dbe.pipeline.model_caches import caches_fit_for
from botorch_dbe.pipeline.pending import require_pending_support
from botorch_dbe.pipeline.search.by_level import search_by_level
from botorch_dbe.pipeline.search.delegated import foreign_only
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.starts.sources import find_starts_where_possible
from botorch_dbe.runtime.grad_mode import with_gradients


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
    gen_candidates: TGenCandidates | None = None,
    ic_generator: TGenInitialConditions | None = None,
    timeout_sec: float | None = None,
    retry_on_optimization_warning: bool = True,
    ic_gen_kwargs: dict | None = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Tensor | None]:
    """Maximize over continuous features and a list of levels. It replaces `optimize_acqf_mixed`.

    The restarts of all levels share one active set. For q > 1 the points are chosen greedily, or
    together if there are constraints between them.

    Args:
        fixed_features_list: The levels, each a dictionary of values by feature index. Every level
            gets `num_restarts` starts from `raw_samples` samples. An impossible one is skipped.
        return_best_only: If False, which needs q = 1, return the best level's restarts.
        ic_gen_kwargs: Keywords for the source of starts.

        The others are as in `optimize_acqf_decoupled`.

    Returns:
        `q x d` candidates and their joint value.
    """
    deadline, q = Deadline.after(timeout_sec), whole_number(q, "q", 1)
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
    across = _across_points(constraints)

    def run() -> tuple[Tensor, Tensor | None]:
        call = parse_arguments(
            acqf=acqf,
            bounds=bounds,
            q=q if across else 1,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            options=options,
            constraints=constraints,
            fixed_features={
                f"fixed_features_list[{i}]": f for i, f in enumerate(fixed_features_list)
            },
            starts=batch_initial_conditions,
            retry=retry_on_optimization_warning,
            ic_gen_kwargs=ic_gen_kwargs or {},
            post_processing_func=post_processing_func,
            gen_candidates=foreign_only(gen_candidates),
            ic_generator=ic_generator,
        )
        stages = _stages(call, deadline)
        with call.randomness.scope(call.domain.device), caches_fit_for(acqf, call.domain.dtype):
            if q == 1:
                return jointly(call, stages, acqf, deadline, return_best_only)
            if not return_best_only:
                raise NotImplementedError(
                    "`return_best_only=False` needs q=1. Pass one or the other."
                )
            if across:
                _check_joint(call, acqf)
                return jointly_assigned(call, stages, acqf, deadline)
            _check_greedy(acqf)
            X, _ = sequentially(call, stages, [acqf] * q, deadline)
            return X, joint_value(call, acqf, X) if return_acq_values else None

    X, values = with_gradients(run)
    warn_of_repeats(X, post_processing_func)
    return X, values if return_acq_values else None


def _stages(call: Arguments, deadline: Deadline) -> Stages:
    stages = replace(
        default_stages(call), starts=find_starts_where_possible, select=rows_of_best_level
    )
    if call.gen_candidates is None and deadline.end < np.inf:
        return replace(stages, search=search_by_level)
    return stages


def _across_points(constraints: dict[str, Any]) -> bool:
    listed = [one for kind in constraints.values() for one in kind or ()]
    parts = [one for one in listed if isinstance(one, tuple | list) and len(one) > 1]
    return any(not one[1] if callable(one[0]) else np.ndim(one[0]) > 1 for one in parts)


def _check_joint(call: Arguments, acqf: Any) -> None:
    hooks = call.gen_candidates, call.ic_generator, call.levels[0].given
    if (
        isinstance(acqf, OneShotAcquisitionFunction)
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
    if isinstance(acqf, OneShotAcquisitionFunction) and not hasattr(acqf, "evaluate"):
        raise UnsupportedError(
            "A one-shot `acq_function` needs an `evaluate` method for the joint value. Pass q=1."
        )
    require_pending_support(acqf)
