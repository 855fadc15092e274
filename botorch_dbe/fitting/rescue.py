"""Fits a GP again from other starts, if its own ignores the data's units or explains nothing.

The latter happens when a short wave is taken for noise, and when the gradient vanishes at the
start. The best of many starts would overfit, so we leave every other fit alone, unless it places
latent points: those seldom find their order from a random start.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from botorch_dbe.adapters.likelihood.units import NOISE_SHARE
from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.results import RestartResult
from botorch_dbe.engine.resume import another_run, merge_runs, remaining
from botorch_dbe.engine.settings import SolverSettings
from botorch_dbe.fitting.coordinates import Coordinates
from botorch_dbe.fitting.model_fit import ModelFit

# In nats for each observation, beyond white noise: a tenth of the variance, and a third.
_MAX_USELESS, _MIN_PROMISING = 0.05, 0.2
_DECISIVE = 15.0  # Nats in all. Gains of up to 10 can make predictions worse.
_TRIAL = 10  # Iterations within which a start must pass the first fit, or explain something.
_TENFOLD = math.log(10.0)
_LONGER = np.log([1.0, 4.0, 20.0, 300.0])
_MAX_SINGLE = 32  # Up to so many lengthscales are each tried as the only short one.
_MAX_SINGLE_FREE = 128  # The same, for lengthscales that no prior holds.
_MAX_SHORT = 5  # The best of those, which are then short together.
_NOISE = 0.01  # Of the outcomes' variance, at a start that should explain all of it.
_TIE = 0.1  # Nats in all.


def rescue(
    fit: ModelFit, row: int, first: RestartResult, settings: SolverSettings, deadline: Deadline
) -> tuple[RestartResult, float | None]:
    """Tries further starts for the GP in `row`, which together keep to the caller's limits.

    Returns:
        The GP's result, which counts the steps of all starts, and the nats that another start has
        gained. Those are None if the first fit stands.
    """
    n, z = fit.loss.units.observations, fit.coordinates
    lengthscales = z.columns("raw_lengthscale")
    free = not fit.loss.units.has_lengthscale_prior
    # By Akaike's rule, each hyperparameter can explain a nat by chance. Without a prior, the choice
    # among many lengthscales can explain as much again.
    k = len(lengthscales)
    by_chance = len(first.x) + (k if free and k > _MAX_SINGLE else 0)
    result = best = first

    def explained(end: RestartResult) -> float:
        """By how many nats for each observation the GP beats white noise."""
        log_prior = fit.loss.log_prior(row, z.raw([row], end.x[None])[0][0])
        of_white_noise = -0.5 * (np.log(2 * np.pi * fit.loss.units.variances[row]) + 1)
        return -end.value - log_prior / n - of_white_noise

    def explains_nothing(end: RestartResult) -> bool:
        return -math.inf < explained(end) - by_chance / n < _MAX_USELESS

    def decisive(end: RestartResult) -> float:
        return _DECISIVE + (_by_selection(end.x[lengthscales]) if free and k else 0.0)

    def losses_at(z: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        """The losses and gradients at `m x p` points. Those that the limits leave out get inf."""
        nonlocal result
        losses, gradients = np.full(len(z), np.inf), np.zeros(z.shape)
        for i, point in enumerate(z[:, None]):
            if not deadline.passed and remaining(settings, [result]):
                losses[i : i + 1], gradients[i] = fit([row], point, gradient)
                step = replace(result, iterations=0, evaluations=1, values=losses[[i]], path=point)
                result = merge_runs(result, step, result)
        return np.nan_to_num(losses, nan=np.inf), gradients

    def minimized(start: np.ndarray, most: float = math.inf) -> RestartResult | None:
        nonlocal result
        problem = replace(fit.problems[row], x0=start)
        found = another_run(lambda _, z: fit([row], z), problem, result, settings, deadline, most)
        if found is not None:
            result = merge_runs(result, found, result)
        return found

    origin, useless = z.start[row], explains_nothing(first)
    if z.is_off_scale(row, useless) or fit.loss.units.has_latent_points:
        for start in _in_the_datas_units(z, row):
            if (end := minimized(start)) is None:
                break
            # It has as good a claim as the first start, unless it may have fitted only noise.
            least_gain = _TIE if explained(end) * n > decisive(end) else decisive(end)
            if (best.value - end.value) * n > least_gain:
                best, useless = end, explains_nothing(end)
        origin = z.typical[row]
    if k and useless:
        most_single = _MAX_SINGLE_FREE if free else _MAX_SINGLE
        promising = best.value + max(explained(best) - _MIN_PROMISING, 0.0)
        for start in _starts(fit, row, origin, lengthscales, most_single, losses_at):
            trial = minimized(start, _TRIAL)
            if trial is None or not trial.value < promising:
                continue
            end = trial if trial.iterations < _TRIAL else minimized(trial.x) or trial
            if (best.value - end.value) * n > decisive(end):
                best = end
                break
    if best is first:
        return result, None
    reason = best.stop_reason if best.stop_reason.normal else first.stop_reason
    gain = (first.value - best.value) * n
    return replace(result, x=best.x, value=best.value, stop_reason=reason), gain


def _by_selection(log_lengthscales: np.ndarray) -> float:
    """The nats that a choice of j short lengthscales among k can gain by chance: log k for each."""
    k = len(log_lengthscales)
    j = int((log_lengthscales < log_lengthscales.min() + _TENFOLD).sum())
    return min(j, k - j) * math.log(k)


def _in_the_datas_units(z: Coordinates, row: int) -> Iterator[np.ndarray]:
    """The typical values, and those with the first start's noise, if that is less."""
    yield z.typical[row]
    noises, quieter = z.columns("raw_noise"), z.typical[row].copy()
    quieter[noises] = np.minimum(quieter, z.start[row])[noises]
    if (quieter < z.typical[row]).any():
        yield quieter


