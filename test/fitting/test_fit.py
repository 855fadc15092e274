"""The fused fit against GPyTorch's loss and BoTorch's fit."""

import copy
import inspect
import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskMultiFidelityGP,
)
from botorch.models.transforms.input import ChainedInputTransform, InputStandardize, Log10, Warp
from botorch.optim.closures import get_loss_closure
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch import constraints, kernels, likelihoods, priors
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.mlls import (
    ExactMarginalLogLikelihood,
    LeaveOneOutPseudoLikelihood,
    SumMarginalLogLikelihood,
)
from helpers import F64, close, data
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator.utils.warnings import NumericalWarning
from models import MODELS
from set_ups import Draw, random_model

from botorch_dbe import fit_gpytorch_mll_fused, patch, record
from botorch_dbe.adapters.likelihood.exact import ExactLoss
from botorch_dbe.benchmarks.models import outlier_noise, robust
from botorch_dbe.errors import SearchWarning
from botorch_dbe.gp.backend import COMPILED, NUMPY, TorchBackend
from botorch_dbe.gp.evidence import _MAX_COMPILED
from botorch_dbe.gp.prior import stationary

NOT_EXACT = ("variational", "pairwise")
FITTED = [name for name in MODELS if "SAAS" not in name and name not in NOT_EXACT]


def mll_of(model):
    kind = (
        SumMarginalLogLikelihood if isinstance(model, ModelListGP) else ExactMarginalLogLikelihood
    )
    return kind(model.likelihood, model)


def loss_of(model):
    each = model.models if isinstance(model, ModelListGP) else [model]
    return sum(get_loss_closure(mll_of(copy.deepcopy(one)).train())().sum().item() for one in each)


def both(model, **kwargs):
    """Copies as BoTorch and we fit them, and our report."""
    theirs, ours = copy.deepcopy(model), copy.deepcopy(model)
    torch.manual_seed(0)
    fit_gpytorch_mll(mll_of(theirs), **kwargs)
    torch.manual_seed(0)
    with record() as reports:
        mll = mll_of(ours)
        assert fit_gpytorch_mll_fused(mll, **kwargs) is mll
    (report,) = reports
    assert report.kind == "fit" and not mll.training and not ours.training
    return theirs, ours, report


def assert_gpytorchs_loss(model, under_autograd=None, kind=ExactMarginalLogLikelihood):
    mll = kind(model.likelihood, model).train()
    parameters = [one for one in mll.parameters() if one.requires_grad]
    true = get_loss_closure(mll)()
    slopes = torch.autograd.grad(true.sum(), parameters, materialize_grads=True)
    for xp in (COMPILED, NUMPY, TorchBackend(torch.device("cpu"))):
        loss = ExactLoss(mll, parameters, xp)
        raw, expected = loss.hyper.read(), loss.hyper.flattened(slopes).numpy()
        for rows in (list(range(len(raw))), [len(raw) - 1]):
            values, gradients = loss(rows, raw[rows])
            np.testing.assert_allclose(
                values, true.detach().reshape(-1)[rows], rtol=1e-6, atol=1e-6
            )
            np.testing.assert_allclose(gradients, expected[rows], rtol=1e-5, atol=1e-6)
        assert under_autograd in (None, loss.hyper.under_autograd)
        small = model.train_targets.shape[-1] <= _MAX_COMPILED
        assert bool(loss.terms[0].capsules) == (xp.loops is not None and small)


@pytest.mark.parametrize("name", FITTED)
@settings(max_examples=5)
@given(
    seed=st.integers(0, 10**6),
    m=st.integers(1, 2),
    kind=st.sampled_from((ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood)),
)
def test_the_loss_and_its_gradient(name, seed, m, kind):
    model, _, _ = random_model(Draw(seed, benign=True), name, 1 if name == "transformed" else m)
    closed = name in ("stationary", "composite", "mixed", "indexed", "task column", "output tasks")
    for one in getattr(model, "models", [model]):
        assert_gpytorchs_loss(one, False if closed else None, kind)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("place", ["alone", "last", "first"])
