"""Fits a GP again from other lengthscales, if its fit explains next to nothing.

That happens when a short wave is taken for noise, and when the gradient vanishes at the start. The
best of many starts would overfit, so we leave every other fit alone, and take only a decisive gain.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.resume import another_run, joined, remaining
from botorch_dbe.engine.settings import SolverSettings
from botorch_dbe.fitting.model_fit import ModelFit

# In nats for each observation, beyond white noise: a tenth of the variance, and a third.
_NOTHING, _SOMETHING = 0.05, 0.2
_DECISIVE = 15.0  # Nats in all. Gains of up to 10 can make predictions worse.
_TRIAL = 10  # Iterations within which a start must pass the first fit, or explain something.
_TENFOLD = math.log(10.0)
_LONGER = np.log([1.0, 4.0, 20.0, 300.0])
_MOST_SINGLE = 32  # Up to so many lengthscales are each tried as the only short one.
_MOST_SINGLE_FREE = 128  # The same, for lengthscales that no prior holds.
_MOST_SHORT = 5  # The best of those, which are then short together.
# Shares of the outcomes' variance. A start that may explain only a part of it gets the larger.
_NOISE, _SCREENING_NOISE = 0.01, 0.3


def rescue(
    fit: ModelFit, row: int, first: RestartResult, settings: SolverSettings, deadline: Deadline
) -> tuple[RestartResult, float | None]:
    """Tries further starts for the GP in `row`, which together keep to the caller's limits.

    Returns:
        The GP's result, which counts the steps of all starts, and the nats that another start has
        gained. Those are None if the first fit stands.
    """
    raw = fit.coordinates.raw([row], first.x[None])[0][0]
    explained, n = fit.loss.explained(row, raw, first.value), fit.loss.observations
    lengthscales = fit.coordinates.columns("raw_lengthscale")
    free = not fit.loss.has_lengthscale_prior
    # By Akaike's rule, each hyperparameter can explain a nat by chance. Without a prior, the choice
    # among many lengthscales can explain as much again.
    k = len(lengthscales)
    by_chance = len(raw) + (k if free and k > _MOST_SINGLE else 0)
    if not k or not -math.inf < explained - by_chance / n < _NOTHING:
        return first, None
    result = first

    def losses_at(z: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """The losses and gradients at `m x p` points. Those that the limits leave out get inf."""
        nonlocal result
        losses, gradients = np.full(len(z), np.inf), np.zeros(z.shape)
        for i, point in enumerate(z[:, None]):
            if not deadline.passed and remaining(settings, [result]):
                losses[i : i + 1], gradients[i] = fit([row], point, gradient)
                step = replace(result, iterations=0, evaluations=1, values=losses[[i]], path=point)
                result = joined(result, step, result)
        return np.nan_to_num(losses, nan=np.inf), gradients

    def minimized(start: np.ndarray, most: float = math.inf) -> RestartResult | None:
        nonlocal result
        problem = replace(fit.problems[row], x0=start)
        found = another_run(lambda _, z: fit([row], z), problem, result, settings, deadline, most)
        if found is not None:
            result = joined(result, found, result)
        return found

    most_single = _MOST_SINGLE_FREE if free else _MOST_SINGLE
    for start in _starts(fit, row, lengthscales, most_single, losses_at):
        trial = minimized(start, _TRIAL)
        if trial is None or not trial.value < first.value + max(explained - _SOMETHING, 0.0):
            continue
        end = trial if trial.iterations < _TRIAL else minimized(trial.x) or trial
        gain = (first.value - end.value) * n
        if gain > _DECISIVE + (_by_selection(end.x[lengthscales]) if free else 0.0):
            reason = end.stop_reason if end.stop_reason.normal else first.stop_reason
            return replace(result, x=end.x, value=end.value, stop_reason=reason), gain
    return result, None


def _by_selection(log_lengthscales: np.ndarray) -> float:
    """The nats that a choice of j short lengthscales among k can gain by chance: log k for each."""
    k = len(log_lengthscales)
    j = int((log_lengthscales < log_lengthscales.min() + _TENFOLD).sum())
    return min(j, k - j) * math.log(k)


def _starts(
    fit: ModelFit,
    row: int,
    lengthscales: np.ndarray,
    most_single: int,
    losses_at: Callable[..., tuple[np.ndarray, np.ndarray]],
) -> Iterator[np.ndarray]:
    """With a few of the k `lengthscales` short, with all of them short, and with all longer."""
    problem, k = fit.problems[row], len(lengthscales)

    def moved(steps: np.ndarray, noise: float = _SCREENING_NOISE) -> np.ndarray:
        """The first start, with `m x k` steps in the log lengthscales and this share of noise."""
        z = np.tile(problem.x0, (len(steps), 1))
        z[:, lengthscales] += steps
        for name, share in (("raw_noise", noise), ("raw_outputscale", 1.0 - noise)):
            columns = fit.coordinates.columns(name)
            z[:, columns] = fit.coordinates.at(row, columns, share * fit.loss.variances[row])
        return z.clip(problem.lower, problem.upper)

    longer = moved(_LONGER[:, None] + np.zeros(k))
    losses, gradients = losses_at(longer, gradient=True)
    best = losses.argmin()
    if k > 1:
        # The lengthscales that the gradient shortens most come first. It sees only linear trends.
        tried = np.argsort(-gradients[best, lengthscales])[:most_single]
        one_short = moved(np.where(np.arange(k) == tried[:, None], -_TENFOLD, _TENFOLD))
        losses, _ = losses_at(one_short, gradient=False)
        few = tried[np.argsort(losses)[: min(1 + k // 8, _MOST_SHORT)]]
        steps = np.where(np.isin(np.arange(k), few), math.log(len(few)) - _TENFOLD, _TENFOLD)
        yield moved(steps[None])[0]
    if k <= _MOST_SINGLE // 2:  # In more features, all points would be too far apart to correlate.
        yield moved(np.full((1, k), -_TENFOLD), _NOISE)[0]
    if best:
        yield longer[best]
