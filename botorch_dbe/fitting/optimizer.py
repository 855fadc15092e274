"""One attempt at a fit: L-BFGS-B on our loss, in the form of BoTorch's `optimizer` hook.

Each independent GP (an output of a batched model, or a member of a list) is one restart of the
engine. The final loss is checked against GPyTorch's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import OptimizationWarning
from botorch.optim.closures import get_loss_closure
from botorch.optim.core import OptimizationResult, OptimizationStatus
from botorch.optim.utils import get_parameters_and_bounds
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import run
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.engine.resume import resume
from botorch_dbe.engine.settings import LBFGSB, parse_solver
from botorch_dbe.errors import warn
from botorch_dbe.gp.backend import backend_for
from botorch_dbe.gp.likelihood.loss import Loss
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.warning_filters import muted

# GPyTorch takes |a - b|² as |a|² + |b|² - 2 a·b. So many lengthscales from the mean, that is off by
# 1e-10, which a small noise amplifies to the tolerance of our check.
_MAX_INPUT_SPREAD = 1e3
# L-BFGS-B also stops when one step gains little, which a poor estimate of the curvature can cause
# far from an optimum. A projected gradient above this shows that.
_MAX_FINAL_GRADIENT = 5e-3
_DEFAULT_FTOL = parse_solver(LBFGSB, {}, constrained=False).options["ftol"]


class WrongLoss(Unsupported):
    """Our loss is not GPyTorch's, and round-off does not explain it."""


@dataclass
class _Fit:
    """The fit of one model, which has b independent GPs with p raw hyperparameters each.

    Attributes:
        mll: The caller's marginal log likelihood.
        loss: Our loss and its gradient for that `mll`.
        start: `b x p` raw hyperparameters before the fit.
        problems: The start and bounds of each GP.
        results: The result of each GP, once solved.
        jitter: The most that the searches behind those results added to a diagonal.
    """

    mll: Any
    loss: Loss
    start: np.ndarray
    problems: list[Problem]
    results: list[RestartResult] = field(default_factory=list)
    jitter: float = 0.0


