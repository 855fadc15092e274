"""Every kind of model that has a fast path, from a `Draw`, `n x 3` inputs and `n x m` outcomes."""

from unittest.mock import patch

import numpy as np
import torch
from botorch import models
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP, fully_bayesian, map_saas
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms import input as transforms
from gpytorch import kernels, variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.models import ExactGP
from helpers import BEFORE_0_17

D = 3
MEMBERS = 3


def _noise(draw, Y):
    return draw.pick(None, torch.full_like(Y, 1e-3 * draw.scale**2))


def _batch(Y):
    return {"batch_shape": torch.Size([Y.shape[1]] if Y.shape[1] > 1 else [])}


def _each_output(make):
    def listed(draw, X, Y):
        each = [make(draw, X, y) for y in Y.split(1, -1)]
        return each[0] if len(each) == 1 else ModelListGP(*each)

    return listed


def _padded_box(X):
    return X.new_tensor([[-0.1] * D, [1.2] * D])


def stationary(draw, X, Y):
    batch = _batch(Y)
    kernel = draw.pick(
        lambda: kernels.RBFKernel(ard_num_dims=D, **batch),
        lambda: kernels.MaternKernel(draw.pick(0.5, 1.5, 2.5), ard_num_dims=D, **batch),
        lambda: kernels.ScaleKernel(kernels.MaternKernel(active_dims=(0, 2), **batch), **batch),
    )()
    transform = draw.pick(None, transforms.Normalize(D))
    return SingleTaskGP(X, Y, _noise(draw, Y), covar_module=kernel, input_transform=transform)


def _tree(draw, d, depth, batch):
    columns = draw.pick(None, None, tuple(draw.rng.permutation(d)[: max(d - 1, 1)].tolist()))
    width = d if columns is None else len(columns)
    if not depth:
        kind = draw.pick(kernels.RBFKernel, kernels.MaternKernel, kernels.LinearKernel)
        return kind(ard_num_dims=draw.pick(None, width), active_dims=columns, **batch)
    kind = draw.pick(kernels.AdditiveKernel, kernels.ProductKernel, kernels.ScaleKernel)
    if kind is kernels.ScaleKernel:
        return kind(_tree(draw, d, depth - 1, batch), **batch)
    return kind(_tree(draw, d, depth - 1, batch), _tree(draw, d, 0, batch))


def composite(draw, X, Y):
    kernel = _tree(draw, D, draw.pick(1, 2), _batch(Y)) + kernels.RBFKernel(**_batch(Y))
    return SingleTaskGP(X, Y, covar_module=kernel)


@_each_output
def nested_columns(draw, X, Y):
    inner = kernels.RBFKernel(active_dims=(1,)) + kernels.LinearKernel(active_dims=(0,))
    inner.active_dims = torch.tensor([2, 0])
    return SingleTaskGP(X, Y, covar_module=inner * kernels.MaternKernel(active_dims=(1,)))


def unknown_parts(draw, X, Y):
    batch = _batch(Y)
    kernel = draw.pick(
        kernels.RQKernel(ard_num_dims=D, **batch),
        kernels.ScaleKernel(kernels.RQKernel(active_dims=(0, 1), **batch), **batch)
        * kernels.RBFKernel(active_dims=(2,), **batch),
    )
    mean = draw.pick(ConstantMean(**batch), LinearMean(D, **batch))
    transform = draw.pick(None, Squashed())
    return SingleTaskGP(X, Y, covar_module=kernel, mean_module=mean, input_transform=transform)


class Squashed(transforms.InputTransform):
    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def transform(self, X):
        return X.tanh()


def transformed(draw, X, Y):
    warp = transforms.Warp(D, [2, 0], bounds=_padded_box(X))
    shift = transforms.AffineInputTransform(D, X.new_ones(D), X.new_full((D,), -1.0))
    chain = transforms.ChainedInputTransform(
        a=shift, b=transforms.Log10([0, 1]), c=transforms.InputStandardize(D)
    )
    return SingleTaskGP(X, Y, _noise(draw, Y), input_transform=draw.pick(warp, chain))


