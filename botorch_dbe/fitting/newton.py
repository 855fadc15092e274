"""Newton steps within bounds, for a fit whose evaluations are expensive.

The loss supplies an estimate H of its Hessian, anew whenever the point has moved far. A BFGS update
corrects H along each shorter step s, over which the gradient has changed by y:

    H = H - H s sᵀ H / (sᵀ H s) + y yᵀ / (sᵀ y)
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import lsq_linear

from botorch_dbe.engine.restart import Restart
from botorch_dbe.engine.results import StopReason
from botorch_dbe.engine.settings import SolverSettings

_LONGEST = 2.0  # Of a step in any variable, most of which are logarithms.
_FAR, _LARGE_GAIN = 0.3, 1.5e-3  # After such a move, with such a gain ahead, H is computed anew.
_DAMPING = 0.3
_FLATTEST = 1e-9  # The least curvature of the quadratic model.
_SUFFICIENT = 1e-4  # The share of the predicted gain that a step must reach.
_MAX_FAILURES = 4  # Steps in a row that do not.


class Newton:
    """A solver for the driver, with L-BFGS-B's tolerances, and the `evaluate` that goes with it.

    `loss` maps a `1 x p` point to its value and gradient, and `with_hessian` also to H.
    """

    def __init__(self, loss: Callable[..., tuple], with_hessian: Callable[..., tuple]) -> None:
        self._loss, self._with_hessian = loss, with_hessian
        self._wants_hessian, self._hessian = True, np.empty(0)

    def evaluate(self, rows: Sequence[int], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._wants_hessian:
            return self._loss(rows, x)
        values, gradients, self._hessian = self._with_hessian(x)
        return values, gradients

    async def solve(
        self, restart: Restart, settings: SolverSettings
    ) -> tuple[np.ndarray, StopReason]:
        problem, options = restart.problem, settings.options
        x, (value, gradient) = problem.x0, await restart.ask(problem.x0)
        H, anchor, longest, failures = self._hessian, x, _LONGEST, 0
        while failures < _MAX_FAILURES and np.isfinite(H).all():
            lower, upper = problem.lower - x, problem.upper - x
            if np.abs((-gradient).clip(lower, upper)).max() <= options["gtol"]:
                return x, StopReason.CONVERGED
            box = lower.clip(-longest), upper.clip(None, longest)
            # Where the loss levels off, as exp(-2 x) does, H misses a curvature like its slope.
            step = _step(H + _DAMPING * np.diag(np.abs(gradient)), gradient, *box)
            new = (x + step).clip(problem.lower, problem.upper)
            predicted = -gradient @ step / 2
            self._wants_hessian = np.abs(new - anchor).max() > _FAR and predicted > _LARGE_GAIN
            new_value, new_gradient = await restart.ask(new)
            gain = value - new_value
            if not gain >= _SUFFICIENT * predicted:
                longest, failures = np.abs(step).max() / 4, failures + 1
                continue
            if self._wants_hessian:
                H, anchor = self._hessian, new
            else:
                H = _updated(H, step, new_gradient - gradient)
            x, value, gradient = new, new_value, new_gradient
            longest, failures = min(2 * longest, _LONGEST), 0
            restart.iterated(x)
            if max(gain, predicted) <= options["ftol"] * max(abs(value), 1.0):
                return x, StopReason.CONVERGED
            if restart.iterations >= options["maxiter"]:
                return x, StopReason.MAX_ITERATIONS
        return x, StopReason.LINE_SEARCH_FAILED


def _updated(H: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    Hs = H @ s
    if not min(s @ y, s @ Hs) > 0.0:  # The update would make H indefinite.
        return H
    return H - np.outer(Hs, Hs) / (s @ Hs) + np.outer(y, y) / (s @ y)


def _step(H: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The minimum of the quadratic model within bounds."""
    curvatures, axes = np.linalg.eigh(H)
    roots = np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
    # With H = Aᵀ A, the model is |A step + A⁻ᵀ gradient|² / 2 plus a constant.
    A, b = roots[:, None] * axes.T, -(gradient @ axes) / roots
    return lsq_linear(A, b, (lower, np.maximum(upper, lower + 1e-300)), "bvls", tol=1e-14).x
