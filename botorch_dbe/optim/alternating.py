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

from botorch_dbe.adapters.compat import optimize_acqf_mixed_alternating
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.pending import require_pending_support
from botorch_dbe.adapters.small_constraints import warn_of_small_constraints
from botorch_dbe.argument_checks import check_callable
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments, named_constraints, parse_arguments, parse_q
from botorch_dbe.pipeline.batch import optimize_sequentially, warn_of_repeats
from botorch_dbe.pipeline.default_stages import CONTINUOUS
from botorch_dbe.pipeline.joint_value import joint_value
from botorch_dbe.pipeline.options import AlternatingOptions, parse_alternating_options
from botorch_dbe.pipeline.search.alternating import alternating_search
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.starts.added import added_starts
from botorch_dbe.pipeline.starts.on_grid import find_starts_on_grid
from botorch_dbe.pipeline.starts.rounding import search_rounded
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.runtime.same_as_botorch import follows_botorch
from botorch_dbe.space.domain import Domain
from botorch_dbe.space.grid import Grid, parse_grid


@replaces(optimize_acqf_mixed_alternating)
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
    retry_on_optimization_warning: bool = True,
    *,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    timeout_sec: float | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Maximize over continuous and discrete features that have too many combinations to list.

    It replaces `optimize_acqf_mixed_alternating`. Each restart alternates between moves to its
    best discrete neighbour and a continuous search. The q points are chosen one by one.

    Args:
        acq_function: The function to maximize. It maps `b x 1 x d` points to `b` values. For q > 1
            it must support `X_pending`.
        bounds: `2 x d` lower and upper bounds.
        discrete_dims: The ordered values of integer features, by index. The least and greatest
            must be the feature's bounds.
        cat_dims: The values of categorical features, by index.
        options: BoTorch's options for this optimizer, such as `maxiter_alternating`,
            `maxiter_discrete` and `maxiter_continuous`. We add `seed`, `evaluator` ("auto",
            "autograd" or "fused") and `scaling` ("unit", "none" or "lengthscale").
        q: The number of candidates.
        raw_samples: The number of samples that the starts are chosen from.
        num_restarts: The number of starts.
        post_processing_func: Applied to the `b x d` results, before the best is chosen. If no
            feature is discrete, it gets them as `b x 1 x d`.
        sequential: Must be True.
        fixed_features: One number for each fixed feature, by index.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for
            `sum(coefficients * x[indices]) >= rhs` at each point x.
        equality_constraints: Such triples for `==`, on continuous features only.
        return_acq_values: If False, return None for the values.
        retry_on_optimization_warning: If no feature is left to treat as discrete, try once more
            from new starts if some restarts end abnormally and fewer than two normally. An
            alternating search needs no retry: a continuous step that fails leaves its point.
        nonlinear_inequality_constraints: Pairs `(function, True)` for `function(x) >= 0` at each
            point x of shape `d`.
        timeout_sec: One time limit for the whole call. The best points so far are returned.

    Returns:
        `q x d` candidates and their joint value. If no feature is left to treat as discrete and
        q > 1, there is one value for each candidate, as in BoTorch.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import optimize_acqf_mixed_alternating_decoupled
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> candidate, value = optimize_acqf_mixed_alternating_decoupled(
        ...     acqf, bounds, discrete_dims={1: [0.0, 0.5, 1.0]}, raw_samples=64, num_restarts=4
        ... )
        >>> candidate[0, 1].item() in (0.0, 0.5, 1.0)
        True
    """
    deadline = Deadline.after(timeout_sec)
    q = parse_q(q, unwrap(acq_function))
    if not sequential:
        raise NotImplementedError(
            "This optimizer takes one point at a time. Pass `sequential=True`."
        )
    check_callable(acq_function, "acq_function")
    acqf = unwrap(acq_function)
    settings, shared_options = parse_alternating_options(options)
    if q > 1:
        require_pending_support(acqf)

    def run() -> tuple[Tensor, Tensor | None]:
        call = parse_arguments(
            acqf=acqf,
            bounds=bounds,
            q=q,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            options=shared_options,
            constraints=named_constraints(
                inequality_constraints, equality_constraints, nonlinear_inequality_constraints
            ),
            fixed_features={"fixed_features": fixed_features},
            # BoTorch 0.18 never tries again here.
            retry=retry_on_optimization_warning and not follows_botorch(),
            post_processing_func=post_processing_func,
        )
        grid = parse_grid(discrete_dims, cat_dims, bounds)
        _check_supported(grid, call)
        fixed_columns = np.flatnonzero(~np.isnan(call.levels[0].fixed[0]))
        grid = grid.without(fixed_columns)
        relaxed = _relaxable(grid, call.domain, settings.max_discrete_values)
        grid = grid.without(relaxed.values)
        post_processing = _post_processing(relaxed, post_processing_func, flat=bool(grid.values))
        call = replace(call, q=1, post_processing_func=post_processing)
        with call.scope(acqf):
            X, values = optimize_sequentially(call, _stages(grid, settings), [acqf] * q, deadline)
            if not grid.values:  # BoTorch then answers as `optimize_acqf` does.
                return X, values[0] if q == 1 else values
            if q == 1 or not return_acq_values:
                return X, values
            return X, joint_value(call, acqf, X)

    X, values = with_gradients(run)
    warn_of_small_constraints([acqf], X)
    warn_of_repeats(X, post_processing_func)
    return X, values if return_acq_values else None


def _stages(grid: Grid, settings: AlternatingOptions) -> Stages:
    if not grid.values:
        return CONTINUOUS
    return replace(
        CONTINUOUS,
        starts=partial(find_starts_on_grid, grid, settings),
        added=partial(added_starts, grid=grid),
        search=partial(alternating_search, grid, settings),
        rounded=partial(search_rounded, grid=grid),
    )


def _check_supported(grid: Grid, call: Arguments) -> None:
    """Refuse the constraints and fixed features that the alternating search cannot keep."""
    if (
        call.domain.has_inter_point_constraints
        or len(call.levels) > 1
        or len(call.levels[0].fixed) > 1
    ):
        raise UnsupportedError(
            "This optimizer takes one point at a time. Pass constraints on single points only, and "
            "one number for each of `fixed_features`."
        )
    for term in call.domain.equalities:
        discrete = grid.values.keys() & set(term.columns.tolist())
        if discrete:
            raise ValueError(
                f"`equality_constraints` involves the discrete feature {min(discrete)}. Keep them "
                "to continuous features, or list the combinations for "
                "`optimize_acqf_mixed_decoupled`."
            )


def _relaxable(grid: Grid, domain: Domain, max_values: int) -> Grid:
    """The ordinal features to optimize as continuous ones, and to round at the end.

    They have more than `max_values` values, and are in no constraint that rounding could break.
    """
    if domain.nonlinear:
        return Grid({}, {})
    constrained = {j for term in domain.inequalities for j in term.columns.tolist()}
    many_valued = {j: values for j, values in grid.ordinal.items() if len(values) > max_values}
    return Grid(many_valued, {}).without(constrained)


def _post_processing(
    relaxed: Grid, users_function: Callable[[Tensor], Tensor] | None, flat: bool
) -> Callable[[Tensor], Tensor] | None:
    """A function that rounds the `relaxed` features of `b x 1 x d` points, then calls the user's.

    With `flat` the user's function gets `b x d` points, as from BoTorch if any feature is discrete.
    """
    if not relaxed.values and users_function is None:
        return None

    def process(X: Tensor) -> Tensor:
        if relaxed.values:
            X = torch.from_numpy(relaxed.rounded(as_array(X))).to(X)
        if users_function is None:
            return X
        if not flat:
            return users_function(X)
        result = users_function(X[:, 0])
        if isinstance(result, Tensor) and result.ndim:
            return result[:, None]
        return result  # The pipeline refuses it, with a clear error.

    return process
