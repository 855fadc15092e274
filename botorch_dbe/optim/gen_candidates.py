"""The drop-in for `gen_candidates_scipy`: the local search alone, from the caller's starts."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_dbe.adapters.compat import gen_candidates_scipy
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.models.joint_size import require_joint_posterior
from botorch_dbe.adapters.small_constraints import warn_of_small_constraints
from botorch_dbe.argument_checks import check_callable, require_data, require_memory
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import BYTES_PER_RESTART
from botorch_dbe.errors import ShapeError
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.gp.backend import as_array
from botorch_dbe.pipeline.arguments import Arguments, mark_as_ours, named_constraints
from botorch_dbe.pipeline.batched_models import differs_by_start, optimize_batched_model
from botorch_dbe.pipeline.default_stages import CONTINUOUS
from botorch_dbe.pipeline.finish.final_values import finish
from botorch_dbe.pipeline.options import parse_options
from botorch_dbe.pipeline.randomness import Randomness
from botorch_dbe.pipeline.step import optimize_step
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.space.domain import parse_domain
from botorch_dbe.space.fixed_features import make_levels, parse_fixed

# Like `gen_candidates_scipy`, it lets the function's warnings through.
_STAGES = replace(CONTINUOUS, finish=partial(finish, quiet=False))


@mark_as_ours
@replaces(gen_candidates_scipy)
def gen_candidates_decoupled(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: float | Tensor | None = None,
    upper_bounds: float | Tensor | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None,
    options: dict[str, Any] | None = None,
    fixed_features: dict[int, Any] | None = None,
    timeout_sec: float | None = None,
    use_parallel_mode: bool | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximize from each of the given starts. It replaces BoTorch's `gen_candidates_scipy`.

    Call it yourself, or pass it to any of BoTorch's optimizers that takes `gen_candidates`.

    Args:
        initial_conditions: `b x q x d` starts, or one of shape `q x d`.
        acquisition_function: The function to maximize. It maps `b x q x d` points to `b` values.
        lower_bounds: A number, or a tensor of shape `d` or `q x d`. None is no bound.
        upper_bounds: A number, or a tensor of shape `d` or `q x d`. None is no bound.
        inequality_constraints: Triples `(indices, coefficients, rhs)` for
            `sum(coefficients * x[indices]) >= rhs`. Indices of shape `k` constrain each point.
            Indices of shape `k x 2` are pairs (point, feature), for a constraint across points.
        equality_constraints: Such triples for `sum(coefficients * x[indices]) == rhs`.
        nonlinear_inequality_constraints: Pairs `(function, single)` for `function(x) >= 0`, where x
            is one point of shape `d` if `single`, and otherwise the `q x d` batch.
        options: BoTorch's options, such as `maxiter`, `seed` and `batch_limit`. We add `evaluator`
            ("auto", "autograd" or "fused") and `scaling` ("unit", "none" or "lengthscale").
        fixed_features: Values by feature index: numbers, or tensors with one value per start.
        timeout_sec: One time limit for the whole call. The best points so far are returned.
        use_parallel_mode: If False, the function may differ from start to start, as that of a
            batched model does. It then always gets points in the shape of the starts, and its
            values keep their shape. Restarts are decoupled either way.

    Returns:
        Candidates in the shape of the starts, and their `b` values. A restart that found no finite
        value, or no feasible point where no other did either, has the value -inf.

    Example:
        >>> import torch
        >>> from botorch.acquisition import qLogExpectedImprovement
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_dbe import gen_candidates_decoupled
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sum(dim=-1, keepdim=True)
        >>> acqf = qLogExpectedImprovement(SingleTaskGP(X, Y), best_f=Y.max())
        >>> starts = torch.rand(4, 1, 2, dtype=torch.float64)
        >>> candidates, values = gen_candidates_decoupled(starts, acqf, 0.0, 1.0)
        >>> candidates.shape, values.shape
        (torch.Size([4, 1, 2]), torch.Size([4]))
    """
    deadline = Deadline.after(timeout_sec)
    starts = initial_conditions
    check_callable(acquisition_function, "acquisition_function")
    usable = isinstance(starts, Tensor) and starts.is_floating_point() and not starts.is_meta
    if not usable:
        raise ValueError("`initial_conditions` must be floating-point. Pass a `b x q x d` tensor.")
    if starts.ndim < 2 or not starts.numel():
        raise ShapeError(
            f"`initial_conditions` has shape {tuple(starts.shape)}. Pass a `b x q x d` tensor."
        )
    acqf = unwrap(acquisition_function)
    may_differ = starts.ndim > 3 if use_parallel_mode is None else not use_parallel_mode
    *batch, q, d = starts.shape
    b = math.prod(batch)
    require_joint_posterior("initial_conditions", q, acqf)
    require_memory("initial_conditions", b * BYTES_PER_RESTART)

    def run() -> tuple[Tensor, Tensor]:
        lower = _broadcast_bound(lower_bounds, "lower_bounds", -math.inf, starts)
        upper = _broadcast_bound(upper_bounds, "upper_bounds", math.inf, starts)
        constraints = named_constraints(
            inequality_constraints, equality_constraints, nonlinear_inequality_constraints
        )
        name = "`lower_bounds` with `upper_bounds`"
        domain = parse_domain(lower, upper, name, constraints, q, starts)
        fixed = parse_fixed(fixed_features, "fixed_features", b, q, d)
        given = as_array(starts).reshape(b, q, d)
        parsed = parse_options(options, domain.constrained)
        call = Arguments(
            domain=domain,
            levels=make_levels(domain, fixed, given, b, "`initial_conditions`"),
            options=parsed,
            randomness=Randomness(parsed.seed),
            q=q,
            constraints=constraints,
        )
        with call.scope(acqf):
            if may_differ:
                with call.randomness.as_global_rng():
                    differs = differs_by_start(acqf, starts)
                if differs:
                    return optimize_batched_model(call, acqf, starts, deadline)
            found = optimize_step(call, _STAGES, call.read(acqf), deadline).without_infeasible()
        candidates = domain.tensor(found.X).view(starts.shape)
        values = domain.tensor(found.values).view(batch or 1)
        return candidates, values

    X, values = with_gradients(run)
    warn_of_small_constraints([acqf], X)
    return X, values


def _broadcast_bound(bound: Any, name: str, default: float, starts: Tensor) -> np.ndarray:
    """The lower or upper bound as a `q x d` array, which is `default` if `bound` is None."""
    if isinstance(bound, Tensor):
        require_data(bound, f"`{name}`")
    try:
        return np.broadcast_to(as_array(default if bound is None else bound), starts.shape[-2:])
    except (TypeError, ValueError):
        raise ShapeError(
            f"`{name}` does not fit starts of shape {tuple(starts.shape)}. Pass a number, or a "
            "tensor of shape `d` or `q x d`."
        ) from None
