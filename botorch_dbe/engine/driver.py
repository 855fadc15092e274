"""The loop that runs all restarts in rounds.

Each restart is an asyncio task, which runs its solver until that needs a value and a gradient. When
all tasks wait, their points are evaluated in one batch and the tasks resume. A restart that has
ended asks for nothing more, so the batch shrinks.

The driver steps it by hand, so it also works where `asyncio.run` cannot: inside a running loop.
"""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextvars import Context
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import minimize, rosen, rosen_der

from botorch_dbe.engine import lbfgsb, scipy_minimize
from botorch_dbe.engine.deadline import NEVER, Deadline
from botorch_dbe.engine.restart import Problem, Restart, Round, Stopped
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.engine.settings import LBFGSB, SolverSettings, parse_solver

BYTES_PER_RESTART = 2000  # The least that a task and its solver hold. All exist at one time.

# (indices of k restarts, their k x n points) -> (k values, k x n gradients). Restarts with fewer
# than n variables are padded with zeros.
Evaluate = Callable[[Sequence[int], np.ndarray], tuple[np.ndarray, np.ndarray]]
Solver = Callable[[Restart, SolverSettings], Awaitable[tuple[np.ndarray, StopReason]]]


def run(
    evaluate: Evaluate,
    problems: Sequence[Problem],
    settings: SolverSettings,
    deadline: Deadline = NEVER,
    at_starts: Callable[[tuple[np.ndarray, np.ndarray]], None] | None = None,
    solver: Solver | None = None,
) -> tuple[list[RestartResult], list[int]]:
    """Minimize from every start. Returns the results and the batch size of each round.

    `at_starts` is given the values and gradients of the first round.
    """
    if solver is None:
        direct = settings.method == LBFGSB and direct_lbfgsb_works()
        solver = lbfgsb.solve if direct else scipy_minimize.solve
    loop = SteppedLoop()  # type: ignore[abstract]
    round_ = Round(asyncio.Future(loop=loop))
    width = max(len(problem.x0) for problem in problems)
    tasks: list[asyncio.Task[RestartResult]] = []
    errors: list[Exception] = []
    batch_sizes = []
    try:
        for index, problem in enumerate(problems):
            restart = Restart(index, problem, round_, settings.max_evaluations)
            tasks.append(asyncio.Task(_run_restart(solver, restart, settings, errors), loop=loop))
        loop.run_ready()
        while round_.points and not errors:
            batch_sizes.append(len(round_.points))
            answer = _evaluate_round(round_, evaluate, width, deadline)
            if at_starts is not None and len(batch_sizes) == 1:
                at_starts(answer)
            loop.run_ready()
        if errors:
            raise errors[0]
        return [task.result() for task in tasks], batch_sizes
    finally:
        errors.clear()
        for task in tasks:
            task.cancel()
        loop.run_ready()


async def _run_restart(
    solver: Solver, restart: Restart, settings: SolverSettings, errors: list[Exception]
) -> RestartResult:
    """One restart's task. An error is also put in `errors`, which ends the rounds at once."""
    x: np.ndarray | None
    try:
        if len(restart.problem.x0):
            x, reason = await solver(restart, settings)
        else:
            x, reason = restart.problem.x0, StopReason.CONVERGED
        if not restart.evaluations:  # The bounds left the solver nothing to choose.
            await restart.ask(x)
    except Stopped as stop:
        x, reason = None, stop.reason
    except Exception as error:
        errors.append(error)
        raise
    return restart.result(x, reason, prefer_best=settings.guarded)


def _evaluate_round(round_: Round, evaluate: Evaluate, width: int, deadline: Deadline) -> Any:
    """Evaluate the waiting points, padded to `width` variables, and give each task its row."""
    evaluated, indices, points = round_.evaluated, tuple(round_.indices), round_.points
    joined = bytearray().join(points)
    if len(joined) < 8 * width * len(points):
        joined = bytearray().join([point.ljust(8 * width, b"\0") for point in points])
    values, gradients = evaluate(indices, np.ndarray((len(points), width), buffer=joined))
    round_.out_of_time = deadline.passed
    round_.evaluated = asyncio.Future(loop=evaluated.get_loop())
    round_.indices, round_.points = [], []
    numbers = values.tolist()
    # One number that is finite only if all values and gradients are: the cheapest test.
    if math.isfinite(sum(numbers) + float(np.vdot(gradients, gradients))):
        finite = [True] * len(numbers)
    else:
        finite = (np.isfinite(values) & np.isfinite(gradients).all(1)).tolist()
    evaluated.set_result([(numbers[i], gradients[i], finite[i]) for i in range(len(numbers))])
    return values, gradients


@cache
def direct_lbfgsb_works() -> bool:
    """Whether SciPy's private routine, as we call it, still does what public `minimize` does."""
    x0, lower, upper = np.array([-1.0, 2.0]), np.array([-2.0, -np.inf]), np.array([0.5, np.inf])
    expected = minimize(rosen, x0, jac=rosen_der, method=LBFGSB, bounds=list(zip(lower, upper)))

    def evaluate(_: Sequence[int], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.array([rosen(points[0])]), rosen_der(points[0])[None]

    settings = parse_solver(LBFGSB, {"maxiter": 100}, constrained=False)
    try:
        (found,), _ = run(evaluate, [Problem(x0, lower, upper)], settings, solver=lbfgsb.solve)
    except Exception:
        return False
    return (
        np.array_equal(found.x, expected.x)
        and (found.iterations, found.evaluations) == (expected.nit, expected.nfev)
        and found.stop_reason is StopReason.CONVERGED
    )


class SteppedLoop(asyncio.AbstractEventLoop):
    """Runs asyncio tasks that wait for plain futures only: no selector, timer or thread.

    It counts as the running loop only during `run_ready`. In between, the caller's own loop
    (Jupyter's, say) is in place, and so are the caller's thread and signal handlers.
    """

    def __init__(self) -> None:
        self._ready: deque[tuple[Context, Callable[..., object], tuple[Any, ...]]] = deque()

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        self._ready.append((context, callback, args))

    def get_debug(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Nothing to log: the driver raises its tasks' exceptions itself."""

    def run_ready(self) -> None:
        """Run until every task has ended or waits for a future."""
        outer = asyncio._get_running_loop()
        # From Python 3.14 a thread has one current task, not one for each loop.
        outer_task = None if outer is None else asyncio.current_task(outer)
        ready = self._ready
        try:
            if outer is not None and outer_task is not None:
                asyncio._leave_task(outer, outer_task)
            asyncio._set_running_loop(self)
            while ready:
                context, callback, args = ready.popleft()
                context.run(callback, *args)
        finally:
            asyncio._set_running_loop(outer)
            if outer is not None and outer_task is not None and not asyncio.current_task(outer):
                asyncio._enter_task(outer, outer_task)
