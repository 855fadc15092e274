"""One model's fit as the solver sees it, and the check of its result against GPyTorch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

from botorch_dbe.adapters.compat import get_loss_closure
from botorch_dbe.adapters.likelihood.reading import read_loss
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.errors import Unsupported
from botorch_dbe.fitting.coordinates import Coordinates
from botorch_dbe.fitting.progress import Progress
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.warning_filters import muted

# GPyTorch takes |a - b|² as |a|² + |b|² - 2 a·b. So many lengthscales from the mean, that is off by
# 1e-10, which a small noise amplifies to the tolerance of our check.
_MAX_INPUT_SPREAD = 1e3
_LAST_DIGITS = 1e-12 * np.arange(6)  # Changes that move a loss by round-off, and no more.
_DIFFERENCE = 1e-5
_MAX_ROUND_OFF = 1e-2  # A loss that is less certain than this is not fit to be minimized.


class WrongLoss(Unsupported):
    """Our loss is not GPyTorch's, and round-off does not explain it."""


class ModelFit:
    """The fit of one model, which has b independent GPs with p hyperparameters each.

    Attributes:
        mll: The caller's marginal log likelihood.
        own_steps: Whether to take steps of our own, and not BoTorch's.
        loss: Our loss and its gradient for that `mll`, in the raw hyperparameters.
        start: `b x p` raw hyperparameters before the fit.
        coordinates: The solver's variables z.
        problems: The start and bounds of each GP, in z.
        results: The result of each GP in the raw hyperparameters, once solved.
        jitter: The most that the searches behind those results added to a diagonal.
    """

    def __init__(self, mll: Any, own_steps: bool, progress: Progress) -> None:
        self.mll, self.own_steps, self._progress = mll, own_steps, progress
        with gpytorch_lock():
            self.loss = read_loss(mll)
        hyper = self.loss.hyper
        found = {id(one): (name, own) for name, one, own in mll.named_parameters_and_constraints()}
        constraints = dict(found[id(one)] for one in hyper.parameters)
        bounds = zip(*map(_raw_bounds, hyper.parameters, constraints.values()))
        lower, upper = (hyper.flattened(side).cpu().double().numpy() for side in bounds)
        self.start = hyper.read()
        units = self.loss.units if own_steps else None
        self.coordinates = z = Coordinates(hyper, constraints, lower, upper, units)
        self.problems = list(map(Problem, z.start, z.lower, z.upper))
        self.results: list[RestartResult] = []
        self.jitter = 0.0

    def __call__(
        self, rows: Sequence[int], z: np.ndarray, gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `k` losses of the GPs in `rows`, and their `k x p` gradients by z, or zeros."""
        raw, slopes = self.coordinates.raw(rows, z)
        values, gradients = self.loss(rows, raw, gradient)
        self._progress.update()
        return values, gradients * slopes

    def with_hessian(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a single GP: as a call at `1 x p`, and an estimate of the `p x p` Hessian by z."""
        raw, slopes = self.coordinates.raw([0], z)
        values, gradients, of_data = self.loss.with_hessian(raw)
        self._progress.update()

        def of_priors(z: np.ndarray) -> np.ndarray:
            raw, slopes = self.coordinates.raw([0], z)
            return (self.loss.prior_gradient(raw) * slopes)[0]

        # Each prior is on one hyperparameter, so one difference gives all second derivatives.
        diagonal = (of_priors(z + _DIFFERENCE) - of_priors(z)) / _DIFFERENCE
        return values, gradients * slopes, of_data * slopes * slopes.T + np.diag(diagonal.clip(0.0))

    def round_off(self, row: int, z: np.ndarray) -> float:
        """How far the loss of one GP moves with the last digits of its point."""
        moved = z + _LAST_DIGITS[:, None]
        return float(np.ptp([self([row], one[None], gradient=False)[0] for one in moved]))

    def finish(self, results: Sequence[RestartResult]) -> None:
        """Takes the solvers' `results`, which are in z."""
        for row, result in enumerate(results):
            x = self.coordinates.raw([row], result.x[None])[0][0]
            path = None if result.path is None else self.coordinates.raw([row], result.path)[0]
            self.results.append(replace(result, x=x, path=path))
        if self.own_steps and self.loss.jitter:
            # BoTorch would not have tried the same points, so only the last one counts.
            self.loss.hyper.write(self.start)
            with gpytorch_lock():
                self.loss = read_loss(self.mll)
            self.loss(range(len(results)), np.array([result.x for result in self.results]))
            self.jitter = self.loss.jitter

    def write_and_check(self) -> None:
        """Puts the results into the model. Raises `Unsupported` unless GPyTorch's losses agree."""
        values = np.array([result.value for result in self.results])
        if not np.isfinite(values).all():  # It proves nothing, until GPyTorch has found it too.
            raise Unsupported("the fused loss is not finite")
        raw = np.array([result.x for result in self.results])
        values = self.loss.finish(raw, values)
        true, is_float64 = self._true_losses(raw)
        error = np.abs(values - true) / (1.0 + np.abs(true))
        if error.max() <= (1e-6 if is_float64 else 1e-2):
            return
        i = int(np.argmax(error))
        reason = f"the fused loss is {values[i]:.9g} where GPyTorch's is {true[i]:.9g}"
        with gpytorch_lock():
            spread = self.loss.input_spread()
        if spread > _MAX_INPUT_SPREAD:
            raise Unsupported(
                f"inputs lie {spread:.1e} lengthscales from their mean, so GPyTorch's distances "
                f"lose digits to round-off: {reason}"
            )
        if self.own_steps and is_float64 and error.max() < _MAX_ROUND_OFF:
            # At a nearly singular matrix, GPyTorch's loss differs as much from itself.
            own = [self._true_losses(raw * (1 + change))[0] for change in _LAST_DIGITS[::-1]]
            if (error <= np.maximum(10 * np.ptp(own, 0), 1e-6)).all():
                return
        # A nearly singular matrix has a large loss, or needs jitter, and amplifies round-off.
        explained = not is_float64 or self.jitter or error[i] < 1e-4 or abs(true[i]) > 1e4
        raise Unsupported(reason) if explained else WrongLoss(reason)

    def _true_losses(self, raw: np.ndarray) -> tuple[np.ndarray, bool]:
        """GPyTorch's `b` losses once the model has the `raw` values, and whether in float64."""
        self.loss.hyper.write(raw)
        try:
            with gpytorch_lock(), muted(), torch.no_grad():
                true: Any = get_loss_closure(self.mll)()
        except NotPSDError:
            raise Unsupported("GPyTorch cannot factorize the fitted kernel matrix") from None
        losses = true.cpu().double().numpy().reshape(len(raw), -1).sum(1)
        return losses, true.dtype == torch.float64


def _raw_bounds(parameter: torch.Tensor, constraint: Any) -> list[torch.Tensor]:
    """The lower and the upper bounds of the raw `parameter`, in its shape."""
    sides = (None, None) if constraint is None else constraint
    return [
        parameter.new_full(parameter.shape, default)
        if side is None
        else constraint.inverse_transform(side).expand_as(parameter)
        for side, default in zip(sides, (-math.inf, math.inf))
    ]
