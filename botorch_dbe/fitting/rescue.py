"""Fits a GP again from other lengthscales, if its fit explains next to nothing.

That happens when a short wave is taken for noise, and when the gradient vanishes at the start. The
best of many starts would overfit, so we leave every other fit alone, and take only a decisive gain.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import run
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.resume import joined, remaining
from botorch_dbe.engine.settings import SolverSettings
from botorch_dbe.fitting.model_fit import ModelFit

# In nats for each observation, beyond white noise: a tenth of the variance, and a third.
_NOTHING, _SOMETHING = 0.05, 0.2
_DECISIVE = 15.0  # Nats in all. Gains of up to 10 can make predictions worse.
_TRIAL = 10  # Iterations within which a start must pass the first fit, or explain something.
_TENFOLD = math.log(10.0)
_LONGER = np.log([1.0, 4.0, 20.0, 300.0])
_MOST_SINGLE = 32  # Up to so many lengthscales are each tried as the only short one.
_MOST_SHORT = 5  # The best of those, which are then short together.
# Shares of the outcomes' variance. A start that may explain only a part of it gets the larger.
_NOISE, _SCREENING_NOISE = 0.01, 0.3


class Rescue:
    """The further starts of the GP in `row`, which together keep to the caller's limits.

    Attributes:
        result: The GP's result so far. It counts the steps of all starts.
        gain: The nats that another start has gained, or None if the first fit stands.
    """

    def __init__(
        self,
        fit: ModelFit,
        row: int,
        first: RestartResult,
        settings: SolverSettings,
        deadline: Deadline,
    ) -> None:
        self._fit, self._row, self._settings, self._deadline = fit, row, settings, deadline
        self._lengthscales = fit.coordinates.columns("raw_lengthscale")
        self.result = first
        self.gain: float | None = None

    def run(self) -> None:
        fit, row, first = self._fit, self._row, self.result
        raw = fit.coordinates.raw([row], first.x[None])[0][0]
        explained, n = fit.loss.explained(row, raw, first.value), fit.loss.observations
        # By Akaike's rule, each hyperparameter can explain a nat by chance.
        if not len(self._lengthscales) or not -math.inf < explained - len(raw) / n < _NOTHING:
            return
        for start in self._starts():
            trial = self._minimize(start, _TRIAL)
            if trial is None or not trial.value < first.value + max(explained - _SOMETHING, 0.0):
                continue
            end = trial if trial.iterations < _TRIAL else self._minimize(trial.x) or trial
            if (first.value - end.value) * n > _DECISIVE:
                reason = end.stop_reason if end.stop_reason.normal else first.stop_reason
                self.result = replace(self.result, x=end.x, value=end.value, stop_reason=reason)
                self.gain = (first.value - end.value) * n
                return

    def _starts(self) -> Iterator[np.ndarray]:
        """With a few lengthscales short, with all of them short, and with all of them longer."""
        k = len(self._lengthscales)
        longer = self._moved(_LONGER[:, None] + np.zeros(k), _SCREENING_NOISE)
        losses, gradients = self._losses(longer)
        best = losses.argmin()
        if k > 1:
            # The lengthscales that the gradient shortens most come first.
            tried = np.argsort(-gradients[best, self._lengthscales])[:_MOST_SINGLE]
            steps = np.where(np.arange(k) == tried[:, None], -_TENFOLD, _TENFOLD)
            losses, _ = self._losses(self._moved(steps, _SCREENING_NOISE))
            few = tried[np.argsort(losses)[: min(1 + k // 8, _MOST_SHORT)]]
            steps = np.where(np.isin(np.arange(k), few), math.log(len(few)) - _TENFOLD, _TENFOLD)
            yield self._moved(steps[None], _SCREENING_NOISE)[0]
        # In more features, all points would be too far apart to correlate.
        if k <= _MOST_SINGLE // 2:
            yield self._moved(np.full((1, k), -_TENFOLD), _NOISE)[0]
        if best:
            yield longer[best]

    def _moved(self, steps: np.ndarray, noise: float) -> np.ndarray:
        """The first start, with `m x k` steps in the log lengthscales and this share of noise."""
        fit, problem = self._fit, self._fit.problems[self._row]
        z = np.tile(problem.x0, (len(steps), 1))
        z[:, self._lengthscales] += steps
        for name, share in (("raw_noise", noise), ("raw_outputscale", 1.0 - noise)):
            columns = fit.coordinates.columns(name)
            z[:, columns] = fit.coordinates.at(
                self._row, columns, share * fit.loss.variances[self._row]
            )
        return z.clip(problem.lower, problem.upper)

    def _left(self) -> SolverSettings | None:
        return None if self._deadline.passed else remaining(self._settings, [self.result])

    def _losses(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses and gradients at `m x p` points. Those that the limits leave out get inf."""
        losses, gradients = np.full(len(z), np.inf), np.zeros(z.shape)
        for i, point in enumerate(z[:, None]):
            if self._left() is not None:
                losses[i : i + 1], gradients[i] = self._fit([self._row], point)
                step = replace(
                    self.result, iterations=0, evaluations=1, values=losses[[i]], path=point
                )
                self.result = joined(self.result, step, self.result)
        return np.nan_to_num(losses, nan=np.inf), gradients

    def _minimize(self, start: np.ndarray, most: float = math.inf) -> RestartResult | None:
        left = self._left()
        if left is None:
            return None
        left = replace(left, options=left.options | {"maxiter": min(left.options["maxiter"], most)})
        problem = replace(self._fit.problems[self._row], x0=start)
        (found,), _ = run(lambda _, z: self._fit([self._row], z), [problem], left, self._deadline)
        self.result = joined(self.result, found, self.result)
        return found
