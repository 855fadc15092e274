"""Fits in which more happens than the descent of one fixed loss, against BoTorch's."""

import copy
import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.utils.sampling import manual_seed
from gpytorch import means
from helpers import F64, data, in_another_thread
from test_fit import assert_gpytorchs_loss, both, loss_of, mll_of, tasks, with_priors
from torch.nn import BatchNorm1d, Dropout, Identity, Module, Parameter

from botorch_dbe import fit_gpytorch_mll_fused, record
from botorch_dbe.adapters.likelihood.exact import ExactLoss
from botorch_dbe.engine import deadline, resume
from botorch_dbe.fitting import optimizer

MASK = torch.tensor([0.0, 1.0, 1.0], dtype=F64)
FEW = {"optimizer_kwargs": {"options": {"maxiter": 6}}}


def built_and_fitted(build, **kwargs):
    """As `both`, for models that a copy would rob of their hooks."""
    models = []
    with record() as reports:
        for fit in (fit_gpytorch_mll, fit_gpytorch_mll_fused):
            torch.manual_seed(0)
            models.append(fit(mll_of(build()), **kwargs).model)
    return *models, reports[0]


def hooked():
    model = SingleTaskGP(*data())
    model.covar_module.raw_lengthscale.register_hook(lambda gradient: gradient * MASK)
    return model


def hooked_after_accumulation():
    def mask(parameter):
        parameter.grad.mul_(MASK)

    model = SingleTaskGP(*data())
    model.covar_module.raw_lengthscale.register_post_accumulate_grad_hook(mask)
    return model


class Through(InputTransform, Module):
    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def transform(self, X):
        return self.layer(X.reshape(-1, X.shape[-1])).reshape(X.shape)


def through(layer):
    return SingleTaskGP(*data(), input_transform=Through(layer))


class Counting(Module):
    """It shifts the inputs in eval mode by a count that it keeps outside the state dict."""

    def __init__(self, count):
        super().__init__()
        self.count = count

    def forward(self, X):
        if not self.training:
            return X + 1e-3 * float(np.sum(self.count))
        self.count += [1] if isinstance(self.count, list) else 1
        return X


class NormalizedMean(means.Mean):
    def __init__(self):
        super().__init__()
        self.norm = BatchNorm1d(3)

    def forward(self, X):
        return self.norm(X).sum(-1)


def learnt_targets():
    model = SingleTaskGP(*data())
    targets = model.train_targets
    model._train_targets = Parameter(targets.clone())
    return model


def batch_norm():
    return through(BatchNorm1d(3, affine=False))


LEFT_TO_BOTORCH = {
    "hook": (hooked, "raw_lengthscale has a gradient hook"),
    "late hook": (hooked_after_accumulation, "raw_lengthscale has a gradient hook"),
    "running mean": (batch_norm, "BatchNorm1d.running_mean changes"),
    "in the mean": (lambda: SingleTaskGP(*data(), mean_module=NormalizedMean()), "running_mean"),
    "number": (lambda: through(Counting(0)), "Counting.count changes"),
    "array": (lambda: through(Counting(np.zeros(1))), "Counting.count changes"),
    "list": (lambda: through(Counting([])), "Counting.count changes"),
    "targets": (learnt_targets, "learns its targets"),
    "members": (lambda: ModelListGP(batch_norm(), hooked()), "gradient hook"),
}


@pytest.mark.parametrize("name", LEFT_TO_BOTORCH)
def test_hooks_and_running_state_give_botorchs_fit(name):
    build, reason = LEFT_TO_BOTORCH[name]
    theirs, ours, report = built_and_fitted(build, **FEW)
    assert reason in report.fallback_reason
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)
    X = data(seed=1)[0]
    assert ours.posterior(X).mean.equal(theirs.posterior(X).mean)


class Jittered(Module):
    def forward(self, X):
        return X + 1e-9 * torch.randn_like(X)


@pytest.mark.parametrize("layer", [Jittered, partial(Dropout, 0.1)])
def test_a_random_transform_gives_botorchs_fit(layer):
    theirs, ours, report = built_and_fitted(lambda: through(layer()), **FEW)
    assert "from one evaluation to the next" in report.fallback_reason
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


def test_another_thread_draws_no_number_twice():
    drawn = []

    class Sharing(Jittered):
        def forward(self, X):
            drawn.append(in_another_thread(lambda: torch.rand((), dtype=F64).item()))
            return super().forward(X)

    fit_gpytorch_mll_fused(mll_of(through(Sharing())), **FEW)
    assert len(set(drawn)) == len(drawn) > 2


class DrawsOnce(Module):
    def forward(self, X):
        if not hasattr(self, "weights"):
            self.weights = torch.rand(3, dtype=F64)
        return X * self.weights


class SeedsItself(Module):
    def forward(self, X):
        if not hasattr(self, "weights"):
            with manual_seed(7):
                self.weights = torch.rand(3, dtype=F64)
        return X * self.weights


@pytest.mark.parametrize("kind", [DrawsOnce, SeedsItself])
def test_a_transform_that_draws_once_gets_botorchs_numbers(kind):
    found = []
    with record() as reports:
        for fit in (fit_gpytorch_mll, fit_gpytorch_mll_fused):
            model = through(Identity())
            model.input_transform.layer = kind()
            torch.manual_seed(0)
            fit(mll_of(model), **FEW)
            found.append(torch.cat([model.input_transform.layer.weights, torch.rand(3)]))
    assert reports[0].evaluator == "fused" and found[0].equal(found[1])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_running_state_without_grad_mode(mode):
    theirs, ours = batch_norm(), batch_norm()
    fit_gpytorch_mll(mll_of(theirs), **FEW)
    mll = mll_of(ours)
    with mode():
        fit_gpytorch_mll_fused(mll, **FEW)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


