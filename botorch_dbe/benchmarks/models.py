"""The kinds of model that the benchmarks fit. Each is built from inputs and outcomes."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.likelihoods.sparse_outlier_noise import SparseOutlierGaussianLikelihood
from botorch.models.map_saas import get_map_saas_model
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.utils.gpytorch_modules import (
    get_covar_module_with_dim_scaled_prior,
    get_gaussian_likelihood_with_gamma_prior,
    get_gaussian_likelihood_with_lognormal_prior,
    get_matern_kernel_with_gamma_prior,
)
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from gpytorch.priors import GammaPrior, LogNormalPrior
from torch import Tensor

Build = Callable[[Tensor, Tensor], Any]


def unit_cube(d: int) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def plain(X: Tensor, Y: Tensor, kernel: Any = None) -> Any:
    d = X.shape[-1]
    normalize = Normalize(d, bounds=unit_cube(d))
    return SingleTaskGP(X, Y, covar_module=kernel, input_transform=normalize)


def matern(X: Tensor, Y: Tensor) -> Any:
    return plain(X, Y, get_covar_module_with_dim_scaled_prior(X.shape[-1], use_rbf_kernel=False))


def rational_quadratic(X: Tensor, Y: Tensor) -> Any:
    """A kernel for which we have no closed form."""
    kernel = RQKernel(ard_num_dims=X.shape[-1], lengthscale_prior=GammaPrior(3.0, 6.0))
    return plain(X, Y, ScaleKernel(kernel))


def gamma_priors(X: Tensor, Y: Tensor) -> Any:
    """BoTorch's earlier default, whose hyperparameters are softplus functions."""
    kernel = get_matern_kernel_with_gamma_prior(X.shape[-1])
    likelihood = get_gaussian_likelihood_with_gamma_prior()
    return SingleTaskGP(X, Y, covar_module=kernel, likelihood=likelihood)


def no_priors(X: Tensor, Y: Tensor) -> Any:
    kernel = ScaleKernel(RBFKernel(ard_num_dims=X.shape[-1]))
    return SingleTaskGP(X, Y, covar_module=kernel, likelihood=GaussianLikelihood())


def intervals(X: Tensor, Y: Tensor) -> Any:
    kernel = MaternKernel(ard_num_dims=X.shape[-1], lengthscale_constraint=Interval(0.005, 4.0))
    likelihood = GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-3))
    return SingleTaskGP(X, Y, covar_module=ScaleKernel(kernel), likelihood=likelihood)


def known_noise(X: Tensor, Y: Tensor) -> Any:
    return SingleTaskGP(X, Y, torch.full_like(Y, 0.01))


def outlier_noise(X: Tensor, Y: Tensor) -> Any:
    """One step of relevance pursuit, in which the first five observations may be outliers."""
    base = get_gaussian_likelihood_with_lognormal_prior().noise_covar.to(X)
    likelihood = SparseOutlierGaussianLikelihood(base, len(X), list(range(5)))
    return SingleTaskGP(X, Y, likelihood=likelihood)


def fidelity(X: Tensor, Y: Tensor) -> Any:
    return SingleTaskMultiFidelityGP(X, Y, data_fidelities=[X.shape[-1] - 1])


def map_saas(X: Tensor, Y: Tensor) -> Any:
    return get_map_saas_model(X, Y)


def warped(X: Tensor, Y: Tensor) -> Any:
    d, priors = X.shape[-1], {f"concentration{i}_prior": LogNormalPrior(0.0, 0.75) for i in (0, 1)}
    warp = Warp(d, list(range(d)), bounds=unit_cube(d), **priors)
    return SingleTaskGP(X, Y, input_transform=warp)


def multi_task(X: Tensor, Y: Tensor) -> Any:
    """Three tasks, of which the last two add a tilt to the first."""
    tasks = (torch.arange(len(X)) % 3)[:, None].to(X)
    tilted = Y + 0.3 * Y.std() * tasks * (X[:, :1] - 0.5)
    return MultiTaskGP(torch.cat([X, tasks], -1), tilted, -1, output_tasks=[0])


def categorical(X: Tensor, Y: Tensor) -> Any:
    """The last feature is rounded to 0, 0.5 or 1."""
    return MixedSingleTaskGP(torch.cat([X[:, :-1], (2 * X[:, -1:]).round() / 2], -1), Y, [-1])


class OwnForward(ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        super().__init__(X, Y[:, 0], GaussianLikelihood())
        self.mean_module = ConstantMean()
        self.covar_module = ScaleKernel(RBFKernel(ard_num_dims=X.shape[-1]))
        self.to(X)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def robust(X: Tensor, Y: Tensor) -> Any:
    """Relevance pursuit, on data in which every twelfth observation is an outlier."""
    outliers = (torch.arange(len(Y)) % 12 == 0)[:, None]
    return RobustRelevancePursuitSingleTaskGP(X, Y + 5 * Y.std() * outliers)


def saas(X: Tensor, Y: Tensor) -> Any:
    """Its 16 members are drawn at random, so that no MCMC is needed, nor the JAX that runs it."""
    with patch.multiple("botorch.models.fully_bayesian", _HAS_JAX=True, jnp=np, create=True):
        model = SaasFullyBayesianSingleTaskGP(X, Y, outcome_transform=Standardize(1))
    centres = {
        "lengthscale": [[1.5] * X.shape[-1]],
        "outputscale": 1.0,
        "mean": 0.1,
        "noise": [0.01],
    }
    samples = {name: X.new_tensor([centre] * 16) for name, centre in centres.items()}
    model.load_mcmc_samples({k: v * (0.5 * torch.randn_like(v)).exp() for k, v in samples.items()})
    return model.eval()
