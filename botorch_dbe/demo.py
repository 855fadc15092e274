"""One step of BoTorch's and one of ours on the same data, late in runs on Hartmann-6."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.quasirandom import SobolEngine
from tqdm import tqdm

from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.native import STATUS
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.runtime.same_as_botorch import same_as_botorch

_INITIAL, _OBSERVATIONS, _SEEDS = 12, 50, 5
_THEIRS = fit_gpytorch_mll, optimize_acqf
_OURS = fit_gpytorch_mll_fused, optimize_acqf_decoupled


@dataclass(frozen=True)
class _Step:
    """One step of one side.

    Attributes:
        seconds: The time from the data to the candidate, with the fit.
        acqf: LogEI on that side's fitted model.
        candidate: `1 x d`.
    """

    seconds: float
    acqf: Any
    candidate: Tensor


def _step(fit: Callable[..., Any], optimize: Callable[..., Any], X: Tensor, seed: int) -> _Step:
    function = Hartmann(negate=True)
    Y = function(X)[:, None]
    torch.manual_seed(1000 * seed + len(X))
    began = perf_counter()
    model = SingleTaskGP(X, Y)
    fit(ExactMarginalLogLikelihood(model.likelihood, model))
    acqf = LogExpectedImprovement(model, Y.max())
    candidate, _ = optimize(acqf, function.bounds, q=1, num_restarts=10, raw_samples=512)
    return _Step(perf_counter() - began, acqf, candidate)


def _both_steps(seed: int) -> tuple[_Step, _Step]:
    """BoTorch's and ours, on the data of a run that took BoTorch's starts and steps."""
    X = SobolEngine(6, scramble=True, seed=seed).draw(_INITIAL, dtype=torch.float64)
    if not seed:  # Lazy imports would count against BoTorch.
        _step(*_THEIRS, X, seed)
    with same_as_botorch():
        while len(X) < _OBSERVATIONS:
            X = torch.cat([X, _step(*_OURS, X, seed).candidate])
    return _step(*_THEIRS, X, seed), _step(*_OURS, X, seed)


def demo() -> None:
    print(f"Hartmann-6 with LogEI: the step after {_OBSERVATIONS} observations, in {_SEEDS} runs.")
    print(f"Both sides get the same data and seed. botorch_dbe runs on {STATUS}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pairs = [_both_steps(seed) for seed in tqdm(range(_SEEDS), unit="run")]
    print(f"{'':4}{'seconds, with the fit':>26}{'LogEI at the candidate':>26}")
    print("seed" + f"{'BoTorch':>13}{'botorch_dbe':>13}" * 2)
    for seed, (theirs, ours) in enumerate(pairs):
        values = [theirs.acqf(step.candidate).item() for step in (theirs, ours)]
        cells = theirs.seconds, ours.seconds, *values
        print(f"{seed:4}" + "".join(f"{cell:13.3f}" for cell in cells))
    print("BoTorch's model values both candidates. A LogEI higher by 0.7 is twice the improvement.")
    print("With one objective, whole runs still end about equally well. The gain here is the time.")
    totals = [sum(step.seconds for step in side) for side in zip(*pairs)]
    print(f"A whole step is {totals[0] / totals[1]:.1f}x faster.")
