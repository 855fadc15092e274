"""Fits of Kronecker, variational and pairwise GPs, held to the user's own `mll`."""

import copy
import io
import sys

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    HigherOrderGP,
    PairwiseGP,
    PairwiseLaplaceMarginalLogLikelihood,
    SingleTaskVariationalGP,
)
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.likelihoods.pairwise import PairwiseLogitLikelihood
from botorch.models.transforms import Normalize, Standardize
from botorch.optim.closures import get_loss_closure
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood, StudentTLikelihood
from gpytorch.means import ConstantMean, LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood, PredictiveLogLikelihood, VariationalELBO
from gpytorch.variational import UnwhitenedVariationalStrategy
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from botorch_dbe import StopReason, fit_gpytorch_mll_fused, patch, record, same_as_botorch
from botorch_dbe.adapters.likelihood.reading import read_loss
from botorch_dbe.adapters.likelihood.torch_loss import TorchLoss
from botorch_dbe.benchmarks.fit_workloads import value_of
from botorch_dbe.benchmarks.other_gps import higher_order, kronecker, latent, pairwise, variational
from botorch_dbe.errors import SearchWarning
from botorch_dbe.fitting import progress
from botorch_dbe.gp.density.kronecker import log_density


class OwnKernel(RBFKernel):
    def forward(self, x1, x2, **kwargs):
        return super().forward(x1, x2, **kwargs) ** 2


def batched_kronecker():
    X = torch.rand(2, 8, 2, dtype=torch.float64)
    Y = torch.cat([X.sin(), X.prod(-1, keepdim=True)], -1) + 0.1 * torch.randn(2, 8, 3)
    model = LatentKroneckerGP(X, torch.linspace(0, 1, 3).to(X)[:, None], Y)
    return ExactMarginalLogLikelihood(model.likelihood, model), None


def weighted():
    mll, error = variational(24, d=2)
    return VariationalELBO(mll.likelihood, mll.model, num_data=50, beta=0.5), error


def noise(**kwargs):
    return MultitaskGaussianLikelihood(3, **kwargs)


CASES = {
    "Kronecker": lambda: kronecker(12, 3, 2),
    "rank 1": lambda: kronecker(12, 3, 2, rank=1, data_covar_module=RQKernel()),
    "correlated noise": lambda: kronecker(12, 3, 2, likelihood=noise(rank=2)),
    "shared noise": lambda: kronecker(12, 3, 2, likelihood=noise(has_task_noise=False)),
    "task noise": lambda: kronecker(12, 3, 2, likelihood=noise(has_global_noise=False)),
    "transforms": lambda: kronecker(
        12, 2, 2, input_transform=Normalize(2), outcome_transform=Standardize(2)
    ),
    "batched": batched_kronecker,
    "higher-order": lambda: higher_order(8, 2, 3, d=2),
    "latent priors": lambda: higher_order(8, 2, 3, 2, d=2, latent_init="gp"),
    "latent": lambda: latent(8, 5, d=2, covar_module_X=OwnKernel()),
    "few missing": lambda: latent(10, 6, 0.1, 2, mean_module_T=ConstantMean()),
    "many missing": lambda: latent(10, 6, 0.5, 2, mean_module_X=LinearMean(2)),
    "variational": lambda: variational(24, d=2),
    "fixed points": lambda: variational(
        24, d=2, learn_inducing_points=False, covar_module=ScaleKernel(OwnKernel())
    ),
    "outputs": lambda: variational(24, 2, d=2),
    "weighted": weighted,
    "Bernoulli": lambda: variational(32, d=2, binary=True),
    "scaled Bernoulli": lambda: variational(
        32, d=2, binary=True, covar_module=ScaleKernel(MaternKernel())
    ),
    "probit": lambda: pairwise(15, 40, 2),
    "logit": lambda: pairwise(15, 40, 2, likelihood=PairwiseLogitLikelihood()),
    "pairwise, own": lambda: pairwise(
        15, 40, 2, covar_module=ScaleKernel(OwnKernel()), input_transform=Normalize(2)
    ),
}
ONE_OF_EACH = "Kronecker", "variational", "Bernoulli", "probit"


def made(name, seed=0):
    torch.manual_seed(seed)
    return CASES[name]()[0]


def fitted(mll, **kwargs):
    with record() as reports:
        fit_gpytorch_mll_fused(mll, **kwargs)
    return reports[0]


