"""The kinds of model that the benchmarks fit. Each is built from inputs and outcomes."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.kernels import RQKernel, ScaleKernel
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
