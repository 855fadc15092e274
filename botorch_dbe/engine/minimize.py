"""`minimize_batched`: multi-start minimization of a NumPy function, with batched evaluations."""

from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from botorch_dbe.argument_checks import boolean_error, is_boolean, require_memory
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import BYTES_PER_RESTART, run
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.settings import adapt_callback, parse_solver
from botorch_dbe.runtime.blas_threads import single_blas_thread


def minimize_batched(
    fun: Callable[[np.ndarray], tuple[ArrayLike, ArrayLike]],
    x0: ArrayLike,
    *,
    bounds: Bounds | Sequence[tuple[float | None, float | None]] | None = None,
    constraints: dict[str, Any] | Sequence[dict[str, Any]] = (),
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    callback: Callable[..., object] | None = None,
    timeout_sec: float | None = None,
) -> list[RestartResult]:
    """Minimize from many starts, with one solver for each and batched evaluations.

    Every restart takes the path that `scipy.optimize.minimize` would take from its start alone.
    Powell's may end at a better point of that path than the one that SciPy returns.

    Args:
        fun: Maps `k x n` points to their `k` values and `k x n` gradients. `k` is the number of
            restarts still active.
        x0: `b x n` starts. They are clipped to the bounds.
        bounds: A `scipy.optimize.Bounds`, or `n` pairs `(lower, upper)` with None for no bound.
        constraints: SciPy's constraint dictionaries, on one point.
        method: A SciPy method that needs no Hessian. By default L-BFGS-B, or SLSQP if there are
            constraints.
        options: Solver options, in SciPy's or BoTorch's spelling.
        callback: Called after each iteration of each restart, in either of SciPy's forms. Raising
            `StopIteration` ends that restart.
        timeout_sec: After this time no new round starts.

    Returns:
        A list of `b` `RestartResult`s in the order of the starts, each with an `x` of shape `n`.

    Example:
        >>> import numpy as np
        >>> from botorch_dbe import minimize_batched
        >>> def fun(x):  # k x n points -> k values, k x n gradients
        ...     return (x**2).sum(axis=1), 2 * x
        >>> x0 = np.array([[3.0, 2.0], [2.0, 4.0]])
        >>> results = minimize_batched(fun, x0, bounds=[(1, 5), (1, 5)])
        >>> min(results, key=lambda result: result.value).x.tolist()
        [1.0, 1.0]
    """
    began = perf_counter()
    deadline = Deadline.after(timeout_sec)
    starts = np.array(x0, dtype=np.float64)
    if starts.ndim != 2 or not starts.size or not np.isfinite(starts).all():
        raise ValueError(
            f"`x0` must be a finite `b x n` array with one start in each row. Got shape "
            f"{starts.shape}; for one start pass `x0[None]`."
        )
    require_memory("x0", len(starts) * BYTES_PER_RESTART)
    lower, upper = _parse_bounds(bounds, starts.shape[1])
    starts = starts.clip(lower, upper)
    listed = _checked_constraints(constraints, starts[0])
    settings = parse_solver(method, options or {}, constrained=bool(listed))
    adapted = adapt_callback(callback)

    def evaluate(_: Sequence[int], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _checked_answer(fun(points), points.shape)

    problems = [Problem(start, lower, upper, listed, adapted) for start in starts]
    with single_blas_thread:
        results, sizes = run(evaluate, problems, settings, deadline)
    timings = {"search": perf_counter() - began}
    publish(Report(evaluator="function", batch_sizes=sizes, timings=timings, restarts=results))
    return results


def _parse_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        bounds = Bounds()
    try:
        if isinstance(bounds, Bounds):
            pairs = [np.broadcast_to(side, n) for side in (bounds.lb, bounds.ub)]
        else:
            pairs = [
                np.array([-np.inf if low is None else low for low, _ in bounds]),
                np.array([np.inf if high is None else high for _, high in bounds]),
            ]
        lower, upper = np.array(pairs, dtype=np.float64).reshape(2, n)
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must be {n} pairs (lower, upper), one per variable.") from None
    if not (lower <= upper).all():
        raise ValueError("`bounds` has NaN or a lower bound above its upper one. Correct the pair.")
    return lower, upper


def _checked_constraints(constraints: Any, x: np.ndarray) -> list[dict[str, Any]]:
    """The constraints as a list, after a trial of each at the start `x`."""
    listed = list(constraints) if isinstance(constraints, Sequence) else [constraints]
    if not all(
        isinstance(c, dict) and c.get("type") in ("eq", "ineq") and "fun" in c for c in listed
    ):
        raise ValueError(
            "`constraints` must be dictionaries with 'type' ('eq' or 'ineq'), 'fun' and, "
            "if you have it, 'jac'."
        )
    values = [c["fun"](x.copy(), *c.get("args", ())) for c in listed]
    for i, value in enumerate(values):
        if is_boolean(value):
            raise boolean_error(f"constraints[{i}]")
    equalities = sum(np.size(value) for c, value in zip(listed, values) if c["type"] == "eq")
    if equalities > len(x):  # SLSQP writes past its work array in this case.
        raise ValueError(
            f"`constraints` has {equalities} equalities for {len(x)} variables. "
            "Remove the redundant ones."
        )
    return listed


def _checked_answer(answer: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    expected = f"`fun` must return a pair: values of shape {shape[:1]}, gradients of shape {shape}."
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise ValueError(f"{expected} Got {type(answer).__name__}.")
    # Copies: restarts keep their rows, and `fun` may reuse its buffers.
    values, gradients = (np.array(part, dtype=np.float64) for part in answer)
    if values.shape != shape[:1] or gradients.shape != shape:
        raise ValueError(f"{expected} Got {values.shape} and {gradients.shape}.")
    return values, gradients