@pytest.mark.parametrize("name", CASES)
def test_the_loss_is_the_mlls_and_the_gradient_is_its_slope(name):
    mll = made(name).train()
    loss = read_loss(mll)
    raw = loss.hyper.read()
    value, gradient = loss([0], raw)
    step = 1e-5 * np.random.default_rng(0).normal(size=raw.shape) * 0.1
    slope = (loss([0], raw + step)[0] - loss([0], raw - step)[0]) / 2
    assert slope == pytest.approx((gradient * step).sum(), rel=1e-3)
    expected = loss.finish(raw, value)
    assert -value_of(mll) == pytest.approx(expected[0], rel=1e-7)
    assert value == pytest.approx(expected, abs=1e-3 if "Bernoulli" in name else 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_botorch_gains_nothing_from_where_we_end(name):
    mll = made(name)
    start, report = value_of(made(name)), fitted(mll)
    assert (report.evaluator, report.fallback_reason, mll.training) == ("fused", None, False)
    ours = value_of(mll)
    assert ours > start
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 10}}, warning_handler=bool)
    assert value_of(mll) < ours + (0.02 if "pairwise" in str(type(mll)) else 1e-3)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=3), st.floats(0, 0.7), st.integers(0, 99))
def test_the_kronecker_density_with_low_rank_and_repeated_eigenvalues(shape, share, seed):
    torch.manual_seed(seed)
    roots = [torch.randn(size, 1, dtype=torch.float64, requires_grad=True) for size in shape]
    residuals = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    missing = torch.rand(shape) < share
    missing.view(-1)[0] = False
    factors = [root @ root.T + i % 2 * torch.eye(len(root)) for i, root in enumerate(roots)]
    K, seen = factors[0], ~missing.flatten()
    for factor in factors[1:]:
        K = torch.kron(K, factor)
    K = (K + torch.eye(len(K)))[seen][:, seen]
    dense = torch.distributions.MultivariateNormal(0 * K[0], K).log_prob(residuals[~missing])
    ours = log_density(factors, residuals, missing)
    close(ours, dense)
    slopes = [
        torch.autograd.grad(one, [*roots, residuals], retain_graph=True) for one in (ours, dense)
    ]
    torch.testing.assert_close(*slopes)


def test_latent_points_find_the_order_of_the_outputs():
    for seed in range(3):
        torch.manual_seed(seed)
        X, places = torch.rand(15, 1, dtype=torch.float64), torch.randperm(8) / 8
        model = HigherOrderGP(X, torch.sin(9 * X + 3 * places) + 0.1 * torch.randn(15, 8))
        fitted(ExactMarginalLogLikelihood(model.likelihood, model))
        steps = model.latent_parameters[0][places.argsort(), 0].diff()
        assert (steps > 0).all() or (steps < 0).all()


def test_comparisons_beyond_botorchs_clamp():
    mll = made("probit")
    mll.model.covar_module.outputscale = 90.0
    mll.model.covar_module.base_kernel.lengthscale = 0.3
    loss = read_loss(mll.train())
    raw = loss.hyper.read()
    expected = loss.finish(raw, loss([0], raw)[0])
    assert -value_of(mll) == pytest.approx(expected[0], rel=1e-7)
    assert (mll.model.D @ mll.model.utility).max() > 3 * 2**0.5


def test_comparisons_without_noise_end_at_the_priors_edge():
    torch.manual_seed(0)
    X = torch.rand(20, 2, dtype=torch.float64)
    model = PairwiseGP(X, X.sum(1).argsort(descending=True)[torch.triu_indices(20, 20, 1).T])
    (result,) = fitted(PairwiseLaplaceMarginalLogLikelihood(model.likelihood, model)).restarts
    assert result.stop_reason is StopReason.CONVERGED and result.evaluations < 50
    assert model.covar_module.outputscale.item() == pytest.approx(100)


