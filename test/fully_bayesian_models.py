"""Small fully Bayesian models, one for each density that the fused NUTS fit covers."""

import pytest
import torch
from botorch.models import fully_bayesian, fully_bayesian_multitask
from botorch.models.fully_bayesian import (
    FullyBayesianLinearSingleTaskGP,
    FullyBayesianSingleTaskGP,
    SaasFullyBayesianSingleTaskGP,
)
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from botorch.models.transforms import Normalize, Standardize

NEEDS_NUMPYRO = pytest.mark.skipif(
    not getattr(fully_bayesian, "_HAS_JAX", False), reason="needs a BoTorch that uses NumPyro"
)


def data(n=6, known_noise=False, dtype=torch.float64):
    """Three inputs, of which the middle one can be read as a task."""
    generator = torch.Generator().manual_seed(n)
    X = torch.rand(n, 3, generator=generator, dtype=dtype)
    X[:, 1] = torch.arange(n) % 2
    Y = 1.5 * torch.sin(6 * X[:, :1])
    Yvar = 0.01 + 0.1 * X[:, 2:] if known_noise else None
    return {"train_X": X, "train_Y": Y, "train_Yvar": Yvar}


def saas(**arguments):
    return SaasFullyBayesianSingleTaskGP(**data() | arguments)


def matern(**arguments):
    return FullyBayesianSingleTaskGP(**data() | arguments)


def linear(**arguments):
    return FullyBayesianLinearSingleTaskGP(**data() | arguments)


def multitask(**arguments):
    return SaasFullyBayesianMultiTaskGP(**data() | arguments, task_feature=1)


def with_outputscale_prior(model, concentration, rate):
    model.pyro_model._outputscale_prior_concentration = concentration
    model.pyro_model._outputscale_prior_rate = rate
    return model


def warped_multitask_matern():
    bases = (
        fully_bayesian_multitask.LatentFeatureMultiTaskPyroMixin,
        fully_bayesian.MaternPyroModel,
    )
    own = type("Own", bases, {})(use_input_warping=True, indices_to_warp=[0])
    return multitask(pyro_model=own)


MODELS = {
    "saas": saas,
    "saas, known noise": lambda: saas(**data(known_noise=True)),
    "saas, warped": lambda: saas(use_input_warping=True),
    "saas, no outputscale": lambda: with_outputscale_prior(saas(), None, None),
    "saas, no data": lambda: saas(**data(0)),
    "saas, float32": lambda: saas(**data(dtype=torch.float32)),
    "saas, transforms": lambda: saas(
        input_transform=Normalize(3), outcome_transform=Standardize(1)
    ),
    "matern": matern,
    "matern, outputscale": lambda: with_outputscale_prior(matern(), 3.0, 2.0),
    "matern, some warped": lambda: matern(use_input_warping=True, indices_to_warp=[2, 0]),
    "linear": linear,
    "linear, warped, known noise": lambda: linear(**data(known_noise=True), use_input_warping=True),
    "multitask": multitask,
    "multitask, known noise, rank 1": lambda: multitask(**data(known_noise=True), rank=1),
    "multitask, an unobserved task": lambda: multitask(all_tasks=[0, 1, 2], rank=2),
    "multitask matern, warped": warped_multitask_matern,
}
