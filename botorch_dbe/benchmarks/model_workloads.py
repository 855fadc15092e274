"""The speed table's rows for variational, pairwise, Kronecker and hand-written GPs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import botorch.fit
import botorch.optim
import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective, LinearMCObjective
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption
from botorch.models import (
    HigherOrderGP,
    KroneckerMultiTaskGP,
    PairwiseGP,
    PairwiseLaplaceMarginalLogLikelihood,
    SingleTaskVariationalGP,
)
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from torch import Tensor

from botorch_dbe.benchmarks.models import OwnForward, unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_D = 6
_RAW_LIMIT = 32  # For the rows on which BoTorch would need many gigabytes for all raw samples.


def _observations(n: int) -> tuple[Tensor, Tensor]:
    """Random points, and standardized noisy values of the Hartmann function."""
    X = torch.rand(n, _D, dtype=torch.float64)
    Y = Hartmann(_D, noise_std=0.05, negate=True)(X)[:, None]
    return X, (Y - Y.mean()) / Y.std()


def _search(acqf: Any, q: int, **options: Any) -> tuple[Any, Tensor]:
    candidates, _ = botorch.optim.optimize_acqf(acqf, unit_cube(_D), q, 10, 512, options)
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


def _waves(n: int, *shape: int) -> tuple[Tensor, Tensor]:
    """Random points, and noisy outputs of that shape which mix three smooth functions of them."""
    X = torch.rand(n, _D, dtype=torch.float64)
    waves = torch.sin(X @ (2 * torch.randn(_D, 3, dtype=X.dtype)))
    Y = waves @ torch.randn(3, math.prod(shape), dtype=X.dtype)
    Y = (Y - Y.mean(0)) / Y.std(0) + 0.05 * torch.randn_like(Y)
    return X, Y.view(n, *shape)


def _kronecker_gp() -> tuple[Tensor, Tensor, KroneckerMultiTaskGP]:
    """With plausible hyperparameters in place of a fit, which takes BoTorch many seconds."""
    X, Y = _waves(50, 4)
    model = KroneckerMultiTaskGP(X, Y).eval()
    model.covar_module.data_covar_module.lengthscale = 0.8
    tasks = model.covar_module.task_covar_module
    tasks.initialize(covar_factor=torch.linalg.cholesky(Y.T.cov()), var=0.01 * Y.var(0))
    return X, Y, model


def _sampled_search(make: Callable[..., Any], samples: int, **options: Any) -> Call:
    def run() -> tuple[Any, Tensor]:
        return _search(make(sampler=SobolQMCNormalSampler(torch.Size([samples]))), 1, **options)

    return Call(run, _value)


def _kronecker_ei(seed: int) -> Call:
    _, Y, model = _kronecker_gp()
    mean = LinearMCObjective(torch.full_like(Y[0], 0.25))
    make = partial(qLogExpectedImprovement, model, mean(Y).max(), objective=mean)
    return _sampled_search(make, 512, init_batch_limit=_RAW_LIMIT)


def _kronecker_nehvi(seed: int) -> Call:
    X, Y, model = _kronecker_gp()
    kind, two = qLogNoisyExpectedHypervolumeImprovement, IdentityMCMultiOutputObjective([0, 1])
    make = partial(kind, model, Y[:, :2].amin(0), X, objective=two, prune_baseline=True)
    return _sampled_search(make, 128)


def _closeness(images: Tensor, X: Tensor | None = None) -> Tensor:
    return -(images - 0.5).square().mean((-2, -1))


def _higher_order(seed: int) -> Call:
    X, Y = _waves(30, 10, 10)
    model: Any = HigherOrderGP(X, Y).eval()
    model.covar_modules[0].lengthscale = 0.8
    model.likelihood.initialize(noise=0.1)
    objective = GenericMCObjective(_closeness)
    make = partial(qLogExpectedImprovement, model, _closeness(Y).max(), objective=objective)
    return _sampled_search(make, 32, init_batch_limit=_RAW_LIMIT)


MODEL_WORKLOADS = {
    "variational": PatchedWorkload("qLogEI, a joint batch of 2, a variational GP", _variational),
    "eubo": PatchedWorkload("EUBO, a pairwise GP", _eubo),
    "kronecker": PatchedWorkload("qLogEI, a Kronecker GP with 4 tasks", _kronecker_ei, 3),
    "kronecker-nehvi": PatchedWorkload(
        "qLogNEHVI on 2 of a Kronecker GP's 4 tasks", _kronecker_nehvi, 3
    ),
    "higher-order": PatchedWorkload("qLogEI, a higher-order GP of 30 × 10 × 10", _higher_order, 1),
    "own-gp": PatchedWorkload("A GP with its own `forward`: the fit and qLogNEI", _own_gp),
}