@pytest.mark.parametrize("name", ["variational", "outputs", "Bernoulli"])
def test_a_variational_model_goes_on_training_predicting_and_saving(name):
    mll, other = made(name), made(name)
    fitted(mll)
    X, file = torch.rand(3, 2, dtype=torch.float64), io.BytesIO()
    torch.save(mll.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    close(other.eval().model(X).variance, mll.model(X).variance)
    close(copy.deepcopy(other.train()).eval().model(X).mean, mll.model(X).mean)
    before = value_of(mll)
    get_loss_closure(mll)().backward()
    assert all(one.grad.abs().max() < 0.01 for one in mll.parameters())
    torch.optim.SGD(mll.parameters(), 1e-3).step()
    assert value_of(mll) == pytest.approx(before, abs=1e-5)


@pytest.mark.parametrize("name", ["Kronecker", "higher-order", "variational", "probit"])
def test_in_float32(name):
    mll, double = made(name).float(), made(name)
    if name == "probit":
        gp = mll.model
        gp.set_train_data(gp.train_inputs[0].float(), gp.train_targets)
    elif name == "variational":
        gp = mll.model
        gp.train_inputs, gp.train_targets = [gp.train_inputs[0].float()], gp.train_targets.float()
    assert fitted(mll).evaluator == fitted(double).evaluator == "fused"
    assert {one.dtype for one in mll.parameters()} == {torch.float32}
    assert value_of(mll) == pytest.approx(value_of(double), abs=0.05)


def svgp(loss=VariationalELBO, **kwargs):
    X = torch.rand(12, 2, dtype=torch.float64)
    model = SingleTaskVariationalGP(X, X[:, :1].sin(), **kwargs)
    return loss(model.likelihood, model.model, 12)


@pytest.mark.parametrize(
    "reason, make",
    [
        ("StudentTLikelihood", lambda: svgp(likelihood=StudentTLikelihood())),
        ("PredictiveLogLikelihood", lambda: svgp(PredictiveLogLikelihood)),
        ("Unwhitened", lambda: svgp(variational_strategy=UnwhitenedVariationalStrategy)),
    ],
)
def test_other_variational_fits_are_botorchs(reason, make):
    states = []
    with record() as reports:
        for fit in (fit_gpytorch_mll, fit_gpytorch_mll_fused):
            torch.manual_seed(0)
            states.append(fit(make(), optimizer_kwargs={"options": {"maxiter": 2}}).state_dict())
    torch.testing.assert_close(*states, atol=0, rtol=0)
    assert reports[0].evaluator == "autograd" and reason in reports[0].fallback_reason


def test_a_data_loader_is_not_ignored():
    mll = svgp()
    X = mll.model.train_inputs[0]
    loader = DataLoader(TensorDataset(X, torch.full_like(X[:, 0], 50.0)), batch_size=6)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("botorch.optim.stopping.ExpMAStoppingCriterion.__call__", lambda *_: True)
        assert "data loader" in fitted(mll, data_loader=loader).fallback_reason


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_same_as_botorch_keeps_botorchs_fit(name):
    states = []
    with same_as_botorch(), record() as reports:
        for fit in (fit_gpytorch_mll, fit_gpytorch_mll_fused):
            np.random.seed(0)
            mll = fit(made(name), optimizer_kwargs={"options": {"maxiter": 2}})
            states.append(list(mll.parameters()))
    torch.testing.assert_close(*states, atol=0, rtol=0)
    assert "same_as_botorch" in reports[0].fallback_reason


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_limits_under_the_patch(name):
    import botorch.fit

    with patch(), record() as reports:
        for limit in ({"timeout_sec": 1e-6}, {"options": {"maxiter": 2}}):
            assert not botorch.fit.fit_gpytorch_mll(made(name), optimizer_kwargs=limit).training
    ends = [(one.evaluator, one.restarts[0].stop_reason) for one in reports]
    assert ends == [("fused", StopReason.TIMEOUT), ("fused", StopReason.MAX_ITERATIONS)]


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_an_interrupt_leaves_the_model_as_it_was(name, monkeypatch):
    mll, calls = made(name), iter([False] * 3)
    before = copy.deepcopy(list(mll.parameters()))

    def update(self):
        if next(calls, True):
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "update", update)
    with pytest.raises(KeyboardInterrupt):
        fit_gpytorch_mll_fused(mll)
    torch.testing.assert_close(list(mll.parameters()), before, atol=0, rtol=0)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_wrong_loss_fails_the_check(name, monkeypatch):
    monkeypatch.setattr(TorchLoss, "of_priors", lambda *_: torch.ones(()).double())
    with pytest.warns(SearchWarning, match="Fitting again"):
        report = fitted(made(name), optimizer_kwargs={"options": {"maxiter": 2}})
    assert report.evaluator == "autograd"


@pytest.mark.parametrize(
    "seconds, terminal, notebook, shown",
    [
        (0, True, False, True),
        (0, False, True, True),
        (0, False, False, False),
        (99, True, True, False),
    ],
)
def test_a_long_fit_shows_progress(seconds, terminal, notebook, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_SILENT_SECONDS", seconds)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    if not notebook:
        monkeypatch.delitem(sys.modules, "ipykernel")
    fitted(made("probit"))
    assert ("evaluations" in stream.getvalue()) == shown
