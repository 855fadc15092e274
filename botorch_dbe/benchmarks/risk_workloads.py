"""The speed table's row for risk-averse optimization."""

from typing import Any

import torch
from botorch import fit, optim
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import CVaR
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_POINTS, _FEATURES, _PERTURBATIONS = 30, 6, 16


def _cvar(seed: int) -> Call:
    """The sizes of the search are those of BoTorch's tutorial on input perturbations."""
    bounds = unit_cube(_FEATURES)
    X = draw_sobol_samples(bounds, _POINTS, 1, seed=seed)[:, 0]
    Y = Hartmann(_FEATURES, negate=True)(X)[:, None]
    noise = draw_sobol_normal_samples(_FEATURES, _PERTURBATIONS, dtype=X.dtype, seed=seed)
    model = SingleTaskGP(X, Y, input_transform=InputPerturbation(0.05 * noise, bounds=bounds))
    fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    without_caches(model)

    def run() -> Any:
        sampler = SobolQMCNormalSampler(torch.Size([128]), seed=seed)
        objective = CVaR(alpha=0.8, n_w=_PERTURBATIONS)
        acqf = qLogNoisyExpectedImprovement(model, X, sampler, objective)
        return optim.optimize_acqf(acqf, bounds, q=2, num_restarts=10, raw_samples=128)

    return Call(run, lambda result: float(result[1]))


RISK_WORKLOADS = {
    "cvar": PatchedWorkload("qLogNEI with CVaR over 16 input perturbations", 4, _cvar)
}
