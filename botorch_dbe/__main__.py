"""`python -m botorch_dbe`: a short Hartmann-6 loop, with BoTorch's optimizer and with ours."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from tqdm import tqdm

from botorch_dbe.optimize import optimize_acqf_decoupled
from botorch_dbe.runtime.shared import single_blas_thread

_INITIAL, _STEPS = 20, 4


def _loop(optimizer: Callable[..., Any], progress: tqdm) -> tuple[float, float, float]:
    """Seconds in the optimizer, seconds in all, and the best value."""
    began, optimizing = perf_counter(), 0.0
    function = Hartmann(negate=True)
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=0).draw(_INITIAL, dtype=torch.float64)
    for step in range(_STEPS):
        torch.manual_seed(step)
        Y = function(X)[:, None]
        model = SingleTaskGP(X, Y)
        with single_blas_thread:  # BLAS threads only slow so small a fit.
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acqf = LogExpectedImprovement(model, best_f=Y.max())
        fitted = perf_counter()
        candidate, _ = optimizer(acqf, function.bounds, q=1, num_restarts=10, raw_samples=512)
        optimizing += perf_counter() - fitted
        X = torch.cat([X, candidate])
        progress.update()
    return optimizing, perf_counter() - began, float(function(X).max())


def main() -> None:
    optimizers: dict[str, Any] = {"BoTorch": optimize_acqf, "botorch_dbe": optimize_acqf_decoupled}
    print(f"Hartmann-6 with LogEI: {_STEPS} steps after {_INITIAL} points, 10 restarts each.")
    with warnings.catch_warnings(), tqdm(total=2 * _STEPS, unit="step") as progress:
        warnings.simplefilter("ignore")
        rows = {name: _loop(optimizer, progress) for name, optimizer in optimizers.items()}
    print(f"{'':12} {'optimizer':>10} {'with fits':>10} {'best value':>11}")
    for name, (optimizing, total, best) in rows.items():
        print(f"{name:12} {optimizing:8.2f} s {total:8.2f} s {best:11.4f}")
    print(f"Optimizer time, BoTorch over ours: {rows['BoTorch'][0] / rows['botorch_dbe'][0]:.1f}x")


if __name__ == "__main__":
    main()
