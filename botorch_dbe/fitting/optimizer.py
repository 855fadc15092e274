"""One attempt at a fit: L-BFGS-B on our loss, in the form of BoTorch's `optimizer` hook.

Each independent GP (an output of a batched model, or a member of a list) is one restart of the
engine. The final loss is checked against GPyTorch's.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from botorch.exceptions.warnings import OptimizationWarning
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from botorch_dbe.adapters.compat import OptimizationResult, OptimizationStatus
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import run
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.engine.resume import another_run, merge_runs, resume
from botorch_dbe.engine.settings import LBFGSB, parse_solver
from botorch_dbe.errors import warn
from botorch_dbe.fitting.model_fit import ModelFit
from botorch_dbe.fitting.newton import Newton
from botorch_dbe.fitting.progress import Progress
from botorch_dbe.fitting.rescue import rescue
from botorch_dbe.gp.backend import placement_of
from botorch_dbe.runtime.same_as_botorch import follows_botorch

# L-BFGS-B also stops when one step gains little, which a poor estimate of the curvature can cause
# far from an optimum. A projected gradient above this shows that.
_MAX_FINAL_GRADIENT = 5e-3
_MEMORY = 50  # Of L-BFGS-B. A fit's evaluations are expensive, and a longer memory saves some.
# On smooth data without noise, an output scale with no prior can grow until the loss is round-off.
_MAX_SAFE_SCALE = 1e6  # No bound is set below this multiple of the outcomes' variance.
_HARMLESS_ROUND_OFF = 2e-5  # Of one plus the loss. With more, posterior variances turn negative.
_MAX_COST = 0.5  # The nats for each observation that the bound may cost.
_TWOFOLD = math.log(2.0)
_DEFAULT_FTOL = parse_solver(LBFGSB, {}, constrained=False).options["ftol"]


class FusedOptimizer:
    """The `optimizer` that we pass to `fit_gpytorch_mll`, which calls it once for each attempt.

    Attributes:
        results: The result of each GP in each attempt, for the report.
        batch_sizes: The number of active GPs in each round of all attempts.
        placement: The report's fields for where the last attempt ran.
        rescue_gains: The nats that each rescue has gained.
    """

    def __init__(self) -> None:
        self._prepared: dict[int, ModelFit] = {}
        self._own_steps = not follows_botorch()
        self.results: list[RestartResult] = []
        self.batch_sizes: list[int] = []
        self.placement: dict[str, Any] = {}
        self.rescue_gains: list[float] = []

    def limit(self, optimizer_kwargs: Mapping[str, Any]) -> None:
        """Sets the tolerances and limits of the attempts to come."""
        given = dict(optimizer_kwargs.get("options") or {})
        if self._own_steps and given.get("maxcor") is None and given.get("max_cor") is None:
            given["maxcor"] = _MEMORY
        self._settings = parse_solver(LBFGSB, given, constrained=False)
        self._timeout_sec = optimizer_kwargs.get("timeout_sec")

    def prepare(self, mlls: Sequence[Any]) -> None:
        """Solve the next attempts of all `mlls` in one run. It changes no model."""
        with closing(Progress()) as progress:
            fits = [ModelFit(mll, self._own_steps, progress) for mll in mlls]
            self._solve(fits)
        self._prepared |= {id(fit.mll): fit for fit in fits}

    def __call__(self, mll: Any, closure: None = None, **_: Any) -> OptimizationResult:
        if id(mll) not in self._prepared:
            self.prepare([mll])
        fit = self._prepared.pop(id(mll))
        if fit.jitter == math.inf:
            raise NotPSDError("The kernel matrix is not positive definite, even with jitter.")
        if fit.jitter:
            warn(f"The kernel matrix needed a jitter of {fit.jitter:.1e}.", NumericalWarning)
        fit.write_and_check()
        return _summary(fit.results)

    def _solve(self, fits: Sequence[ModelFit]) -> None:
        """Minimize the losses of all GPs of `fits` in one run, and store the results in `fits`."""
        owners = [(fit, row) for fit in fits for row in range(len(fit.problems))]
        last_gradients: dict[int, np.ndarray] = {}
        by_newton = self._own_steps and len(owners) == 1 and fits[0].loss.has_hessian
        newton = Newton(fits[0], fits[0].with_hessian) if by_newton else None

        def evaluate(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = losses(active, z)
            last_gradients.update(zip(active, gradients))
            return values, gradients

        def losses(active: Sequence[int], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if len(fits) == 1:
                return (newton.evaluate if newton else fits[0])(active, z)
            values = np.empty(len(z))
            gradients = np.zeros(z.shape)
            for fit in fits:
                own = [k for k, i in enumerate(active) if owners[i][0] is fit]
                if own:
                    rows = [owners[active[k]][1] for k in own]
                    size = fit.start.shape[1]  # z is padded to the widest of the fits.
                    values[own], gradients[own, :size] = fit(rows, z[own, :size])
            return values, gradients

        problems = [fit.problems[row] for fit, row in owners]
        try:
            with np.errstate(all="ignore"):
                deadline = Deadline.after(self._timeout_sec)
                solver = newton.solve if newton else None
                results, sizes = run(evaluate, problems, self._settings, deadline, solver=solver)
                self.batch_sizes += sizes
                for fit in fits:
                    fit.jitter = fit.loss.jitter
                for i, (fit, row) in enumerate(owners):
                    if self._stopped_early(results[i], problems[i], last_gradients[i]):
                        results[i] = self._resume(fit, row, results[i], deadline)
                    if fit.own_steps:
                        mended = self._mended(fit, row, results[i], deadline)
                        results[i] = self._scales_bounded(fit, row, mended, deadline)
                for fit in fits:
                    fit.finish([one for one, (owner, _) in zip(results, owners) if owner is fit])
                    self.results += fit.results
        finally:
            for fit in fits:
                if fit.loss.hyper.under_autograd:
                    fit.loss.hyper.write(fit.start)
        self.placement = placement_of(fits[0].loss.hyper.xp)

    def _stopped_early(self, result: RestartResult, problem: Problem, gradient: np.ndarray) -> bool:
        """Whether it stopped on a steep slope, and no tolerance of the caller's asked for that."""
        options = self._settings.options
        if result.stop_reason is not StopReason.CONVERGED or options["ftol"] > _DEFAULT_FTOL:
            return False
        downhill = result.x - gradient[: len(result.x)]
        projected = downhill.clip(problem.lower, problem.upper) - result.x
        return bool(np.abs(projected).max() > max(_MAX_FINAL_GRADIENT, options["gtol"]))

    def _resume(
        self, fit: ModelFit, row: int, first: RestartResult, deadline: Deadline
    ) -> RestartResult:
        """Go on with a fresh estimate of the curvature, within what is left of the limits."""
        (result,), sizes = resume(
            lambda _, z: fit([row], z), [fit.problems[row]], [first], self._settings, deadline
        )
        self.batch_sizes += sizes
        if fit.loss.jitter == math.inf and not fit.own_steps:
            return replace(result, x=first.x, value=first.value)
        if result.value < first.value:
            fit.jitter = fit.loss.jitter
        return result

    def _mended(
        self, fit: ModelFit, row: int, result: RestartResult, deadline: Deadline
    ) -> RestartResult:
        """Accepts an end that round-off has caused, and rescues a fit that explains nothing."""
        if result.stop_reason is StopReason.LINE_SEARCH_FAILED:
            result = self._resume(fit, row, result, deadline)
            least_gain = self._settings.options["ftol"] * max(abs(result.value), 1.0)
            if not result.stop_reason.normal and fit.round_off(row, result.x) > least_gain / 10:
                result = replace(result, stop_reason=StopReason.CONVERGED)
        if result.stop_reason is not StopReason.CONVERGED or not fit.loss.is_regression:
            return result
        rescued, gain = rescue(fit, row, result, self._settings, deadline)
        self.batch_sizes += [1] * (rescued.evaluations - result.evaluations)
        self.rescue_gains += [] if gain is None else [gain]
        return rescued

    def _scales_bounded(
        self, fit: ModelFit, row: int, first: RestartResult, deadline: Deadline
    ) -> RestartResult:
        """Goes on with a bound on the output scales, where they turn the loss to round-off."""
        problem, scales = fit.problems[row], fit.coordinates.columns("raw_outputscale")
        variance = fit.loss.units.variances[row]
        safe = np.full(len(first.x), np.inf)
        safe[scales] = fit.coordinates.at(row, scales, _MAX_SAFE_SCALE * variance)
        safe, x = safe.clip(problem.lower, problem.upper), first.x
        harmless = _HARMLESS_ROUND_OFF * (1.0 + abs(first.value))
        # The lengthscales have grown with the scales, so all go back along their way.
        way = first.x - np.minimum(fit.coordinates.typical[row], safe)
        for _ in range(math.ceil((x - safe).max(initial=0.0) / _TWOFOLD)):
            if fit.round_off(row, x) <= harmless:
                break
            x = x - way * _TWOFOLD / way[scales].max()
        if x is first.x:
            return first
        upper = problem.upper.copy()
        upper[scales] = np.maximum(x, safe)[scales]
        bounded = replace(problem, x0=x, upper=upper)
        second = another_run(lambda _, z: fit([row], z), bounded, first, self._settings, deadline)
        if second is None:
            return first
        self.batch_sizes += [1] * second.evaluations
        return merge_runs(
            first, second, second if second.value < first.value + _MAX_COST else first
        )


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
