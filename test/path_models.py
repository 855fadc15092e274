"""Models from which BoTorch can draw sample paths, on three features. Each is made from a seed."""

import torch
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from helpers import cube, data

from botorch_dbe.benchmarks.models import saas


def _single(m=1, **parts):
    """`parts` make the model's keyword arguments."""

    def build(seed):
        X, Y = data(m=m, seed=seed)
        given = {name: make() for name, make in parts.items()}
        return SingleTaskGP(X, 5.0 + Y, **given)

    return build


def _batched(seed):
    X, Y = map(torch.stack, zip(data(seed=seed), data(seed=seed + 1)))
    return SingleTaskGP(X, Y, input_transform=Normalize(3, batch_shape=torch.Size([2])))


def _known_noise(seed):
    X, Y = data(seed=seed)
    return SingleTaskGP(X, Y, torch.full_like(Y, 0.01), outcome_transform=None)


def _variational(seed):
    X, Y = data(seed=seed)
    model = SingleTaskVariationalGP(X, Y, inducing_points=X[:6].clone())
    model.posterior(X)  # It initializes its distribution.
    return model.train()


def _warp():
    return ChainedInputTransform(a=Normalize(3, bounds=1.2 * cube(3) - 0.1), b=Warp(3, [0, 2]))


def _list(*names):
    return lambda seed: ModelListGP(*(_BUILDERS[name](seed + i) for i, name in enumerate(names)))


_BUILDERS = {
    "plain": _single(input_transform=lambda: Normalize(3)),
    "Matern": _single(covar_module=lambda: ScaleKernel(MaternKernel(1.5, ard_num_dims=3))),
    "active dims": _single(covar_module=lambda: ScaleKernel(RBFKernel(active_dims=[2, 0]))),
    "linear mean": _single(mean_module=lambda: LinearMean(3)),
    "warped": _single(input_transform=_warp),
    "reversed": _single(input_transform=lambda: Normalize(3, bounds=2 * cube(3), reverse=True)),
    "log": _single(outcome_transform=lambda: ChainedOutcomeTransform(a=Log(), b=Standardize(1))),
    "known noise": _known_noise,
    "variational": _variational,
    "ensemble": lambda seed: saas(*data(seed=seed)),
    "two outputs": _single(2, input_transform=lambda: Normalize(3)),
    "two bilog outputs": _single(2, outcome_transform=Bilog),
    "list": _list("Matern", "log"),
    "list of ensembles": _list("ensemble", "ensemble"),
    "batched": _batched,
}
PATH_MODELS = list(_BUILDERS)


def path_model(name, seed=0):
    """Its hyperparameters are moved at random, so that no two members or outputs share them."""
    torch.manual_seed(seed)
    model = _BUILDERS[name](seed)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter *= 1.0 + 0.3 * torch.rand_like(parameter)
            parameter += 0.05 * torch.rand_like(parameter)
    return model.eval()
