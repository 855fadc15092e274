"""The state of one restart, whatever its solver.

A solver gets values and gradients through `Restart.ask`, which waits for the next batched
evaluation. The restart counts them, replaces those that are not finite, and keeps the best point.
"""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from botorch_dbe.engine.report import is_recording, wants_paths
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.engine.settings import Callback

# Constraint violations: what a solver's last point may have, and what any other one may.
SOLVER_SLACK, _STRICT_SLACK = 1e-5, 1e-9
_STEEPEST_EDGE = 1e4  # A larger slope may be a finite difference across a jump.
PROHIBITIVE = 1e20  # A rise in value that makes a constrained solver shorten its step.

# A point, its value and its gradient. The point is held as bytes, which are cheap to copy, to
# compare and to join into a batch. One is made for every evaluation, so it is a plain tuple.
Evaluated = tuple[bytes, float, np.ndarray]


@dataclass(frozen=True)
class Problem:
    """What one restart is to solve, in n variables.

    Attributes:
        x0: `n`, the start.
        lower: `n` lower bounds, which may be infinite.
        upper: `n` upper bounds, which may be infinite.
        constraints: SciPy's constraint dictionaries.
        callback: Called with the point and its value after each iteration.
        nonlinear: The inequality among `constraints` that may saturate, if there is one.
    """

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constraints: Sequence[dict[str, Any]] = ()
    callback: Callback | None = None
    nonlinear: dict[str, Any] | None = None

    def satisfied(self, x: np.ndarray, slack: float) -> bool:
        """Whether `x` violates no constraint by more than `slack`."""
        for constraint in self.constraints:
            value = np.asarray(constraint["fun"](x, *constraint.get("args", ())))
            violation = np.abs(value) if constraint["type"] == "eq" else -value
            if not (violation <= slack).all():
                return False
        return True

    def at_steep_edge(self, x: np.ndarray) -> bool:
        """Whether `x` is feasible but for a tiny distance, in which `nonlinear` falls steeply.

        A constraint that saturates is far steeper at its edge than at the start, which scaled it.
        """
        if self.nonlinear is None:
            return False
        gradient_norms = np.linalg.norm(self.nonlinear["jac"](x), axis=1).clip(1.0, _STEEPEST_EDGE)
        near = (self.nonlinear["fun"](x) >= -SOLVER_SLACK * gradient_norms).all()
        others = replace(self, constraints=[c for c in self.constraints if c is not self.nonlinear])
        return bool(near) and others.satisfied(x, SOLVER_SLACK)


@dataclass
class Round:
    """What the restarts share with the driver.

    Attributes:
        evaluated: The future that all of them wait for. It gets a row for each: the value, the
            gradient, and whether both are finite.
        indices: The indices of the waiting restarts.
        points: Their points, as bytes.
        out_of_time: Whether the deadline had passed at the end of the latest evaluation.
    """

    evaluated: asyncio.Future[list[tuple[float, np.ndarray, bool]]]
    indices: list[int] = field(default_factory=list)
    points: list[bytes] = field(default_factory=list)
    out_of_time: bool = False


class Stopped(Exception):
    """Ends a restart from inside its solver."""

    def __init__(self, reason: StopReason) -> None:
        self.reason = reason


