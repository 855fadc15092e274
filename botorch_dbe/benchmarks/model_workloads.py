"""The speed table's rows for variational, pairwise and hand-written GPs."""

from typing import Any

import botorch.fit
import botorch.optim
import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption
from botorch.models import PairwiseGP, PairwiseLaplaceMarginalLogLikelihood, SingleTaskVariationalGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from torch import Tensor

from botorch_dbe.benchmarks.models import OwnForward, unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_D = 6


def _observations(n: int) -> tuple[Tensor, Tensor]:
    """Random points, and standardized noisy values of the Hartmann function."""
    X = torch.rand(n, _D, dtype=torch.float64)
    Y = Hartmann(_D, noise_std=0.05, negate=True)(X)[:, None]
    return X, (Y - Y.mean()) / Y.std()


def _search(acqf: Any, q: int) -> tuple[Any, Tensor]:
    candidates, _ = botorch.optim.optimize_acqf(acqf, unit_cube(_D), q, 10, 512)
    return acqf, candidates


def _value(result: tuple[Any, Tensor]) -> float:
    acqf, candidates = result
    return acqf(candidates[None]).item()


def _variational(seed: int) -> Call:
    X, Y = _observations(400)
    model = SingleTaskVariationalGP(X, Y, inducing_points=64)
    elbo = VariationalELBO(model.likelihood, model.model, len(X))
    botorch.fit.fit_gpytorch_mll(elbo, optimizer_kwargs={"options": {"maxiter": 100}})
    best_f = model.posterior(X).mean.max().detach()
    without_caches(model)
    return Call(lambda: _search(qLogExpectedImprovement(model, best_f), 2), _value)


def _eubo(seed: int) -> Call:
    X, Y = _observations(40)
    pairs = torch.stack([torch.randperm(len(X))[:2] for _ in range(60)])
    comparisons = pairs.gather(1, Y[pairs, 0].argsort(1, descending=True))
    np.random.seed(seed)  # The model draws the start of its search for the utilities from NumPy.
    model = PairwiseGP(X, comparisons)
    botorch.fit.fit_gpytorch_mll(PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model))
    return Call(lambda: _search(AnalyticExpectedUtilityOfBestOption(model), 2), _value)


def _own_gp(seed: int) -> Call:
    X, Y = _observations(50)

    def run() -> tuple[Any, Tensor]:
        model = OwnForward(X, Y)
        botorch.fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return _search(qLogNoisyExpectedImprovement(model, X), 1)

    return Call(run, _value)


MODEL_WORKLOADS = {
    "variational": PatchedWorkload("qLogEI, a joint batch of 2, a variational GP", _variational),
    "eubo": PatchedWorkload("EUBO, a pairwise GP", _eubo),
    "own-gp": PatchedWorkload("A GP with its own `forward`: the fit and qLogNEI", _own_gp),
}