def test_a_warp(place, m):
    X, Y = data(m=m)
    prior = priors.LogNormalPrior(0.0, 0.75)
    warp = Warp(3, [2, 0], concentration0_prior=prior, batch_shape=torch.Size([m] * (m - 1)))
    warp.concentration0.data.uniform_(0.5, 2.0), warp.concentration1.data.uniform_(0.5, 2.0)
    model = SingleTaskGP(X, Y)
    model.input_transform = {
        "alone": warp,
        "last": ChainedInputTransform(first=InputStandardize(3), second=warp),
        "first": ChainedInputTransform(first=warp, second=Log10([0])),
    }[place].to(X)
    assert_gpytorchs_loss(model, under_autograd=place == "first")


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("iteration", [None, 1])
def test_multi_fidelity_kernels(truncated, iteration):
    X, Y = data(m=2)
    X = X.clamp(0, 1)
    X[:3, 1:], X[3, 1:] = 1.0, 0.0
    model = SingleTaskMultiFidelityGP(
        X, Y, iteration_fidelity=iteration, data_fidelities=[2], linear_truncated=truncated
    )
    assert_gpytorchs_loss(model, under_autograd=False)


def test_more_points_than_one_compiled_call_takes():
    X, Y = data(_MAX_COMPILED + 1)
    assert_gpytorchs_loss(SingleTaskGP(X, Y))
    no_priors = {
        "covar_module": kernels.RBFKernel(),
        "likelihood": likelihoods.GaussianLikelihood(),
    }
    assert_gpytorchs_loss(SingleTaskGP(X, Y, **no_priors))


def test_a_matrix_that_is_inverted_by_halves():
    assert_gpytorchs_loss(SingleTaskGP(*data(201)))


def with_priors():
    kernel = kernels.MaternKernel(
        ard_num_dims=3,
        lengthscale_prior=priors.GammaPrior(torch.tensor([2.0, 3.0, 4.0]), 6.0),
        lengthscale_constraint=constraints.Interval(0.05, 4.0),
    )
    return SingleTaskGP(
        *data(),
        covar_module=kernels.ScaleKernel(
            kernel,
            outputscale_prior=priors.LogNormalPrior(0.3, 2.0),
            outputscale_constraint=constraints.Positive(torch.exp, torch.log),
        ),
        mean_module=ConstantMean(priors.NormalPrior(0.5, 2.0), constraints.Interval(-3, 2)),
        likelihood=likelihoods.GaussianLikelihood(priors.GammaPrior(1.1, 0.05)),
    )


def with_unknown_priors():
    kernel = kernels.RBFKernel(lengthscale_constraint=constraints.LessThan(3.0))
    kernel.register_prior("squared", priors.GammaPrior(2.0, 1.0), lambda m: m.lengthscale**2)
    likelihood = likelihoods.GaussianLikelihood(priors.HalfCauchyPrior(0.1))
    return SingleTaskGP(*data(), covar_module=kernel, likelihood=likelihood, mean_module=ZeroMean())


def frozen():
    model = with_priors()
    model.likelihood.requires_grad_(False)
    model.covar_module.base_kernel.requires_grad_(False)
    return model


def shared():
    prior = priors.GammaPrior(3.0, 6.0)
    first = kernels.RBFKernel(active_dims=(0,), lengthscale_prior=prior)
    second = kernels.MaternKernel(active_dims=(1, 2))
    second.raw_lengthscale = first.raw_lengthscale
    return SingleTaskGP(*data(), covar_module=kernels.ScaleKernel(first * second) + first)


def more_noise():
    X, Y = data()
    noise = torch.full_like(Y[:, 0], 0.01)
    likelihood = likelihoods.FixedNoiseGaussianLikelihood(noise, learn_additional_noise=True)
    return SingleTaskGP(X, Y, likelihood=likelihood)


def folds():
    X, Y = data(m=2)
    return SingleTaskGP(torch.stack([X[:10], X[4:]]), torch.stack([Y[:10], Y[4:]]))


def tasks():
    X, Y = data(24)
    X[:, 2] = torch.arange(24) % 3
    return MultiTaskGP(X, Y, 2, rank=1)


SET_UPS = {
    "default": lambda: SingleTaskGP(*data()),
    "three outputs": lambda: SingleTaskGP(*data(m=3)),
    "priors": with_priors,
    "unknown priors": with_unknown_priors,
    "frozen": frozen,
    "shared": shared,
    "more noise": more_noise,
    "folds": folds,
    "tasks": tasks,
}


def seeded(name):
    torch.manual_seed(0)
    return SET_UPS[name]()


@cache  # With tasks it takes seconds.
def botorchs_loss(name):
    return loss_of(fit_gpytorch_mll(mll_of(seeded(name))).model)


def fitted(model):
    """A copy as we fit it, and our report."""
    mll = mll_of(copy.deepcopy(model))
    with record() as reports:
        assert fit_gpytorch_mll_fused(mll) is mll and not mll.training
    return mll.model, *reports


