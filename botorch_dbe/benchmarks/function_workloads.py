"""The speed table's rows for entropy search, Thompson sampling and risk-averse optimization."""

from typing import Any

import torch
from botorch import fit, optim
from botorch.acquisition import qLogNoisyExpectedImprovement, qMaxValueEntropy, utils
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.risk_measures import CVaR
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dbe.benchmarks import problems
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_SEARCH: dict[str, Any] = {"num_restarts": 10, "raw_samples": 512}


def _fitted(n: int, d: int, seed: int) -> Any:
    return without_caches(problems.fit(*problems.observations(n, d, seed=seed)))


def joint_entropy(seed: int, n: int = 30, d: int = 4) -> Call:
    model, bounds = _fitted(n, d, seed), unit_cube(d)

    def build() -> qJointEntropySearch:
        return qJointEntropySearch(model, *utils.get_optimal_samples(model, bounds, num_optima=32))

    def run() -> Tensor:
        return optim.optimize_acqf(build(), bounds, q=1, **_SEARCH)[0]

    def score(X: Tensor) -> float:
        torch.manual_seed(seed)
        return build()(X).item()

    return Call(run, score)


def max_value_entropy(seed: int, n: int = 30, d: int = 4) -> Call:
    model, bounds = _fitted(n, d, seed), unit_cube(d)
    candidate_set = torch.rand(1000, d, dtype=torch.float64)

    def run() -> Tensor:
        acqf = qMaxValueEntropy(model, candidate_set)
        return optim.optimize_acqf(acqf, bounds, q=2, sequential=True, **_SEARCH)[0]

    def score(X: Tensor) -> float:
        """The first point's gain, plus the second's while the first is pending."""
        torch.manual_seed(seed)
        acqf = qMaxValueEntropy(model, candidate_set)
        first = acqf(X[:1]).item()
        acqf.set_X_pending(X[:1])
        return first + acqf(X[1:]).item()

    return Call(run, score)


def _thompson(seed: int) -> Call:
    """With the same seed both sides draw the same paths, so their values can be compared."""
    model = without_caches(problems.fitted(40, 6, seed=seed).model)

    def run() -> Any:
        acqf = PathwiseThompsonSampling(model)
        return acqf, optim.optimize_acqf(acqf, unit_cube(6), q=4, **_SEARCH)[0]

    return Call(run, lambda result: result[0](result[1]).item())


def _cvar(seed: int, n: int = 30, d: int = 6, n_w: int = 16) -> Call:
    """The sizes of the search are those of BoTorch's tutorial on input perturbations."""
    bounds = unit_cube(d)
    X = draw_sobol_samples(bounds, n, 1, seed=seed)[:, 0]
    Y = Hartmann(d, negate=True)(X)[:, None]
    noise = draw_sobol_normal_samples(d, n_w, dtype=X.dtype, seed=seed)
    model = SingleTaskGP(X, Y, input_transform=InputPerturbation(0.05 * noise, bounds=bounds))
    fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    without_caches(model)

    def run() -> Any:
        sampler = SobolQMCNormalSampler(torch.Size([128]), seed=seed)
        objective = CVaR(alpha=0.8, n_w=n_w)
        acqf = qLogNoisyExpectedImprovement(model, X, sampler, objective)
        return optim.optimize_acqf(acqf, bounds, q=2, num_restarts=10, raw_samples=128)

    return Call(run, lambda result: float(result[1]))


FUNCTION_WORKLOADS = {
    "jes": PatchedWorkload(
        "`get_optimal_samples` for 32 optima, then `qJointEntropySearch`", joint_entropy
    ),
    "mes": PatchedWorkload("`qMaxValueEntropy`, 2 points in turn", max_value_entropy),
    "thompson": PatchedWorkload("PathwiseThompsonSampling, q = 4", _thompson),
    "cvar": PatchedWorkload("qLogNEI with CVaR over 16 input perturbations", _cvar),
}
