"""The drop-in for `botorch.optim.optimize_mixed.optimize_acqf_mixed_alternating`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.settings import whole_number
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.alternating_options import AlternatingOptions, parse_settings
from botorch_dbe.pipeline.arguments import (
    Arguments,
    check_callable,
    named_constraints,
    parse_arguments,
)
from botorch_dbe.pipeline.batch import joint_value, sequentially, warn_of_repeats
from botorch_dbe.pipeline.default_stages import CONTINUOUS
from botorch_dbe.pipeline.model_caches import caches_fit_for
from botorch_dbe.pipeline.pending import require_pending_support
from botorch_dbe.pipeline.search.alternating import alternating_search
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.starts.on_grid import find_starts_on_grid
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.space.domain import Domain
from botorch_dbe.space.grid import Grid, parse_grid


def optimize_acqf_mixed_alternating_decoupled(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    discrete_dims: Mapping[int, Sequence[float]] | None = None,
    cat_dims: Mapping[int, Sequence[float]] | None = None,
    options: dict[str, Any] | None = None,
    q: int = 1,
    raw_samples: int = 1024,
    num_restarts: int = 20,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    sequential: bool = True,
    fixed_features: dict[int, float] | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    return_acq_values: bool = True,
    *,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    timeout_sec: float | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Maximize over continuous and discrete features that have too many combinations to list.

    It replaces `optimize_acqf_mixed_alternating`. Each restart takes turns between moves to its
    best discrete neighbour and a few continuous iterations. The q points are chosen one by one.

    Args:
        discrete_dims: The ordered values of integer features, by index. The least and greatest
            must be the feature's bounds.
        cat_dims: The values of categorical features, by index.
        options: BoTorch's for this optimizer, and our `seed`, `evaluator` and `scaling`.
        post_processing_func: Applied to the `b x d` results, before the best is chosen.
        sequential: Must be True.
        equality_constraints: On continuous features only.

        The others are as in `optimize_acqf_decoupled`. Constraints must be on single points.

    Returns:
        `q x d` candidates and their joint value.
    """
    deadline, q = Deadline.after(timeout_sec), whole_number(q, "q", 1)
    if not sequential:
        raise NotImplementedError(
            "This optimizer takes one point at a time. Pass `sequential=True`."
        )
    check_callable(acq_function, "acq_function")
    acqf, (settings, shared) = unwrap(acq_function), parse_settings(options)
    if q > 1:
        require_pending_support(acqf)

    def run() -> tuple[Tensor, Tensor | None]:
        call = parse_arguments(
            acqf=acqf,
            bounds=bounds,
            q=q,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            options=shared,
            constraints=named_constraints(
                inequality_constraints, equality_constraints, nonlinear_inequality_constraints
            ),
            fixed_features={"fixed_features": fixed_features},
            starts=None,
            retry=False,
            ic_gen_kwargs={},
            post_processing_func=post_processing_func,
            gen_candidates=None,
            ic_generator=None,
        )
        grid = _checked(parse_grid(discrete_dims, cat_dims, bounds), call)
        relaxed = _relaxable(grid, call.domain, settings.max_discrete_values)
        grid = grid.without(relaxed.values)
        call = replace(
            call,
            q=1,
            post_processing_func=_processing(relaxed, post_processing_func, bool(grid.values)),
        )
        with call.randomness.scope(call.domain.device), caches_fit_for(acqf, call.domain.dtype):
            X, values = sequentially(call, _stages(grid, settings), [acqf] * q, deadline)
            if not grid.values:  # BoTorch then answers as `optimize_acqf` does.
                return X, values[0] if q == 1 else values
            return X, values if q == 1 or not return_acq_values else joint_value(call, acqf, X)

    X, values = with_gradients(run)
    warn_of_repeats(X, post_processing_func)
    return X, values if return_acq_values else None


def _stages(grid: Grid, settings: AlternatingOptions) -> Stages:
    if not grid.values:
        return CONTINUOUS
    starts = partial(find_starts_on_grid, grid, settings)
    return replace(CONTINUOUS, starts=starts, search=partial(alternating_search, grid, settings))


def _checked(grid: Grid, call: Arguments) -> Grid:
    """Without the features that are fixed."""
    if call.domain.across_points or len(call.levels) > 1 or len(call.levels[0].fixed) > 1:
        raise UnsupportedError(
            "This optimizer takes one point at a time. Pass constraints on single points only, and "
            "one number for each of `fixed_features`."
        )
    for term in call.domain.equalities:
        if shared := grid.values.keys() & set(term.columns.tolist()):
            raise ValueError(
                f"`equality_constraints` involves the discrete feature {min(shared)}. Keep them to "
                "continuous features, or list the combinations for `optimize_acqf_mixed_decoupled`."
            )
    return grid.without(np.flatnonzero(~np.isnan(call.levels[0].fixed[0])))


def _relaxable(grid: Grid, domain: Domain, most: int) -> Grid:
    """Features with so many values that they are rounded at the end, which no constraint minds."""
    if domain.nonlinear:
        return Grid({}, {})
    bound = {j for term in domain.inequalities for j in term.columns.tolist()}
    return Grid({j: v for j, v in grid.ordinal.items() if len(v) > most}, {}).without(bound)


def _processing(relaxed: Grid, own: Any, flat: bool) -> Callable[[Tensor], Tensor] | None:
    """BoTorch passes the user's function `flat` points, if any feature is discrete."""

    def processed(X: Tensor) -> Tensor:
        if relaxed.values:
            X = torch.from_numpy(relaxed.rounded(as_array(X))).to(X)
        if own is None or not flat:
            return X if own is None else own(X)
        result = own(X[:, 0])
        return result[:, None] if isinstance(result, Tensor) and result.ndim else result

    return processed if relaxed.values or own is not None else None
