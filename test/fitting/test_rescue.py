"""Fits that BoTorch ends at a useless model, or not at all."""

import warnings

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.test_functions import Rosenbrock
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from helpers import F64, data

from botorch_dbe import fit_gpytorch_mll_fused, record, same_as_botorch

SEEDS = range(4)
HELD_OUT = 400


def fit(model, **options):
    kind = (
        SumMarginalLogLikelihood if isinstance(model, ModelListGP) else ExactMarginalLogLikelihood
    )
    with record(paths=True) as reports:
        fit_gpytorch_mll_fused(kind(model.likelihood, model), optimizer_kwargs={"options": options})
    assert reports[0].evaluator == "fused", reports[0].fallback_reason
    return reports[0]


def explained(model, X, Y):
    """R² of each output."""
    return 1 - (model.posterior(X).mean - Y).square().mean(0) / Y.var(0)


def growing_wave(X):
    return (0.3 + X[:, :1]) * torch.cos(60 * X[:, :1])


def wave_and_slope(X):
    return torch.sin(20 * X[:, :1]) + X[:, 1:2]


def three_of_many(X):
    return torch.sin(3 * X[:, :1]) + 2 * X[:, 1:2] * X[:, 2:3]


def pure_noise(X):
    return torch.randn(len(X), 1, dtype=F64)


def split(function, n, d, seed, noise=0.03):
    """Noisy training data, and held-out points with their true values."""
    X = torch.rand(n + HELD_OUT, d, dtype=F64, generator=torch.manual_seed(seed))
    Y = function(X)
    return (X[:n], Y[:n] + noise * torch.randn_like(Y[:n])), (X[n:], Y[n:])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("function", "n", "d"), [(growing_wave, 60, 1), (wave_and_slope, 50, 5)])
def test_a_short_wave_is_not_taken_for_noise(function, n, d, seed):
    train, test = split(function, n, d, seed)
    fit(model := SingleTaskGP(*train))
    assert explained(model, *test) > 0.8


# At seed 100 the gradient hides a feature that has no linear trend. At 115 the first fit overfits.
@pytest.mark.parametrize("seed", [*SEEDS, 100, 115])
@pytest.mark.parametrize(("d", "unit"), [(80, 1.0), (4, 300.0)])
def test_a_gradient_that_vanishes_at_the_start(d, unit, seed):
    (X, Y), (X_test, Y_test) = split(three_of_many, 100, d, seed, noise=0.0)
    with warnings.catch_warnings(action="ignore"):  # BoTorch's, about inputs beyond the unit cube.
        model = SingleTaskGP(unit * X, Y, covar_module=ScaleKernel(RBFKernel(ard_num_dims=d)))
    fit(model)
    assert explained(model, unit * X_test, Y_test) > 0.9


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("n", "d"), [(60, 1), (50, 5), (100, 20)])
def test_no_signal_is_invented(n, d, seed):
    train, test = split(pure_noise, n, d, seed)
    assert fit(model := SingleTaskGP(*train)).rescue_gain is None
    with same_as_botorch():
        fit(theirs := SingleTaskGP(*train))
    assert explained(model, *test) > min(explained(theirs, *test), -0.05) - 0.25


@pytest.mark.parametrize("seed", SEEDS)
def test_no_signal_is_invented_by_a_choice_among_many_features(seed):
    train, test = split(pure_noise, 120, 100, seed)
    model = SingleTaskGP(*train, covar_module=ScaleKernel(RBFKernel(ard_num_dims=100)))
    assert fit(model).rescue_gain is None and explained(model, *test) > -0.1


def test_the_report_tells_of_a_rescue_in_raw_parameters():
    train, test = split(wave_and_slope, 50, 5, 0)
    with same_as_botorch():
        plain = fit(theirs := SingleTaskGP(*train))
    report = fit(model := SingleTaskGP(*train))
    (result,), (plain_result,) = report.restarts, plain.restarts
    assert plain.rescue_gain is None and explained(theirs, *test) < 0.3
    assert 15 < report.rescue_gain < 50 * (plain_result.value - result.value) + 10
    assert "rescued" in str(report) and sum(report.batch_sizes) == result.evaluations
    raw = torch.cat([one.detach().flatten() for one in model.parameters()]).numpy()
    np.testing.assert_array_equal(result.x, raw)
    np.testing.assert_allclose(result.path[0], plain_result.path[0], rtol=1e-14)
    assert (result.path == raw).all(1).any()


def test_a_fit_that_explains_its_data_tries_no_other_start():
    (result,) = fit(SingleTaskGP(*data(n=40))).restarts
    assert result.values[-1] == result.value


@pytest.mark.parametrize("listed", [False, True])
def test_each_output_is_rescued_on_its_own(listed):
    (X, Y), test = split(lambda X: torch.cat([three_of_many(X), wave_and_slope(X)], -1), 50, 5, 0)
    model = (
        ModelListGP(*(SingleTaskGP(X, y) for y in Y.split(1, -1))) if listed else SingleTaskGP(X, Y)
    )
    assert fit(model).rescue_gain and explained(model, *test).min() > 0.8


def test_a_warm_start_from_a_useless_fit():
    train, test = split(wave_and_slope, 50, 5, 0)
    model = SingleTaskGP(*train)
    with same_as_botorch():
        fit(model)
    assert fit(model).rescue_gain and explained(model, *test) > 0.8


@pytest.mark.parametrize("frozen", ["likelihood", "covar_module"])
def test_frozen_parameters_stay_frozen(frozen):
    model = SingleTaskGP(*split(wave_and_slope, 50, 5, 0)[0])
    (parameter,) = getattr(model, frozen).requires_grad_(False).parameters()
    before = parameter.clone()
    fit(model)
    assert parameter.equal(before)


@pytest.mark.parametrize("most", [5, 25, 30])
def test_the_callers_limits_hold_for_all_starts_together(most):
    train, _ = split(wave_and_slope, 50, 5, 0)
    assert fit(SingleTaskGP(*train), maxiter=most).restarts[0].iterations == most


@pytest.mark.parametrize("seed", SEEDS)
def test_round_off_at_a_nearly_singular_matrix_is_no_reason_to_start_again(seed):
    (X, Y), (X_test, Y_test) = split(lambda X: Rosenbrock(2)(4 * X - 2)[:, None], 120, 2, seed, 0.0)
    model = SingleTaskGP(
        4 * X - 2,
        Y,
        torch.full_like(Y, 1.1e-6 * Y.var().item()),
        covar_module=ScaleKernel(RBFKernel(ard_num_dims=2)),
        input_transform=Normalize(2),
    )
    assert len(fit(model).restarts) == 1
    assert explained(model, 4 * X_test - 2, Y_test) > 0.999


@pytest.mark.parametrize("seed", range(10))
def test_an_output_scale_does_not_grow_until_the_loss_is_round_off(seed):
    train, (X, Y) = split(lambda X: (X - 0.4).square().sum(-1, keepdim=True), 60, 6, seed, 0.0)
    model = SingleTaskGP(*train, covar_module=ScaleKernel(MaternKernel(ard_num_dims=6)))
    report = fit(model)
    assert sum(report.batch_sizes) == report.restarts[0].evaluations
    assert explained(model, X, Y) > 0.999
    # GPyTorch lifts a negative variance to 1e-10.
    assert model.posterior(X[:, None]).variance.min() > 1e-9
