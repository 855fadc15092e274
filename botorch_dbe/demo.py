"""A short Hartmann-6 loop, with BoTorch's fit and optimizer and with ours."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from tqdm import tqdm

from botorch_dbe.fit import fit_gpytorch_mll_fused
from botorch_dbe.native import STATUS
from botorch_dbe.optimize import optimize_acqf_decoupled

_INITIAL, _STEPS = 30, 4
_SIDES: dict[str, tuple[Any, Any]] = {
    "BoTorch": (fit_gpytorch_mll, optimize_acqf),
    "botorch_dbe": (fit_gpytorch_mll_fused, optimize_acqf_decoupled),
}


def _loop(
    fit: Callable[..., Any], optimize: Callable[..., Any], steps: int, progress: tqdm
) -> tuple[float, float, float, float]:
    """Seconds in fits, in searches and in all, and the best value."""
    began, fitting, searching = perf_counter(), 0.0, 0.0
    function = Hartmann(negate=True)
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=0).draw(_INITIAL, dtype=torch.float64)
    for step in range(steps):
        torch.manual_seed(step)
        model = SingleTaskGP(X, function(X)[:, None])
        fitting -= perf_counter()
        fit(ExactMarginalLogLikelihood(model.likelihood, model))
        fitting += perf_counter()
        acqf = qLogNoisyExpectedImprovement(model, X)
        searching -= perf_counter()
        candidate, _ = optimize(acqf, function.bounds, q=1, num_restarts=20, raw_samples=1024)
        searching += perf_counter()
        X = torch.cat([X, candidate])
        progress.update()
    return fitting, searching, perf_counter() - began, float(function(X).max())


def demo() -> None:
    print(f"Hartmann-6 with qLogNEI: {_STEPS} steps after {_INITIAL} points, 20 restarts each.")
    print(f"botorch_dbe runs on {STATUS}.")
    with warnings.catch_warnings(), tqdm(total=2 * (_STEPS + 1), unit="step") as progress:
        warnings.simplefilter("ignore")
        for side in _SIDES.values():  # Lazy imports would count against whoever goes first.
            _loop(*side, 1, progress)
        rows = {name: _loop(*side, _STEPS, progress) for name, side in _SIDES.items()}
    print(f"{'':12} {'fits':>10} {'searches':>10} {'whole steps':>12} {'best value':>11}")
    for name, (fitting, searching, total, best) in rows.items():
        print(f"{name:12} {fitting:8.2f} s {searching:8.2f} s {total:10.2f} s {best:11.4f}")
    print(f"A whole step is {rows['BoTorch'][2] / rows['botorch_dbe'][2]:.1f}x faster.")