class FusedOptimizer:
    """The `optimizer` that we pass to `fit_gpytorch_mll`, which calls it once for each attempt.

    Attributes:
        results: The result of each GP in each attempt, for the report.
        batch_sizes: The number of active GPs in each round of all attempts.
        compiled: Whether the last attempt ran on the compiled loops.
    """

    def __init__(self, options: Mapping[str, Any] | None, timeout_sec: float | None) -> None:
        self._settings = parse_solver(LBFGSB, options or {}, constrained=False)
        self._timeout_sec = timeout_sec
        self._prepared: dict[int, _Fit] = {}
        self.results: list[RestartResult] = []
        self.batch_sizes: list[int] = []
        self.compiled = False

    def prepare(self, mlls: Sequence[Any]) -> None:
        """Solve the first attempts of a list's members in one run. It changes no model."""
        fits = [_read_fit(mll) for mll in mlls]
        self._solve(fits)
        self._prepared = {id(fit.mll): fit for fit in fits}

    def __call__(self, mll: Any, closure: None = None, **_: Any) -> OptimizationResult:
        fit = self._prepared.pop(id(mll), None)
        if fit is None:
            fit = _read_fit(mll)
            self._solve([fit])
        if fit.jitter == math.inf:
            raise NotPSDError("The kernel matrix is not positive definite, even with jitter.")
        if fit.jitter:
            warn(f"The kernel matrix needed a jitter of {fit.jitter:.1e}.", NumericalWarning)
        values = np.array([result.value for result in fit.results])
        if not np.isfinite(values).all():  # It proves nothing, until GPyTorch has found it too.
            raise Unsupported("the fused loss is not finite")
        fit.loss.hyper.write(np.array([result.x for result in fit.results]))
        _check_against_gpytorch(fit, values)
        return _summary(fit.results)

    def _solve(self, fits: Sequence[_Fit]) -> None:
        """Minimize the losses of all GPs of `fits` in one run, and store the results in `fits`."""
        owners = [(fit, row) for fit in fits for row in range(len(fit.problems))]
        last_gradients: dict[int, np.ndarray] = {}

        def evaluate(active: Sequence[int], raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = losses(active, raw)
            last_gradients.update(zip(active, gradients))
            return values, gradients

        def losses(active: Sequence[int], raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if len(fits) == 1:
                return fits[0].loss(active, raw)
            values = np.empty(len(raw))
            gradients = np.zeros(raw.shape)
            for fit in fits:
                own = [k for k, i in enumerate(active) if owners[i][0] is fit]
                if own:
                    rows = [owners[active[k]][1] for k in own]
                    size = fit.start.shape[1]  # `raw` is padded to the widest of the fits.
                    values[own], gradients[own, :size] = fit.loss(rows, raw[own, :size])
            return values, gradients

        problems = [fit.problems[row] for fit, row in owners]
        try:
            with np.errstate(all="ignore"):
                deadline = Deadline.after(self._timeout_sec)
                results, sizes = run(evaluate, problems, self._settings, deadline)
                for fit in fits:
                    fit.jitter = fit.loss.jitter
                for i, (fit, row) in enumerate(owners):
                    if self._stopped_early(results[i], problems[i], last_gradients[i]):
                        results[i], more = self._resume(fit, row, results[i], deadline)
                        sizes += more
        finally:
            for fit in fits:
                if fit.loss.hyper.under_autograd:
                    fit.loss.hyper.write(fit.start)
        for (fit, _), result in zip(owners, results):
            fit.results.append(result)
        self.results += results
        self.batch_sizes += sizes
        self.compiled = fits[0].loss.hyper.xp.loops is not None

    def _stopped_early(self, result: RestartResult, problem: Problem, gradient: np.ndarray) -> bool:
        """Whether it stopped on a steep slope, and no tolerance of the caller's asked for that."""
        options = self._settings.options
        if result.stop_reason is not StopReason.CONVERGED or options["ftol"] > _DEFAULT_FTOL:
            return False
        downhill = result.x - gradient[: len(result.x)]
        projected = downhill.clip(problem.lower, problem.upper) - result.x
        return bool(np.abs(projected).max() > max(_MAX_FINAL_GRADIENT, options["gtol"]))

    def _resume(
        self, fit: _Fit, row: int, first: RestartResult, deadline: Deadline
    ) -> tuple[RestartResult, list[int]]:
        """Go on with a fresh estimate of the curvature, within what is left of the limits."""

        def loss(_: Sequence[int], raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return fit.loss([row], raw)

        (result,), sizes = resume(loss, [fit.problems[row]], [first], self._settings, deadline)
        if fit.loss.jitter == math.inf:
            return replace(result, x=first.x, value=first.value), sizes
        if result.value < first.value:
            fit.jitter = fit.loss.jitter
        return result, sizes


def _read_fit(mll: Any) -> _Fit:
    found: Any = get_parameters_and_bounds(mll, requires_grad=True)
    named, limits = found
    if not named:
        raise Unsupported("the model has nothing to fit")
    with gpytorch_lock():
        xp = backend_for(next(iter(named.values())).device)
        loss = Loss(mll, list(named.values()), xp)

    def bound(side: int, default: float) -> np.ndarray:
        """The `b x p` lower (side 0) or upper (side 1) bounds of the raw hyperparameters."""
        parts = []
        for name, parameter in named.items():
            if name in limits:
                parts.append(limits[name][side].expand_as(parameter))
            else:
                parts.append(parameter.new_full(parameter.shape, default))
        return loss.hyper.joined(parts).cpu().double().numpy()

    lower = bound(0, -math.inf)
    upper = bound(1, math.inf)
    start = loss.hyper.read()
    problems = list(map(Problem, start.clip(lower, upper), lower, upper))
    return _Fit(mll, loss, start, problems)


def _check_against_gpytorch(fit: _Fit, values: np.ndarray) -> None:
    """Raise `Unsupported` unless GPyTorch's losses at the fitted parameters are our `values`."""
    try:
        with gpytorch_lock(), muted(), torch.no_grad():
            true: Any = get_loss_closure(fit.mll)()
    except NotPSDError:
        raise Unsupported("GPyTorch cannot factorize the fitted kernel matrix") from None
    is_float64 = true.dtype == torch.float64
    true = true.cpu().double().numpy().ravel()
    error = np.abs(values - true) / (1.0 + np.abs(true))
    if error.max() <= (1e-6 if is_float64 else 1e-2):
        return
    i = int(np.argmax(error))
    reason = f"the fused loss is {values[i]:.9g} where GPyTorch's is {true[i]:.9g}"
    with gpytorch_lock():
        spread = fit.loss.input_spread()
    if spread > _MAX_INPUT_SPREAD:
        raise Unsupported(
            f"inputs lie {spread:.1e} lengthscales from their mean, so GPyTorch's distances lose "
            f"digits to round-off: {reason}"
        )
    # A nearly singular matrix has a large loss, or needs jitter, and amplifies round-off.
    explained = not is_float64 or fit.jitter or error[i] < 1e-4 or abs(true[i]) > 1e4
    if explained:
        raise Unsupported(reason)
    raise WrongLoss(reason)


def _summary(results: Sequence[RestartResult]) -> OptimizationResult:
    """The results of a model's GPs as the one result that BoTorch expects."""
    reasons = {result.stop_reason for result in results}
    status = OptimizationStatus.STOPPED
    if reasons == {StopReason.CONVERGED}:
        status = OptimizationStatus.SUCCESS
    elif not all(reason.normal for reason in reasons):
        status = OptimizationStatus.FAILURE
    message = ", ".join(sorted(reason.value for reason in reasons))
    # This warning makes BoTorch try again, which it never does for the outputs of a batched model.
    if status is OptimizationStatus.FAILURE and len(results) == 1:
        warn(f"The fit ended abnormally: {message}.", OptimizationWarning)
    steps = max(result.iterations for result in results)
    total = sum(result.value for result in results)
    return OptimizationResult(step=steps, fval=total, status=status, message=message)
