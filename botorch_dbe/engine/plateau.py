"""Keeps a solver off the plateau of a constraint that saturates, as a probability does.

Such a constraint is flat deep inside its region, so a step takes no heed of it. It is flat outside
too, so nothing leads the solver back. A step that lands there is refused, and the solver goes on
from its iterate with a shorter one.
"""

from dataclasses import replace

import numpy as np

from botorch_dbe.engine.restart import SOLVER_SLACK, Problem

_LEAST_SHARE = 0.25  # Of a violation, that the constraint's slope must account for.
# A refused step this much shorter than the longest shows a jump, which no solver can follow.
_JUMP = 1e-8
_PATIENCE = 3  # Iterations in a row that leave a violation exactly as it is.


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
        if (gradient_norms * length >= _LEAST_SHARE * added[worse]).all():
            return False
        if length < _JUMP * self._longest:
            raise Stuck
        self._longest = max(self._longest, length)
        self.blocked = True
        return True