def _starts(
    fit: ModelFit,
    row: int,
    origin: np.ndarray,
    lengthscales: np.ndarray,
    most_single: int,
    losses_at: Callable[..., tuple[np.ndarray, np.ndarray]],
) -> Iterator[np.ndarray]:
    """With a few of the k `lengthscales` short, with all of them short, and with all longer."""
    problem, k = fit.problems[row], len(lengthscales)

    def moved(steps: np.ndarray, noise: float = NOISE_SHARE) -> np.ndarray:
        """The `origin`, with `m x k` steps in the log lengthscales and this share of noise."""
        z = np.tile(origin, (len(steps), 1))
        z[:, lengthscales] += steps
        for name, share in (("raw_noise", noise), ("raw_outputscale", 1.0 - noise)):
            columns = fit.coordinates.columns(name)
            z[:, columns] = fit.coordinates.at(row, columns, share * fit.loss.units.variances[row])
        return z.clip(problem.lower, problem.upper)

    longer = moved(_LONGER[:, None] + np.zeros(k))
    losses, gradients = losses_at(longer, gradient=True)
    best = losses.argmin()
    if k > 1:
        # The lengthscales that the gradient shortens most come first. It sees only linear trends.
        tried = np.argsort(-gradients[best, lengthscales])[:most_single]
        one_short = moved(np.where(np.arange(k) == tried[:, None], -_TENFOLD, _TENFOLD))
        losses, _ = losses_at(one_short, gradient=False)
        few = tried[np.argsort(losses)[: min(1 + k // 8, _MAX_SHORT)]]
        steps = np.where(np.isin(np.arange(k), few), math.log(len(few)) - _TENFOLD, _TENFOLD)
        yield moved(steps[None])[0]
    if k <= _MAX_SINGLE // 2:  # In more features, all points would be too far apart to correlate.
        yield moved(np.full((1, k), -_TENFOLD), _NOISE)[0]
    if best:
        yield longer[best]
