"""Fits whose data, or whose constraints, are far from the scale of GPyTorch's defaults."""

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import F64
from test_rescue import explained, fit, pure_noise, split

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
seeds = pytest.mark.parametrize("seed", range(3))


def wave(X):
    return torch.sin(6 * X[:, :1]) + X[:, 1:2] ** 2


def nats(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    return mll(model(*model.train_inputs), model.train_targets).item() * len(model.train_targets)


def unstandardized(X, Y, **parts):
    kernel = ScaleKernel(RBFKernel(ard_num_dims=X.shape[-1]))
    return SingleTaskGP(X, Y, covar_module=kernel, outcome_transform=None, **parts)


@pytest.mark.parametrize("ends", [(1e-5, 1e5), (1e-6, 100.0), (0.0, 10.0)], ids=str)
def test_a_wide_interval_leaves_a_small_noise_within_reach(ends):
    train, _ = split(wave, 30, 2, 0, 0.0)
    ours, theirs = (
        SingleTaskGP(*train, likelihood=GaussianLikelihood(noise_constraint=Interval(*ends)))
        for _ in range(2)
    )
    fit(ours)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    assert nats(ours) > nats(theirs) - 0.1


@seeds
@pytest.mark.parametrize("ends", [(1e-6, 1e6), (1e-6, 100.0), (0.0, 10.0)], ids=str)
def test_a_wide_interval_gives_the_lengthscales_of_none(ends, seed):
    train, _ = split(wave, 30, 2, seed, 0.0)
    wide, free = (
        SingleTaskGP(*train, covar_module=RBFKernel(ard_num_dims=2, lengthscale_constraint=one))
        for one in (Interval(*ends), None)
    )
    fit(wide), fit(free)
    assert nats(wide) > nats(free) - 0.1


@seeds
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_parameters_stay_finite_and_can_be_fitted_again(dtype, seed):
    (X, Y), _ = split(lambda X: 1000 + 800 * Hartmann(6)(X)[:, None], 13, 6, seed, 0.0)
    model = unstandardized(X.to(dtype), Y.to(dtype))
    for _ in range(2):
        fit(model)
        assert all(one.isfinite().all() for one in model.parameters())


@seeds
@pytest.mark.parametrize(("mean", "unit"), [(1e3, 300.0), (1e9, 1e6), (0.0, 1e-4)])
def test_outcomes_in_rescales_give_the_same_likelihood(mean, unit, seed):
    (X, Y), (X_test, Y_test) = split(wave, 25, 2, seed)
    plain, model = (
        unstandardized(X, a + b * Y, likelihood=GaussianLikelihood(None, GreaterThan(1e-6 * b**2)))
        for a, b in ((0.0, 1.0), (mean, unit))
    )
    fit(plain), fit(model)
    assert nats(model) + len(X) * torch.tensor(unit).log() > nats(plain) - 0.2
    assert explained(model, X_test, mean + unit * Y_test) > 0.98


@seeds
@pytest.mark.parametrize("spans", [(1e3, 1e3), (1e4, 5.0)], ids=str)
def test_inputs_in_rescales(spans, seed):
    (X, Y), (X_test, Y_test) = split(wave, 30, 2, seed, 0.0)
    model = SingleTaskGP(X * torch.tensor(spans), Y)
    assert fit(model).rescue_gain > 15
    assert explained(model, X_test * torch.tensor(spans), Y_test) > 0.99


@seeds
def test_noise_in_rescales_stays_noise(seed):
    (X, Y), (X_test, Y_test) = split(pure_noise, 30, 2, seed)
    model = SingleTaskGP(1e3 * X, Y)
    assert fit(model).rescue_gain is None and explained(model, 1e3 * X_test, Y_test) > -0.2


def test_a_refit_tries_no_start_in_the_datas_units():
    (X, Y), _ = split(wave, 25, 2, 0)
    model = unstandardized(1e3 * X, 1000 + 300 * Y, likelihood=GaussianLikelihood())
    assert fit(model).restarts[0].evaluations > 50
    assert fit(model).restarts[0].evaluations < 20


@seeds
@pytest.mark.parametrize("n", [20, 50])
def test_lengthscales_of_one_hot_columns_do_not_collapse(n, seed):
    torch.manual_seed(seed)
    factors = [torch.eye(k, dtype=F64)[torch.randint(k, (n,))] for k in (4, 3, 12, 3)]
    effects = [one @ torch.randn(one.shape[1], 1, dtype=F64) for one in factors]
    X, Y = torch.cat(factors, 1), sum(effects) + effects[0] * effects[1]
    model = SingleTaskGP(X, Y, covar_module=ScaleKernel(MaternKernel(ard_num_dims=22)))
    fit(model)
    assert model.covar_module.base_kernel.lengthscale.min() > 0.02
    assert explained(model, X, Y) > 0.9


@seeds
def test_an_output_scale_may_grow_while_the_loss_is_exact(seed):
    train, (X, _) = split(lambda X: (X - 0.4).square().sum(-1, keepdim=True), 60, 6, seed, 0.0)
    model = SingleTaskGP(
        *train,
        covar_module=ScaleKernel(MaternKernel(ard_num_dims=6)),
        likelihood=GaussianLikelihood(noise_constraint=GreaterThan(1e-8)),
    )
    fit(model)
    assert model.covar_module.outputscale > 3e6
    assert model.posterior(X[:, None]).variance.min() > 1e-9