@pytest.mark.parametrize("name", SET_UPS)
def test_it_reaches_botorchs_loss(name):
    model = seeded(name)
    assert_gpytorchs_loss(model, {"unknown priors": True}.get(name, False))
    ours, report = fitted(model)
    assert report.evaluator == "fused"
    assert len(report.restarts) == model.train_targets[..., 0].numel()
    assert loss_of(ours) == pytest.approx(botorchs_loss(name), abs=1e-3)
    for before, after in zip(model.parameters(), ours.parameters()):
        assert before.requires_grad or before.equal(after)


def test_the_members_of_a_list_are_restarts_of_one_run():
    names = "priors", "unknown priors", "tasks"
    ours, report = fitted(ModelListGP(*map(seeded, names)))
    assert (report.evaluator, report.batch_sizes[0]) == ("fused", 3)
    assert loss_of(ours) == pytest.approx(sum(map(botorchs_loss, names)), abs=1e-3)


def test_members_that_share_a_kernel_are_fitted_in_turn():
    kernel = kernels.RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0))
    model = ModelListGP(*(SingleTaskGP(*data(seed=i), covar_module=kernel) for i in (0, 1)))
    theirs, ours, report = both(model)
    assert (report.evaluator, max(report.batch_sizes)) == ("fused", 1)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-3, rtol=0)


def awkward(name):
    X, Y = data(dtype=torch.float32 if name == "float32" else F64)
    if name == "duplicates":
        X, Y = X.repeat(2, 1), Y.repeat(2, 1)
    count = {"one point": 1, "two points": 2}.get(name)
    return SingleTaskGP(X[:count], (0 * Y + 3 if name == "constant" else Y)[:count])


@pytest.mark.parametrize("name", ["duplicates", "constant", "one point", "two points", "float32"])
@pytest.mark.same_as_botorch
def test_awkward_data(name):
    theirs, ours, report = both(awkward(name))
    assert report.evaluator == "fused"
    assert loss_of(ours) == pytest.approx(loss_of(theirs), abs=1e-3)
    assert all(one.dtype == theirs.train_targets.dtype for one in ours.parameters())


def noiseless(noise):
    X, Y = (part.repeat(2, 1) for part in data(8))
    model = SingleTaskGP(X, Y, torch.ones_like(Y))
    model.likelihood.noise_covar.noise = torch.full((16,), noise, dtype=F64)
    return model


def test_a_matrix_that_needs_jitter():
    with pytest.warns(NumericalWarning, match="needed a jitter"):
        theirs, ours, _ = both(noiseless(-1e-9))
    assert loss_of(ours) == pytest.approx(loss_of(theirs), abs=1e-3)


def assert_rolled_back(model, error, **kwargs):
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error):
        fit_gpytorch_mll_fused(mll_of(model), **kwargs)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_a_matrix_that_no_jitter_mends():
    with pytest.raises(ModelFittingError):
        fit_gpytorch_mll(mll_of(noiseless(-0.5)), max_attempts=2)
    assert_rolled_back(noiseless(-0.5), ModelFittingError, max_attempts=2)


@pytest.mark.parametrize("listed", [False, True])
def test_ctrl_c_leaves_the_parameters_as_they_were(listed):
    model, calls = with_unknown_priors(), iter(range(100))

    def interrupted(module):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return 2 * module.lengthscale

    model.covar_module.register_prior("rude", priors.GammaPrior(2.0, 1.0), interrupted)
    assert_rolled_back(ModelListGP(frozen(), model) if listed else model, KeyboardInterrupt)


@pytest.mark.same_as_botorch
def test_options_and_retries_are_botorchs():
    theirs, ours, report = both(with_priors(), optimizer_kwargs={"options": {"maxiter": 2}})
    assert report.restarts[0].iterations == 2
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-6, rtol=0)
    theirs, ours, report = both(
        SET_UPS["default"](), max_attempts=3, pick_best_of_all_attempts=True
    )
    assert len(report.restarts) == 3
    assert loss_of(ours) == pytest.approx(loss_of(theirs), abs=1e-5)
    _, _, report = both(with_priors(), optimizer_kwargs={"timeout_sec": 0.0})
    assert report.batch_sizes == [1]
    assert list(inspect.signature(fit_gpytorch_mll_fused).parameters) == list(
        inspect.signature(fit_gpytorch_mll).parameters
    )