def mixed(draw, X, Y):
    transform = draw.pick(None, transforms.Normalize(D))
    return models.MixedSingleTaskGP(X, Y, [2], _noise(draw, Y), input_transform=transform)


@_each_output
def indexed(draw, X, Y):
    factor = draw.pick(
        kernels.IndexKernel(2, active_dims=(2,)), CategoricalKernel(active_dims=(2,))
    )
    return SingleTaskGP(X, Y, covar_module=kernels.MaternKernel(active_dims=(0, 1)) * factor)


@_each_output
def fidelities(draw, X, Y):
    truncated = draw.pick(True, False)
    return models.SingleTaskMultiFidelityGP(
        X.clamp(0, 1), Y, data_fidelities=[2], linear_truncated=truncated
    )


@_each_output
def task_column(draw, X, Y):
    transform = draw.pick(None, transforms.Normalize(D, indices=[0, 1]))
    return MultiTaskGP(X, Y, 2, _noise(draw, Y), output_tasks=[0], input_transform=transform)


def _stacked(X, Y, tasks, column):
    labels = X.new_tensor(tasks).repeat_interleave(len(X))[:, None]
    inputs = X.repeat(len(tasks), 1)
    outcomes = torch.cat([Y, 0.5 * Y[:, :1].flip(0)], -1).T.reshape(-1, 1)
    return torch.cat([inputs[:, :column], labels, inputs[:, column:]], -1), outcomes


def output_tasks(draw, X, Y):
    m, column = Y.shape[1], draw.pick(0, 1, D)
    tasks = draw.pick([0, 1, 2], [4, 1, 7])[: m + 1]
    X, Y = _stacked(X, Y, tasks, column)
    mean = draw.pick(None, ConstantMean())
    # GPyTorch infers no noise at all for a task that BoTorch renumbers.
    noise = torch.full_like(Y, 1e-2 * draw.scale**2) if tasks[0] else _noise(draw, Y)
    return MultiTaskGP(X, Y, column, noise, mean, output_tasks=tasks[:m])


def without_jax():
    """Only fitting needs JAX; the constructors merely copy the data into its arrays."""
    return patch.multiple("botorch.models.fully_bayesian", _HAS_JAX=True, jnp=np, create=True)


def _samples(draw, **shapes):
    shapes = {"outputscale": (), "mean": ()} | shapes
    samples = {k: draw.rng.uniform(0.3, 1.2, (MEMBERS, *shape)) for k, shape in shapes.items()}
    samples["noise"] = draw.rng.uniform(0.01, 0.05, (MEMBERS, 1))
    return {name: draw.tensor(values) for name, values in samples.items()}


@_each_output
def saas(draw, X, Y):
    with without_jax():
        model = fully_bayesian.SaasFullyBayesianSingleTaskGP(
            X,
            Y,
            _noise(draw, Y),
            outcome_transform=models.transforms.Standardize(1),
            input_transform=transforms.Normalize(D, bounds=_padded_box(X)),
            use_input_warping=draw.pick(True, False),
        )
    model.load_mcmc_samples(_samples(draw, lengthscale=(1, D), c0=(D,), c1=(D,)))
    return model


@_each_output
def saas_with_tasks(draw, X, Y):
    X, Y = _stacked(X, Y, [0, 1], D)
    with without_jax():
        model = SaasFullyBayesianMultiTaskGP(
            X, Y, D, output_tasks=[0], outcome_transform=models.transforms.Standardize(1)
        )
    shapes = {"lengthscale": (1, D), "task_lengthscale": (1, 2), "latent_features": (2, 2)}
    model.load_mcmc_samples(_samples(draw, **shapes, mean=() if BEFORE_0_17 else (2,)))
    return model


@_each_output
def map_ensemble(draw, X, Y):
    return map_saas.EnsembleMapSaasSingleTaskGP(X, Y, _noise(draw, Y), num_taus=MEMBERS)


@_each_output
def additive_map(draw, X, Y):
    return map_saas.AdditiveMapSaasSingleTaskGP(X, Y, num_taus=2)


