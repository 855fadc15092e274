"""Our fit against BoTorch's on many data sets: the likelihood, and predictions of held-out data."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from torch import Tensor

from botorch_dbe.benchmarks import models, problems
from botorch_dbe.benchmarks.fit_workloads import log_likelihood
from botorch_dbe.benchmarks.quality_problems import PROBLEMS
from botorch_dbe.engine.report import record
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.runtime.blas_threads import single_blas_thread

# Their number shares no factor with that of `_FUNCTIONS`, so that every pair occurs.
KINDS: dict[str, models.Build] = {
    "Default": models.plain,
    "Default, 20 to 300 dimensions": models.plain,
    "Two outputs": models.plain,
    "Matérn": models.matern,
    "Gamma priors": models.gamma_priors,
    "No priors": models.no_priors,
    "Intervals, as in TuRBO": models.intervals,
    "Known noise": models.known_noise,
    "Warped inputs": models.warped,
    "A categorical input": models.categorical,
    "Three tasks": models.multi_task,
    "A fidelity": models.fidelity,
    "MAP-SAAS": models.map_saas,
    "A kernel of your own": models.rational_quadratic,
    "A `forward` of your own": models.OwnForward,
    "Outliers' noise": models.outlier_noise,
}
_FUNCTIONS = "hartmann", "shekel", "styblinski-tang", "ackley", "rastrigin"
_HELD_OUT = 200
_TIE = 0.1  # Nats.


def likelihoods(seeds: int) -> Iterator[dict[str, Any]]:
    """Our fit's likelihood and held-out density against BoTorch's. Each seed has other data."""
    kinds = list(KINDS)
    pairs = sorted(range(seeds), key=lambda seed: seed % len(kinds))
    everything: list[list[float]] = []
    for index, group in groupby(pairs, lambda seed: seed % len(kinds)):
        gains = [compare(kinds[index], seed) for seed in group]
        everything += gains
        yield _summary(kinds[index], np.array(gains))
    yield _summary("All", np.array(everything))


def compare(kind: str, seed: int) -> list[float]:
    """Our gains in nats, in all and for a held-out point; whether we rescued, and fell back.

    The gains are NaN where BoTorch's fit fails. A failure of ours is raised.
    """
    X, Y, X_test, Y_test = _data(kind, seed)

    def reached(by: Any) -> list[float]:
        torch.manual_seed(seed)
        model = problems.fit(X, Y, KINDS[kind], by=by)
        return [_log_density(model, X_test, Y_test), len(X) * log_likelihood(model)]

    with single_blas_thread, record() as reports:
        ours = reached(fit_gpytorch_mll_fused)
        try:
            density, likelihood = np.subtract(ours, reached(fit_gpytorch_mll))
        except ModelFittingError:
            density = likelihood = np.nan
    report = reports[0]
    return [likelihood, density, report.rescue_gain is not None, report.evaluator != "fused"]


def _data(kind: str, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Standardized data, half of the time from the middle of a run, and held-out ones like them."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    problem = PROBLEMS[_FUNCTIONS[seed % len(_FUNCTIONS)] + "-logei"]
    n = int(rng.integers(25, 70))
    from_a_run = rng.random() < 0.5
    X = problem.initial(seed) if from_a_run else torch.rand(n, problem.d, dtype=torch.float64)
    while len(X) < n:
        X = torch.cat([X, problem.search(problem.acquisition_function(X, problem.outcomes(X)))])
    X_test = torch.rand(_HELD_OUT, problem.d, dtype=X.dtype)
    if from_a_run:
        X_test = (X[rng.integers(n, size=_HELD_OUT)] + 0.1 * torch.randn_like(X_test)).clamp(0, 1)
    X = torch.cat([X, X_test])
    if "categorical" in kind:
        X[:, -1] = (2 * X[:, -1]).round() / 2
    Y = torch.cat([problem.outcomes(X.roll(j, -1)) for j in range(1 + ("outputs" in kind))], -1)
    Y = (Y - Y[:n].mean(0)) / Y[:n].std(0) + rng.choice([0.0, 0.05, 0.3]) * torch.randn_like(Y)
    if "dimensions" in kind:
        unused = int(rng.choice([20, 50, 100, 300])) - problem.d
        X = torch.cat([X, torch.rand(len(X), unused, dtype=X.dtype)], -1)
    return X[:n], Y[:n], X[n:], Y[n:]


def _log_density(model: Any, X: Tensor, Y: Tensor) -> float:
    """The mean over the held-out points, each on its own."""
    with torch.no_grad():
        posterior = model.posterior(X, observation_noise=True)
        normal = torch.distributions.Normal(posterior.mean, posterior.variance.sqrt())
    return normal.log_prob(Y).sum(-1).mean().item()


def _summary(kind: str, gains: np.ndarray) -> dict[str, Any]:
    likelihood, density, rescued, fell_back = gains.T
    failed = np.isnan(likelihood)
    if not failed.all():
        likelihood, density = likelihood[~failed], density[~failed]
    return {
        "model": kind,
        "wins": int((likelihood > _TIE).sum()),
        "ties": int((abs(likelihood) <= _TIE).sum()),
        "losses": int((likelihood < -_TIE).sum()),
        "worst, nats": float(likelihood.min()),
        "best, nats": float(likelihood.max()),
        "held-out gain": float(density.mean()),
        "its standard error": float(density.std() / np.sqrt(max(len(density) - 1, 1))),
        "rescued": int(rescued.sum()),
        "left to BoTorch": int(fell_back.sum()),
        "BoTorch failed": int(failed.sum()),
    }