def learnt(build, path, name):
    model = build()
    owner = model.get_submodule(path)
    setattr(owner, name, Parameter(getattr(owner, name).to(F64).clone()))
    return model


def with_task_prior():
    model = tasks()
    found = [name for name, part in model.named_modules() if type(part).__name__ == "BetaPrior"]
    if not found:
        pytest.skip("This BoTorch has no prior on the correlations of tasks.")
    prior = model.get_submodule(found[0])
    prior.concentration = Parameter(prior._dirichlet.concentration.to(F64).clone())
    prior._dirichlet.concentration = prior.concentration
    return model


MATERN = "covar_module.base_kernel"
STILL_FUSED = {
    "gamma": lambda: learnt(with_priors, f"{MATERN}.lengthscale_prior", "rate"),
    "normal": lambda: learnt(with_priors, "mean_module.mean_prior", "loc"),
    "log-normal": lambda: learnt(with_priors, "covar_module.outputscale_prior", "loc"),
    "beta": with_task_prior,
    "stateless transform": lambda: through(torch.nn.Tanh()),
}


@pytest.mark.parametrize("name", STILL_FUSED)
@pytest.mark.same_as_botorch
def test_learnable_priors_move_as_in_botorch(name):
    options = {"options": {"maxiter": 3}}
    theirs, ours, report = built_and_fitted(STILL_FUSED[name], optimizer_kwargs=options)
    assert report.evaluator == "fused"
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-5, rtol=0)


def test_a_learnable_bound_has_its_gradient():
    path = f"{MATERN}.raw_lengthscale_constraint"
    assert_gpytorchs_loss(learnt(with_priors, path, "upper_bound"), under_autograd=True)


def test_each_member_of_a_list_has_the_whole_timeout(monkeypatch):
    """The clock ticks once for each evaluation of a loss."""
    ticks, evaluate = [], ExactLoss.__call__
    monkeypatch.setattr(deadline, "monotonic", lambda: len(ticks))
    monkeypatch.setattr(ExactLoss, "__call__", lambda *args: ticks.append(1) or evaluate(*args))
    member = SingleTaskGP(*data())
    fit_gpytorch_mll_fused(mll_of(alone := copy.deepcopy(member)))
    model = ModelListGP(*(copy.deepcopy(member) for _ in range(3)))
    fit_gpytorch_mll_fused(mll_of(model), optimizer_kwargs={"timeout_sec": len(ticks) + 1})
    for one in model.models:
        torch.testing.assert_close(one.state_dict(), alone.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"maxiter": math.inf, "maxfun": math.inf, "ftol": torch.tensor(1e-3)},
        {"maxiter": 10 / 3},
        {"maxiter": torch.tensor([2.5])},
        {"maxfun": 5.5},
        {"gtol": np.array(0.1)},
    ],
    ids=str,
)
@pytest.mark.same_as_botorch
def test_option_values_mean_what_they_do_in_botorch(options):
    theirs, ours, report = both(with_priors(), optimizer_kwargs={"options": options})
    assert report.evaluator == "fused"
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-5, rtol=0)


def test_gpytorchs_round_off_between_far_inputs_is_no_alarm():
    X = torch.tensor([[-1e7], [0], [1], [7e6], [7e6 + 0.5]], dtype=F64)
    model = SingleTaskGP(X, X.new_tensor([[-2], [1], [1], [0], [0]]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        theirs, ours, report = both(model)
    assert not [one for one in caught if "fused loss" in str(one.message)]
    assert "GPyTorch's distances lose digits" in report.fallback_reason
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


@pytest.fixture
def early_stop(monkeypatch):
    """Round-off decides where a real search stalls. This makes the first run stall at once."""
    runs, run = [], optimizer.run

    def stalling(evaluate, problems, settings, until, solver):
        if not runs:
            settings = replace(settings, options=settings.options | {"ftol": 0.5})
        runs.append(settings)
        return run(evaluate, problems, settings, until, solver=solver)

    monkeypatch.setattr(optimizer, "run", stalling)


@pytest.mark.parametrize("listed", [False, True])
def test_a_fit_that_stops_on_a_slope_goes_on(early_stop, listed):
    model = SingleTaskGP(*data(m=2))
    if listed:
        model = ModelListGP(with_priors(), SingleTaskGP(*data()))
    theirs, ours, report = both(model)
    assert report.evaluator == "fused"
    assert loss_of(ours) == pytest.approx(loss_of(theirs), abs=1e-5)
    assert [len(one.values) for one in report.restarts] == [
        one.evaluations for one in report.restarts
    ]
    assert sum(report.batch_sizes) == sum(one.evaluations for one in report.restarts)


@pytest.mark.same_as_botorch
def test_going_on_in_vain_keeps_the_first_result(early_stop, monkeypatch):
    runs, run = [], optimizer.run

    def worse_each_time(*args, solver=None):
        results, sizes = run(*args, solver=solver)
        runs.append(results[0].value)
        return [replace(one, value=one.value + 10 * (len(runs) - 1)) for one in results], sizes

    monkeypatch.setattr(optimizer, "run", worse_each_time)
    monkeypatch.setattr(resume, "run", worse_each_time)
    _, _, report = both(with_priors())
    assert report.evaluator == "fused" and len(runs) == 2
    assert report.restarts[0].value == runs[0]


def test_going_on_keeps_to_maxiter(early_stop):
    _, _, report = both(with_priors(), **FEW)
    assert report.restarts[0].iterations == 6
