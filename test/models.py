"""Every kind of model that has a fast path, from a `Draw`, `n x 3` inputs and `n x m` outcomes."""

from unittest.mock import patch

import numpy as np
import torch
from botorch import models
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP, fully_bayesian, map_saas
from botorch.models.fully_bayesian_multitask import SaasFullyBayesianMultiTaskGP
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.transforms import input as transforms
from gpytorch import kernels
from gpytorch.means import ConstantMean, LinearMean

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
    model.load_mcmc_samples(_samples(draw, **shapes, mean=(2,)))
    return model


@_each_output
def map_ensemble(draw, X, Y):
    return map_saas.EnsembleMapSaasSingleTaskGP(X, Y, _noise(draw, Y), num_taus=MEMBERS)


@_each_output
def additive_map(draw, X, Y):
    return map_saas.AdditiveMapSaasSingleTaskGP(X, Y, num_taus=2)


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
}
DISCRETE = ("mixed", "indexed", "task column")  # Their last feature is 0 or 1.