class Inflated(likelihoods.GaussianLikelihood):
    def marginal(self, distribution, *args, **kwargs):
        return super().marginal(distribution.add_jitter(0.1), *args, **kwargs)


class Correlated(likelihoods.GaussianLikelihood):
    """Its noise is diagonal at the start, and no longer once the fit has moved."""

    def __init__(self):
        super().__init__()
        self.shared = torch.nn.Parameter(torch.zeros(()))

    def marginal(self, distribution, *args, **kwargs):
        noisy = super().marginal(distribution, *args, **kwargs)
        return type(noisy)(noisy.mean, noisy.covariance_matrix + 1e-3 * self.shared.tanh())


@pytest.mark.parametrize(
    "make", [lambda: SingleTaskGP(*data(), likelihood=Inflated()), lambda: outlier_noise(*data())]
)
def test_any_diagonal_noise(make):
    assert_gpytorchs_loss(make(), under_autograd=True)
    theirs, ours, report = both(make())
    assert report.evaluator == "fused" and loss_of(ours) < loss_of(theirs) + 1e-3


@pytest.mark.parametrize("patched", [False, True])
def test_relevance_pursuit_runs_on_our_fits(patched):
    model = robust(*data(n=24))
    with patch() if patched else nullcontext(), record() as reports:
        fit = fit_gpytorch_mll if patched else fit_gpytorch_mll_fused
        fit(mll_of(model), numbers_of_outliers=[0, 2, 4])
    (report,) = reports
    assert report.evaluator == "fused" and len(report.restarts) == 4
    assert {0, 12} <= set(model.likelihood.noise_covar.support)
    assert model.bmc_support_sizes.tolist() == [24, 4, 2, 0]


@pytest.mark.same_as_botorch
def test_relevance_pursuit_takes_botorchs_steps_or_is_left_to_it():
    for hooked in (False, True):
        states = []
        for fit in (fit_gpytorch_mll, fit_gpytorch_mll_fused):
            copied = robust(*data(n=12))
            if hooked:
                copied.covar_module.raw_lengthscale.register_hook(lambda gradient: 1 * gradient)
            with record() as reports:
                fit(mll_of(copied), numbers_of_outliers=[1], optimizer_kwargs=copy.deepcopy(FEW))
            states.append(copied.state_dict())
        torch.testing.assert_close(*states, atol=1e-6, rtol=0)
        assert reports[0].evaluator == ("autograd" if hooked else "fused")


class Halved(ExactMarginalLogLikelihood):
    def forward(self, *args):
        return super().forward(*args) / 2


def halved():
    model = SingleTaskGP(*data())
    return Halved(model.likelihood, model)


FEW = {"options": {"maxiter": 3}}
OTHERS = {
    "Correlated": (lambda: mll_of(SingleTaskGP(*data(), likelihood=Correlated())), {}),
    "Halved": (halved, {}),
    "optimizer": (
        lambda: mll_of(with_priors()),
        {"optimizer": fit_gpytorch_mll_torch, "optimizer_kwargs": {"step_limit": 3}},
    ),
    "callback": (
        lambda: mll_of(with_priors()),
        {"optimizer_kwargs": {"callback": lambda *_: None}},
    ),
}


@pytest.mark.parametrize("reason", OTHERS)
def test_anything_else_goes_to_botorch(reason):
    make, kwargs = OTHERS[reason]
    states = []
    with record() as reports:
        for fit in (fit_gpytorch_mll, fit_gpytorch_mll_fused):
            torch.manual_seed(0)
            states.append(fit(make(), **kwargs).state_dict())
    torch.testing.assert_close(*states, atol=0, rtol=0)
    assert reports[0].evaluator == "autograd" and reason in reports[0].fallback_reason


def test_a_mismatch_warns_and_is_redone(monkeypatch):
    monkeypatch.setitem(stationary.MATERN, 2.5, stationary.matern32)
    with pytest.warns(SearchWarning, match="Fitting again"):
        theirs, ours, report = both(with_priors())
    assert report.evaluator == "autograd"
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


def test_it_is_quiet_and_works_without_grad_mode():
    model, expected = SingleTaskGP(*data()), both(SingleTaskGP(*data()))[0]
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("error")
        fit_gpytorch_mll_fused(mll_of(model))
    close(model.covar_module.lengthscale, expected.covar_module.lengthscale, atol=1e-3)
    with pytest.raises(ValueError, match="`mll`"):
        fit_gpytorch_mll_fused(model)
