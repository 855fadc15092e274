"""Public `scipy.optimize.minimize` as a coroutine.

The solver runs in a greenlet. Its objective switches out to the task, which awaits the round and
switches back in with the answer.

A saturating constraint, such as a sigmoid, is flat deep inside its region, so a step takes no heed
of it. It is flat outside too, so nothing leads the solver back. A step that lands there is refused,
and the solver goes on from its iterate with a shorter one.
"""

import warnings
from collections.abc import Callable
from contextvars import copy_context
from dataclasses import replace
from operator import call
from typing import Any

import numpy as np
from greenlet import getcurrent, greenlet
from scipy.optimize import Bounds, OptimizeResult, minimize

from botorch_dbe.engine.restart import PROHIBITIVE, SOLVER_SLACK, Problem, Restart
from botorch_dbe.engine.results import StopReason
from botorch_dbe.engine.settings import GRADIENT_FREE, LBFGSB, SLSQP, UNBOUNDED, SolverSettings

_MIN_SHARE = 0.25  # Of a violation, that the constraint's slope must account for.
# A refused step this much shorter than the longest shows a jump, which no solver can follow.
_JUMP = 1e-8
_PATIENCE = 3  # Iterations in a row that leave a violation exactly as it is.
_LIMIT, _EVALUATIONS = StopReason.MAX_ITERATIONS, StopReason.MAX_EVALUATIONS
_LINE_SEARCH = StopReason.LINE_SEARCH_FAILED
_REASON_BY_STATUS: dict[str, dict[int, StopReason]] = {
    **{method: {1: _LIMIT, 2: _LINE_SEARCH} for method in (LBFGSB, "bfgs", "cg", "newton-cg")},
    SLSQP: {8: _LINE_SEARCH, 9: _LIMIT},
    "tnc": {3: _EVALUATIONS, 4: _LINE_SEARCH},
    "trust-constr": {0: _LIMIT},
    "nelder-mead": {1: _EVALUATIONS, 2: _LIMIT},
    "powell": {1: _EVALUATIONS, 2: _LIMIT},
    "cobyla": {3: _EVALUATIONS, 20: _LIMIT},
}
# SLSQP starts from a unit Hessian. With a gradient far above this its subproblem loses the
# constraints to round-off, and it stops where it started.
_MAX_GRADIENT = 100.0
_USE_JACOBIANS = (SLSQP, "trust-constr")  # The methods that follow the constraints' gradients.


async def solve(restart: Restart, settings: SolverSettings) -> tuple[np.ndarray, StopReason]:
    """Run any SciPy method for one restart. Returns its last point and why it stopped."""
    options = dict(settings.options)
    factor = 1.0  # The solver sees the objective times this.
    guarded_slsqp = settings.guarded and settings.method == SLSQP
    if guarded_slsqp:
        _, gradient = await restart.ask(restart.problem.x0)
        factor = _MAX_GRADIENT / max(float(np.abs(gradient).max()), _MAX_GRADIENT)
        options["ftol"] *= factor  # It is absolute, and so stays as tight as the caller set it.
    if settings.method == LBFGSB:
        options["maxfun"] = settings.max_evaluations
    problem = restart.problem
    guard = None
    if settings.guarded and problem.nonlinear is not None and settings.method in _USE_JACOBIANS:
        guard = PlateauGuard(problem)
        if guarded_slsqp:
            problem = guard.for_slsqp(options["ftol"])

    def iterated(x: np.ndarray, *_: Any) -> None:
        if guard is not None and not guarded_slsqp:
            guard.moved_to(x)
        restart.iterated(x)

    solver = greenlet(_minimize)
    solver.gr_context = copy_context()
    enter = _OwnFilters().enter if settings.method in UNBOUNDED else call
    method = settings.custom or settings.method
    try:
        # The greenlet sends a point to evaluate while it lives, and SciPy's result when it ends.
        message = enter(solver.switch, problem, method, options, iterated)
        while not solver.dead:
            value, gradient = await restart.ask(message)
            if guard is not None and guard.refuses(message):
                value += PROHIBITIVE / factor
            message = enter(solver.switch, factor * value, factor * gradient)
    except Stuck:
        assert guard is not None
        return guard.iterate, _LINE_SEARCH
    finally:
        if not solver.dead:
            enter(solver.throw)
    restart.iterations = int(message.get("nit", restart.iterations))
    if message.success and guard is not None and guard.blocked:
        return message.x, _LINE_SEARCH  # The last step was tiny because it was cut short.
    if message.success:
        return message.x, StopReason.CONVERGED
    reasons = _REASON_BY_STATUS.get(settings.method, {})
    reason = reasons.get(message.get("status"), StopReason.SOLVER_FAILED)
    if guarded_slsqp and reason is _LINE_SEARCH and options["ftol"] < _round_off(message):
        reason = StopReason.CONVERGED  # No descent is left, and `ftol` is too fine to be met.
    return message.x, reason


