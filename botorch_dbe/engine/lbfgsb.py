"""L-BFGS-B stepped through SciPy's reverse-communication routine.

The routine is private to SciPy, and this is the only file that knows it. The driver checks it
against public `minimize` before it relies on it.
"""

import numpy as np
import scipy.linalg.lapack
import scipy.optimize

from botorch_dbe.engine.restart import Restart
from botorch_dbe.engine.results import StopReason
from botorch_dbe.engine.settings import EPSILON, SolverSettings

_NEW_ITERATE, _EVALUATE, _CONVERGED, _ABNORMAL = 1, 3, 4, 8
_REASONS = {_CONVERGED: StopReason.CONVERGED, _ABNORMAL: StopReason.LINE_SEARCH_FAILED}
_INTEGER = np.int64 if getattr(scipy.linalg.lapack, "HAS_ILP64", False) else np.int32
# The routine's code for a variable's bounds, at [has a lower one] + 2 * [has an upper one].
_BOUND_CODES = np.array([0, 1, 3, 2], _INTEGER)


async def solve(restart: Restart, settings: SolverSettings) -> tuple[np.ndarray, StopReason]:
    """Run L-BFGS-B for one restart. Returns its last point and why it stopped."""
    setulb = scipy.optimize._lbfgsb.setulb
    problem, options = restart.problem, settings.options
    n, m = len(problem.x0), options["maxcor"]
    factr, pgtol = options["ftol"] / EPSILON, options["gtol"]
    maxls, maxiter = options["maxls"], options["maxiter"]

    # The routine reads raw memory without checking it: every array is our own and contiguous.
    has_lower, has_upper = np.isfinite(problem.lower), np.isfinite(problem.upper)
    lower, upper = np.where(has_lower, problem.lower, 0.0), np.where(has_upper, problem.upper, 0.0)
    codes = _BOUND_CODES[has_lower + 2 * has_upper]
    x = np.array(problem.x0, dtype=np.float64)
    value = 0.0
    gradient = np.zeros(n)
    # The routine's workspace, and the state that it keeps between calls.
    work = np.zeros((2 * m + 5) * n + (11 * m + 8) * m)
    indices = np.zeros(3 * n, _INTEGER)
    task = np.zeros(2, _INTEGER)
    flags = np.zeros(4, _INTEGER)
    saved_ints = np.zeros(44, _INTEGER)
    saved_floats = np.zeros(29)
    line_search_task = np.zeros(2, _INTEGER)

    while True:
        setulb(
            m, x, lower, upper, codes, value, gradient, factr, pgtol,
            work, indices, task, flags, saved_ints, saved_floats, maxls, line_search_task,
        )  # fmt: skip
        state = task.item(0)
        if state == _EVALUATE:
            value, gradient[:] = await restart.ask(x)
        elif state == _NEW_ITERATE:
            restart.iterated(x)
            if restart.iterations >= maxiter:
                return x, StopReason.MAX_ITERATIONS
        else:
            return x, _REASONS.get(state, StopReason.SOLVER_FAILED)
