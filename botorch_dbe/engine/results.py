"""What a restart leaves behind."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class StopReason(Enum):
    """Why a restart ended."""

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
    """The end of one restart.

    Attributes:
        x: The final point.
        value: The function's value there; NaN if the restart met no finite one.
        iterations: Solver iterations.
        evaluations: Points evaluated, one in each round that the restart took part in.
        stop_reason: Why it ended.
        values: Inside `record()`, the value in each of its rounds.
        path: Inside `record(paths=True)`, the point in each of its rounds.
    """

    x: np.ndarray
    value: float
    iterations: int
    evaluations: int
    stop_reason: StopReason
    values: np.ndarray | None = None
    path: np.ndarray | None = None
