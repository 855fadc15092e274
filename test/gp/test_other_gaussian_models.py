"""Variational, pairwise, hand-written and conditioned GPs, against their own posteriors."""

import copy

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import LinearMCObjective
from botorch.acquisition.preference import (
    AnalyticExpectedUtilityOfBestOption,
    qExpectedUtilityOfBestOption,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, PairwiseGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize
from gpytorch import kernels, likelihoods, variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ApproximateGP
from helpers import assert_matches_autograd, close, cube, data, reported, sampler, starts
from hypothesis import given, settings
from hypothesis import strategies as st
from models import OwnGP, variational_outputs
from set_ups import Draw, random_model, shaken

from botorch_dbe import accelerate, fit_gpytorch_mll_fused, record
from botorch_dbe.adapters.models.reading import read_model
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend

SEEDS = st.integers(0, 10**6)


def assert_same_posterior(model, noisy=False, X=None):
    """Each output's mean and covariance, and their gradient, on every backend."""
    X = (starts(3, 2, 3) if X is None else X).requires_grad_()
    for xp in (COMPILED, NUMPY, TorchBackend(X.device)):
        (surrogate,) = read_model(model, xp)
        surrogate = surrogate.with_observation_noise() if noisy else surrogate
        posterior = model.posterior(X, observation_noise=noisy)
        for j, process in enumerate(surrogate.processes):
            true = posterior.distribution
            true = true[..., j] if model.num_outputs > 1 else true
            moments, pullback = process(xp.from_torch(X))
            close(xp.to_torch(moments.mean), true.mean.detach(), atol=1e-7)
            close(xp.to_torch(moments.covariance), true.covariance_matrix.detach(), atol=1e-8)
            by = [torch.randn_like(one) for one in (true.mean, true.covariance_matrix)]
            outputs = true.mean, true.covariance_matrix
            (slopes,) = torch.autograd.grad(outputs, X, by, retain_graph=True)
            found = pullback(type(moments)(*map(xp.from_torch, by)))
            close(xp.to_torch(found), slopes, atol=1e-6, rtol=1e-6)


def noisy_improvement(model, **keywords):
    return qLogNoisyExpectedImprovement(model, data()[0], sampler(), **keywords)


@settings(max_examples=6)
@given(seed=SEEDS, noisy=st.booleans())
def test_a_variational_gp_with_several_outputs(seed, noisy):
    draw = Draw(seed, benign=True)
    model = shaken(draw, variational_outputs(draw, *draw.data(2)))
    assert_same_posterior(model, noisy)
    objective = LinearMCObjective(draw.tensor([1.0, -0.5]))
    acqf = noisy_improvement(model, objective=objective, cache_root=False)
    assert_matches_autograd(acqf, draw.points(3, 2), tolerance=1e-5)


def test_a_variational_covariance_wider_than_the_prior():
    model = SingleTaskVariationalGP(*data(), inducing_points=4)
    strategy = model.model.variational_strategy
    strategy.variational_params_initialized.fill_(1)
    strategy.jitter_val = 1e-2
    root = strategy._variational_distribution.chol_variational_covar
    root.data *= root.new_tensor([0.3, 1.0, 1.5, 2.0])
    assert read_model(model, NUMPY)[0].processes[0].num_negative == 2
    assert_same_posterior(model)
    assert_matches_autograd(noisy_improvement(model, prune_baseline=False), starts(3, 2, 3))


@pytest.mark.parametrize(
    "kind",
    [
        variational.CholeskyVariationalDistribution,
        variational.DeltaVariationalDistribution,
        variational.NaturalVariationalDistribution,
    ],
)
def test_a_variational_gp_that_was_never_called(kind):
    model = SingleTaskVariationalGP(*data(), inducing_points=4, variational_distribution=kind(4))
    assert_same_posterior(model, noisy=True)
    assert reported(qLogExpectedImprovement(model, 0.0), cube(3))[2].evaluator == "fused"


class OwnVariational(ApproximateGP):
    def __init__(self, Z):
        distribution = variational.CholeskyVariationalDistribution(len(Z))
        super().__init__(variational.VariationalStrategy(self, Z, distribution))
        self.mean, self.kernel = ConstantMean(), kernels.RBFKernel()

    def forward(self, x):
        return MultivariateNormal(self.mean(x), self.kernel(x.square()))


def test_a_variational_classifier_with_its_own_forward():
    likelihood = likelihoods.BernoulliLikelihood()
    model = ApproximateGPyTorchModel(OwnVariational(data(5)[0]), likelihood).double()
    model.model.variational_strategy.variational_params_initialized.fill_(1)
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    assert_same_posterior(model)
    with pytest.raises(Unsupported, match="noise"):
        read_model(model, NUMPY)[0].with_observation_noise()


def test_batched_models_are_refused():
    X, Y = (torch.stack([one, one]) for one in data())
    comparisons = torch.tensor([[[0, 1], [2, 3]]] * 2)
    for model in (SingleTaskVariationalGP(X, Y), PairwiseGP(X, comparisons)):
        with pytest.raises(Unsupported, match="batched"):
            read_model(model, NUMPY)


@settings(max_examples=5)
@given(seed=SEEDS, has_winner=st.booleans())
def test_the_expected_utility_of_the_best_option(seed, has_winner):
    draw = Draw(seed, benign=True)
    model = random_model(draw, "pairwise", 1)[0]
    winner = draw.points(1) if has_winner else None
    acqf = AnalyticExpectedUtilityOfBestOption(model, previous_winner=winner)
    assert_matches_autograd(acqf, draw.points(4, 1 if has_winner else 2))


@pytest.mark.parametrize(
    "kind", [AnalyticExpectedUtilityOfBestOption, qExpectedUtilityOfBestOption]
)
def test_preferences_over_the_outcomes_of_another_model(kind):
    model = random_model(Draw(0, benign=True), "pairwise", 1)[0]
    outcomes = GenericDeterministicModel(lambda X: X[..., :3] * X[..., 1:], 3)
    assert_matches_autograd(kind(model, outcomes), starts(3, 2, 4), "lean")


def test_a_pairwise_gp_adds_jitter_to_a_singular_covariance():
    model = random_model(Draw(0, benign=True), "pairwise", 1)[0]
    X = starts(1, 2, 3).repeat(1, 4, 1)
    (process,) = read_model(model, NUMPY)[0].processes
    true = model.posterior(X).covariance_matrix.detach()
    close(true, process(X.numpy())[0].covariance, atol=1e-10)


def test_round_off_decides_whether_a_repeated_point_gets_jitter():
    (surrogate,) = read_model(random_model(Draw(0, benign=True), "pairwise", 1)[0], NUMPY)
    X = starts(1, 1, 3).repeat(1, 2, 1).numpy()
    (low,), (high,) = (surrogate.with_round_off((0, sign)).processes for sign in (-1, 1))
    difference = low(X)[0].covariance - high(X)[0].covariance
    np.testing.assert_allclose(difference[0], low.singular_jitter * np.eye(2), atol=1e-9)


def with_forward(forward, parent=OwnGP, **keywords):
    torch.manual_seed(0)
    return type("Written", (parent,), {"forward": forward})(*data(), **keywords)


def changed_in_place(self, x):
    mean = self.trend(x)
    mean += x.sum(-1)
    return MultivariateNormal(mean, self.kernel(x))


def on_features(self, x):
    x = self.network(x)
    return MultivariateNormal(self.trend(x), self.kernel(x))


def always_transformed(self, x):
    x = self.transform_inputs(x)
    return MultivariateNormal(self.trend(x), self.kernel(x))


def tilted(self, x):
    return MultivariateNormal(self.mean_module(x) + x[..., 0], self.covar_module(x))


def selecting():
    model = OwnGP(*data(), mean=ZeroMean())
    model.kernel = kernels.ScaleKernel(kernels.RBFKernel(active_dims=(2, 0))).double()
    return model


READABLE = {
    "plain": lambda: OwnGP(*data()),
    "transformed in training": lambda: OwnGP(*data(), input_transform=Normalize(3)),
    "transformed twice": lambda: with_forward(
        always_transformed, input_transform=Normalize(3, bounds=2 * cube(3))
    ),
    "feature extractor": lambda: with_forward(
        on_features, mean=LinearMean(3), network=torch.nn.Linear(3, 3)
    ),
    "mean changed in place": lambda: with_forward(changed_in_place, mean=LinearMean(3)),
    "active dimensions": selecting,
    "subclass of SingleTaskGP": lambda: with_forward(tilted, SingleTaskGP),
}


def fitted(fit, model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with record() as reports:
        fit(mll, optimizer_kwargs={"options": {"maxiter": 5}})
    return torch.cat([one.detach().flatten() for one in model.parameters()]), reports


@pytest.mark.parametrize("name", READABLE)
@pytest.mark.same_as_botorch
def test_the_fit_and_the_posterior_of_a_readable_forward(name):
    model = READABLE[name]()
    expected, _ = fitted(fit_gpytorch_mll, copy.deepcopy(model))
    found, (report,) = fitted(fit_gpytorch_mll_fused, model)
    assert report.evaluator == "fused", report.fallback_reason
    close(found, expected, atol=1e-5)
    assert_same_posterior(model, noisy=True)


def centred(self, x):
    return MultivariateNormal(self.trend(x), self.kernel(x / x.std(-2, keepdim=True)))


def centred_mean(self, x):
    return MultivariateNormal(x[..., 0] - x[..., 0].mean(-1, keepdim=True), self.kernel(x))


def two_terms(self, x):
    return MultivariateNormal(self.trend(x), self.kernel(x) + self.kernel(2 * x))


@pytest.mark.parametrize(
    ("forward", "reason"),
    [(centred, "each point"), (centred_mean, "each point"), (two_terms, "not one kernel")],
)
def test_a_forward_that_cannot_be_read_runs_under_autograd(forward, reason):
    report = reported(LogExpectedImprovement(with_forward(forward), 0.0), cube(3))[2]
    assert report.evaluator == "autograd" and reason in report.fallback_reason


def with_dropout(self, x):
    x = torch.nn.functional.dropout(x, 0.1, self.training)
    return MultivariateNormal(self.trend(x), self.kernel(x))


def counting(self, x):
    self.calls = getattr(self, "calls", 0) + 1
    return MultivariateNormal(self.trend(x), self.kernel(x))


@pytest.mark.parametrize(
    ("forward", "reason"),
    [(with_dropout, "differs"), (counting, "calls changes"), (two_terms, "not one kernel")],
)
def test_such_a_forward_is_fitted_by_botorch(forward, reason):
    expected, _ = fitted(fit_gpytorch_mll, with_forward(forward))
    found, (report,) = fitted(fit_gpytorch_mll_fused, with_forward(forward))
    assert reason in report.fallback_reason
    close(found, expected, atol=0.0)


def test_known_noise_is_not_averaged_for_a_hand_written_gp():
    model = OwnGP(*data())
    model.likelihood = likelihoods.FixedNoiseGaussianLikelihood(0.1 * data()[0][:, 0])
    assert_same_posterior(model)
    assert read_model(model, NUMPY)[0].processes[0].noise() is None


@pytest.mark.parametrize("name", ["stationary", "transformed", "own forward"])
@settings(max_examples=3)
@given(seed=SEEDS, m=st.integers(1, 2))
def test_a_model_conditioned_on_observations(name, seed, m):
    draw = Draw(seed, benign=True)
    model = random_model(draw, name, m if name == "stationary" else 1, lists=False)[0]
    X = draw.points(2)
    Y = model.posterior(X).mean.detach() + 0.1
    known = isinstance(model.likelihood, likelihoods.FixedNoiseGaussianLikelihood)
    noise = {"noise": torch.full_like(Y, 0.02)} if known else {}
    assert_same_posterior(model.condition_on_observations(X, Y, **noise), noisy=True)


def test_a_list_of_different_kinds():
    draw = Draw(1, benign=True)
    names = "variational", "pairwise", "own forward", "stationary"
    model = ModelListGP(*(random_model(draw, name, 1)[0] for name in names))
    objective = LinearMCObjective(draw.tensor([1.0, 0.5, -0.5, 0.2]))
    assert_matches_autograd(noisy_improvement(model, objective=objective), starts(3, 2, 3))


@pytest.mark.parametrize("name", ["variational", "pairwise", "own forward"])
def test_an_accelerated_function_follows_a_change_of_the_model(name):
    model = random_model(Draw(2, benign=True), name, 1)[0]
    acqf, X = LogExpectedImprovement(model, 0.0), starts(4, 1, 3)
    fast = accelerate(acqf)
    before = fast(X)
    for parameter in model.train().parameters():
        parameter.data += 0.1
    close(fast(X), acqf(X).detach(), atol=1e-7)
    assert not np.allclose(before.detach(), fast(X).detach())