class Restart:
    """The link between one solver and the rounds.

    Attributes:
        problem: What it solves.
        iterations: The solver's iterations so far.
        evaluations: The points evaluated so far.
    """

    def __init__(self, index: int, problem: Problem, round_: Round, max_evaluations: float) -> None:
        self.problem = problem
        self.iterations = 0
        self.evaluations = 0
        self._index = index
        self._round = round_
        self._max_evaluations = max_evaluations
        # The solver's iterate and the latest point, with what the solver was told about them.
        self._iterate: Evaluated = (b"", math.nan, problem.x0)
        self._latest = self._iterate
        self._latest_is_finite = True
        self._met_non_finite = False
        self._best_point, self._best_value = b"", math.inf
        self._values: list[float] | None = [] if is_recording() else None
        self._path: list[bytes] | None = [] if wants_paths() else None

    async def ask(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Wait for the value and gradient at `x`. Both are always finite."""
        point = x.tobytes()
        if self.evaluations and point == self._latest[0]:  # SciPy, too, does not ask twice.
            return self._latest[1:]
        round_ = self._round
        row = len(round_.points)
        round_.indices.append(self._index)
        round_.points.append(point)
        value, gradient, finite = (await round_.evaluated)[row]
        if round_.out_of_time and math.isnan(value):  # The round was cut short before this point.
            raise Stopped(StopReason.TIMEOUT)
        self._record_evaluation(x, point, value)
        if round_.out_of_time:
            raise Stopped(StopReason.TIMEOUT)
        if len(gradient) != len(x):
            gradient = gradient[: len(x)]
        if not finite:
            value, gradient = self._backtracking_values(x)
        self._latest, self._latest_is_finite = (point, value, gradient), finite
        if self.evaluations == 1:
            self._iterate = self._latest
        return value, gradient

    def _record_evaluation(self, x: np.ndarray, point: bytes, value: float) -> None:
        self.evaluations += 1
        if self._values is not None:
            self._values.append(value)
            if self._path is not None:
                self._path.append(point)
        if -math.inf < value < self._best_value and (
            not self.problem.constraints or self.problem.satisfied(x, _STRICT_SLACK)
        ):
            self._best_point, self._best_value = point, value

    def _backtracking_values(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """A value and gradient to replace ones that are not finite, so a line search backs off.

        From the iterate (t = 0) to `x` (t = 1) they describe f + s t - 2 s t², s < 0 being the
        slope at the iterate. Its minimum is at a quarter of the step. Constrained solvers trade
        value against violation, so they get a value that no gain in feasibility can pay for.
        """
        if self.evaluations == 1:
            raise Stopped(StopReason.NOT_FINITE)
        self._met_non_finite = True
        point, value, gradient = self._iterate
        # At t = 1 the value is f - s, and the slope is -3 s.
        slope = float(gradient @ (x - np.frombuffer(point)))
        rise = abs(slope) or 1.0 + abs(value)
        if self.problem.constraints:
            rise += PROHIBITIVE
        return math.nextafter(value + rise, math.inf), -3.0 * gradient

    def iterated(self, x: np.ndarray) -> None:
        """The solver has finished an iteration, at `x`."""
        self.iterations += 1
        if self._latest_is_finite:
            self._iterate = self._latest
        if self.problem.callback is not None:
            value = self._value_at(x.tobytes())
            try:
                self.problem.callback(x.copy(), value)
            except StopIteration:
                raise Stopped(StopReason.CALLBACK) from None
        if self.evaluations > self._max_evaluations:
            raise Stopped(StopReason.MAX_EVALUATIONS)

    def _value_at(self, point: bytes) -> float:
        """The value at the latest, the current or the best point, and NaN at any other."""
        if point == self._latest[0] and self._latest_is_finite:
            return self._latest[1]
        if point == self._iterate[0]:
            return self._iterate[1]
        return self._best_value if point == self._best_point else math.nan

    def result(self, x: np.ndarray | None, reason: StopReason, prefer_best: bool) -> RestartResult:
        """Sum up, given the solver's last point, or None if the solver was interrupted."""
        if x is None:
            at_iterate = reason in (StopReason.CALLBACK, StopReason.MAX_EVALUATIONS)
            x = np.frombuffer(self._iterate[0]) if at_iterate else self.problem.x0
        value = self._value_at(x.tobytes())
        feasible = self.problem.satisfied(x, SOLVER_SLACK) or self.problem.at_steep_edge(x)
        prefer_best = prefer_best or self._met_non_finite or reason is StopReason.TIMEOUT
        if self._best_value < math.inf:
            if not feasible or math.isnan(value) or (prefer_best and self._best_value < value):
                x, value = np.frombuffer(self._best_point), self._best_value
        elif not feasible and reason is not StopReason.TIMEOUT:
            reason = StopReason.INFEASIBLE
        path = None
        if self._path is not None:
            path = np.frombuffer(bytearray().join(self._path)).reshape(len(self._path), len(x))
        return RestartResult(
            x=x.copy(),
            value=value,
            iterations=self.iterations,
            evaluations=self.evaluations,
            stop_reason=reason,
            values=None if self._values is None else np.array(self._values),
            path=path,
        )
