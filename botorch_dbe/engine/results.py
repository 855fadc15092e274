"""The result of one restart, and the reasons for which a restart may end."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class StopReason(Enum):
    """Why a restart ended. A member's `value` is the text that a `Report` prints.

    Attributes:
        CONVERGED: The solver met its tolerance.
        MAX_ITERATIONS: It reached `maxiter`.
        MAX_EVALUATIONS: It used up `maxfun`.
        TIMEOUT: `timeout_sec` ran out.
        CALLBACK: The callback raised `StopIteration`.
        LINE_SEARCH_FAILED: The solver found no acceptable step.
        NOT_FINITE: The value or the gradient was NaN or infinite at the start.
        INFEASIBLE: The restart found no point that satisfies the constraints.
        SOLVER_FAILED: The solver gave up for another reason.

    Example:
        >>> from botorch_dbe import StopReason
        >>> StopReason.TIMEOUT.normal, StopReason.INFEASIBLE.normal
        (True, False)
        >>> StopReason.MAX_ITERATIONS.value
        'iteration limit'
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "iteration limit"
    MAX_EVALUATIONS = "evaluation limit"
    TIMEOUT = "timeout"
    CALLBACK = "stopped by callback"
    LINE_SEARCH_FAILED = "line search failed"
    NOT_FINITE = "value or gradient not finite"
    INFEASIBLE = "no feasible point"
    SOLVER_FAILED = "solver failed"

    @property
    def normal(self) -> bool:
        """Whether the restart converged or met a limit that the caller set."""
        return self in (
            StopReason.CONVERGED,
            StopReason.MAX_ITERATIONS,
            StopReason.MAX_EVALUATIONS,
            StopReason.TIMEOUT,
            StopReason.CALLBACK,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class RestartResult:
    """Where one restart ended, and what it took to get there.

    Attributes:
        x: The final point: `q x d` for an acquisition function, before post-processing; a vector of
            the `n` variables for `minimize_batched` or a fit.
        value: The function's value there; NaN if the restart met no finite one.
        iterations: Solver iterations.
        evaluations: Points evaluated, one in each round that the restart took part in.
        stop_reason: Why it ended.
        values: Inside `record()`, a vector with the value in each of its rounds; else None.
        path: Inside `record(paths=True)`, the point in each of its rounds, stacked along a new
            first dimension; else None.

    Example:
        >>> import numpy as np
        >>> from botorch_dbe import minimize_batched
        >>> def fun(x):  # k x n points -> k values, k x n gradients
        ...     return (x**2).sum(axis=1), 2 * x
        >>> (result,) = minimize_batched(fun, np.array([[3.0, 2.0]]))
        >>> result.x.shape, round(result.value, 6), result.stop_reason.name
        ((2,), 0.0, 'CONVERGED')
    """

    x: np.ndarray
    value: float
    iterations: int
    evaluations: int
    stop_reason: StopReason
    values: np.ndarray | None = None
    path: np.ndarray | None = None
