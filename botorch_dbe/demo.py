"""A short Hartmann-6 loop in which BoTorch and we take every step from the same data."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from statistics import mean
from time import perf_counter
from typing import Any

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from tqdm import tqdm

from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.native import STATUS
from botorch_dbe.optim.optimize import optimize_acqf_decoupled

_INITIAL, _STEPS = 30, 4
_SIDES: dict[str, tuple[Any, Any]] = {
    "BoTorch": (fit_gpytorch_mll, optimize_acqf),
    "botorch_dbe": (fit_gpytorch_mll_fused, optimize_acqf_decoupled),
}


@dataclass(frozen=True)
class _Step:
    """The measurements of one step of one side.

    Attributes:
        fit_seconds: The time of the fit.
        search_seconds: The time to optimize the acquisition function.
        seconds: The time of the whole step, with the building of model and function.
        log_likelihood: GPyTorch's, per observation and with the priors, after the fit.
        value: The acquisition function's, at the candidate.
        candidate: `1 x d`.
    """

    fit_seconds: float
    search_seconds: float
    seconds: float
    log_likelihood: float
    value: float
    candidate: Tensor


def _step(fit: Callable[..., Any], optimize: Callable[..., Any], X: Tensor) -> _Step:
    function = Hartmann(negate=True)
    torch.manual_seed(len(X))
    began = perf_counter()
    model = SingleTaskGP(X, function(X)[:, None])
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    modelled = perf_counter()
    fit(mll)
    fitted = perf_counter()
    acqf = qLogNoisyExpectedImprovement(model, X)
    built = perf_counter()
    candidate, value = optimize(acqf, function.bounds, q=1, num_restarts=20, raw_samples=1024)
    ended = perf_counter()
    log_likelihood: Any = mll.train()(model(X), model.train_targets)
    seconds = fitted - modelled, ended - built, ended - began
    return _Step(*seconds, log_likelihood.item(), value.item(), candidate)


def _loop() -> dict[str, list[_Step]]:
    """Each side's steps. BoTorch's candidate is observed, so that both go on from the same data."""
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=0).draw(_INITIAL, dtype=torch.float64)
    for side in _SIDES.values():  # Lazy imports would count against whoever goes first.
        _step(*side, X)
    steps: dict[str, list[_Step]] = {name: [] for name in _SIDES}
    for _ in tqdm(range(_STEPS), unit="step"):
        for name, side in _SIDES.items():
            steps[name].append(_step(*side, X))
        X = torch.cat([X, steps["BoTorch"][-1].candidate])
    return steps


def demo() -> None:
    print(f"Hartmann-6 with qLogNEI: {_STEPS} steps after {_INITIAL} points, 20 restarts each.")
    print(f"Both sides get the same data at each step. botorch_dbe runs on {STATUS}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sides = _loop()
    columns = "fits", "searches", "whole steps", "log likelihood", "qLogNEI"
    print(" " * 11 + "".join(f"{column:>15}" for column in columns))
    totals = {name: sum(step.seconds for step in steps) for name, steps in sides.items()}
    for name, steps in sides.items():
        cells = (
            f"{sum(step.fit_seconds for step in steps):.2f} s",
            f"{sum(step.search_seconds for step in steps):.2f} s",
            f"{totals[name]:.2f} s",
            f"{mean(step.log_likelihood for step in steps):.4f}",
            f"{mean(step.value for step in steps):.4f}",
        )
        print(f"{name:11}" + "".join(f"{cell:>15}" for cell in cells))
    print(
        "The last two are what fit and search reached, as means over the steps. Higher is better."
    )
    print(f"A whole step is {totals['BoTorch'] / totals['botorch_dbe']:.1f}x faster.")