def _standardize(draw, Y):
    """Outcomes of a scale far from 1 are always standardized, as a user's would be."""
    transform = models.transforms.Standardize(Y.shape[1])
    return draw.pick(transform, None) if draw.scale == 1 else transform


def variational_outputs(draw, X, Y):
    """One model for all outputs. Its variational covariance is both above and below the prior's."""
    batch = _batch(Y)
    strategy = draw.pick(variational.VariationalStrategy, variational.UnwhitenedVariationalStrategy)
    kind = draw.pick(
        variational.CholeskyVariationalDistribution, variational.MeanFieldVariationalDistribution
    )
    distribution = kind(4, **batch)
    for parameter in distribution.parameters():
        parameter.data = 0.8 * parameter.data + 0.3 * torch.randn_like(parameter)
    model = models.SingleTaskVariationalGP(
        X,
        Y,
        num_outputs=Y.shape[1],
        covar_module=draw.pick(None, kernels.ScaleKernel(kernels.MaternKernel(**batch), **batch)),
        mean_module=draw.pick(None, None, LinearMean(D, **batch)),
        variational_distribution=distribution,
        variational_strategy=strategy,
        inducing_points=draw.points(4),
        outcome_transform=_standardize(draw, Y),
        input_transform=draw.pick(None, transforms.Normalize(D, bounds=_padded_box(X))),
    )
    for name, buffer in model.named_buffers():
        if name.endswith("variational_params_initialized"):
            buffer.fill_(1)
    return model


@_each_output
def pairwise(draw, X, Y):
    pairs = torch.stack([torch.arange(len(X) - 1), torch.arange(1, len(X))], -1)
    comparisons = pairs.gather(1, Y[pairs, 0].argsort(1, descending=True))
    transform = draw.pick(None, transforms.Normalize(D, bounds=_padded_box(X)))
    kernel = kernels.ScaleKernel(draw.pick(kernels.RBFKernel, kernels.MaternKernel)(ard_num_dims=D))
    np.random.seed(0)  # The search for the most probable utilities has a random start.
    model = models.PairwiseGP(X, comparisons, covar_module=kernel, input_transform=transform)
    model.utility = None  # They are found anew, for whatever hyperparameters are set later.
    return model


class OwnGP(ExactGP, GPyTorchModel, FantasizeMixin):
    """As users write one. `network` maps the points to the kernel's features."""

    _num_outputs = 1

    def __init__(self, X, Y, mean=None, network=None, input_transform=None, outcome_transform=None):
        Y = Y if outcome_transform is None else outcome_transform(Y)[0]
        super().__init__(X, Y[:, 0], GaussianLikelihood())
        self.trend = mean or ConstantMean()
        self.kernel = kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=X.shape[-1]))
        self.network = network
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform
        self.to(X)

    def forward(self, x):
        if self.training:
            x = self.transform_inputs(x)
        features = x if self.network is None else self.network(x)
        return MultivariateNormal(self.trend(x), self.kernel(features))


@_each_output
def own_forward(draw, X, Y):
    network = torch.nn.Sequential(torch.nn.Linear(D, D), torch.nn.Tanh())
    return OwnGP(
        X,
        Y,
        mean=draw.pick(None, LinearMean(D)),
        network=draw.pick(None, network),
        input_transform=draw.pick(None, transforms.Normalize(D, bounds=_padded_box(X))),
        outcome_transform=_standardize(draw, Y),
    )


MODELS = {
    "stationary": stationary,
    "composite": composite,
    "nested columns": nested_columns,
    "unknown parts": unknown_parts,
    "transformed": transformed,
    "mixed": mixed,
    "indexed": indexed,
    "fidelities": fidelities,
    "task column": task_column,
    "output tasks": output_tasks,
    "SAAS": saas,
    "SAAS with tasks": saas_with_tasks,
    "MAP ensemble": map_ensemble,
    "additive MAP": additive_map,
    "variational": _each_output(variational_outputs),
    "pairwise": pairwise,
    "own forward": own_forward,
}
DISCRETE = ("mixed", "indexed", "task column")  # Their last feature is 0 or 1.