class _OwnFilters:
    """Keeps a solver's warning filters to itself.

    SciPy's Wolfe line search evaluates inside `catch_warnings`. Interleaved solvers would leave
    those blocks out of order, and each put back another's filters.
    """

    def __init__(self) -> None:
        self._own: Any = None

    def enter(self, switch: Callable[..., Any], *args: Any) -> Any:
        outer = warnings.filters
        if self._own is not None:
            warnings.filters = self._own
        try:
            return switch(*args)
        finally:
            self._own = None if warnings.filters is outer else warnings.filters
            warnings.filters = outer


def _round_off(result: OptimizeResult) -> float:
    """How finely a solver can resolve the value at its last point."""
    size = abs(result.fun) + np.nansum(np.abs(result.jac * result.x))
    return float(1e3 * np.finfo(float).eps * size)


def _minimize(
    problem: Problem, method: Any, options: dict[str, Any], iterated: Callable[..., None]
) -> OptimizeResult:
    """The greenlet's body: SciPy's `minimize`, with an objective that switches to the task."""
    task = getcurrent().parent
    assert task is not None
    uses_gradient = method not in GRADIENT_FREE

    def objective(x: np.ndarray) -> Any:
        answer = task.switch(x)
        return answer if uses_gradient else answer[0]

    bounded = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
    return minimize(
        objective,
        problem.x0,
        method=method,
        jac=uses_gradient or None,
        bounds=Bounds(problem.lower, problem.upper) if bounded else None,
        constraints=problem.constraints,
        callback=iterated,
        tol=options.pop("tol", None),
        options=options,
    )


class Stuck(Exception):
    """The solver will get no further than its iterate."""


class PlateauGuard:
    """Follows one solver's iterates, and judges the steps that it tries from them.

    Attributes:
        iterate: `n`, the solver's latest accepted point.
        blocked: Whether a step from that point has been refused.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.nonlinear is not None
        self._problem = problem
        self._fun, self._jac = problem.nonlinear["fun"], problem.nonlinear["jac"]
        self.iterate, self._values = problem.x0, self._fun(problem.x0)
        self._longest = 0.0
        self._was_inside = False
        self._stalled_iterations = 0
        self.blocked = False

    def moved_to(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self.iterate):
            self.iterate, self._values = x.copy(), self._fun(x)
            self.blocked = False

    def for_slsqp(self, ftol: float) -> Problem:
        """The problem, with a constraint Jacobian that tells this guard of SLSQP's iterates.

        SLSQP's callback gets trial points. Its iterates are where it asks for the Jacobian.
        """

        def jac(x: np.ndarray) -> np.ndarray:
            if self.blocked and self.refuses(x):  # After ten trials it accepts any point.
                raise Stuck
            before = self._violation
            self.moved_to(x)
            self._require_progress(before, ftol)
            return self._jac(x)

        problem = self._problem
        constraints = [
            c | {"jac": jac} if c is problem.nonlinear else c for c in problem.constraints
        ]
        return replace(problem, constraints=constraints)

    @property
    def _violation(self) -> float:
        return -float(np.minimum(self._values, 0.0).sum())

    def _require_progress(self, before: float, ftol: float) -> None:
        """SLSQP never stops at a violation above `ftol`, even one that it has no means to lessen.

        That happens beyond a jump, and at an edge too steep for the candidates' dtype.
        """
        self._was_inside = self._was_inside or before <= SOLVER_SLACK
        self._stalled_iterations = (
            self._stalled_iterations + 1 if self._violation == before > ftol else 0
        )
        if self._was_inside and self._stalled_iterations >= _PATIENCE:
            raise Stuck

    def refuses(self, x: np.ndarray) -> bool:
        """Whether the step to `x` adds a violation that the slope at `x` is too flat to undo.

        A concave c has c(iterate) - c(x) ≤ |∇c(x)| |iterate - x|, and so is never refused.
        """
        added = np.minimum(self._values, 0.0) - self._fun(x)
        worse = added > SOLVER_SLACK
        if not worse.any():
            return False
        gradient_norms = np.linalg.norm(self._jac(x)[worse], axis=1)
        length = float(np.linalg.norm(x - self.iterate))
        if (gradient_norms * length >= _MIN_SHARE * added[worse]).all():
            return False
        if length < _JUMP * self._longest:
            raise Stuck
        self._longest = max(self._longest, length)
        self.blocked = True
        return True
