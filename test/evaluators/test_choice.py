"""Which set-up gets which evaluator, and that the slower ones give the function's own answer."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import (
    AnalyticAcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
)
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions.errors import UnsupportedError
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import FilterFeatures
from botorch.optim import optimize_acqf
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.variational import VariationalStrategy
from helpers import (
    F64,
    assert_matches_autograd,
    close,
    cube,
    data,
    gp,
    linear,
    log_ei,
    optimize,
    q_log_ei,
    reported,
    sampler,
    starts,
)
from models import MODELS
from set_ups import random_set_up

from botorch_dbe import accelerate, record
from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators import choice
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.gp.backend import TorchBackend
from botorch_dbe.gp.prior import stationary


class Shifted(LogExpectedImprovement):
    def forward(self, X):
        return super().forward(X) + X[..., 0, 0]


class TiltedGP(SingleTaskGP):
    def posterior(self, X, **kwargs):
        return super().posterior(0.5 * X, **kwargs)


class WideRBF(RBFKernel):
    def forward(self, x1, x2, **kwargs):
        return super().forward(x1 / 2, x2 / 2, **kwargs)


class OnPosterior(AnalyticAcquisitionFunction):
    def __init__(self, model, function):
        super().__init__(model)
        self.function = function

    def forward(self, X):
        return self.function(self.model, X).reshape(len(X))


def on(model):
    return LogExpectedImprovement(model.eval(), 0.3)


def own(function):
    return OnPosterior(gp(*data()), function)


def hooked(pick):
    acqf = log_ei()
    pick(acqf).register_forward_hook(lambda module, inputs, output: output * 0.9)
    return acqf


def replaced_posterior():
    acqf = log_ei()
    posterior = acqf.model.posterior
    acqf.model.posterior = lambda X, **kwargs: posterior(X * 0.5, **kwargs)
    return acqf


class Wrapper(torch.nn.Module):
    def __init__(self, inner, hidden=None):
        super().__init__()
        self.inner, self.hidden = torch.nn.Sequential(inner), lambda X: hidden(X) if hidden else 0

    def forward(self, X):
        return self.inner(X) + self.hidden(X)


def partly_hidden():
    acqf = log_ei()
    return Wrapper(acqf, hidden=acqf)


class OwnLikelihood(GaussianLikelihood):
    def marginal(self, distribution, *args, **kwargs):
        return super().marginal(distribution.add_jitter(0.1), *args, **kwargs)


def noisy(model):
    return OnPosterior(model, lambda m, X: m.posterior(X, observation_noise=True).variance)


def log_outcomes():
    X, Y = data()
    return qLogExpectedImprovement(gp(X, Y.exp(), outcome_transform=Log()), 1.0, sampler())


def fantasy_mean(model, X):
    model.posterior(X)
    fantasy = model.condition_on_observations(*data(2, seed=4))
    return fantasy.posterior(X).mean + copy.deepcopy(model).posterior(X).variance


def mean_gradient(model, X):
    with torch.enable_grad():
        X = X if X.requires_grad else X.clone().requires_grad_()
        (derivative,) = torch.autograd.grad(model.posterior(X).mean.sum(), X, create_graph=True)
    return derivative.square().sum(-1)


class OwnStrategy(VariationalStrategy):
    def forward(self, x, *args, **kwargs):
        return super().forward(x, *args, **kwargs) * 2.0


def with_own_strategy():
    return SingleTaskVariationalGP(*data(), variational_strategy=OwnStrategy)


SET_UPS = {
    "subclass": (lambda: Shifted(gp(*data()), 0.3), "lean", "Shifted"),
    "hook on the function": (lambda: hooked(lambda a: a), "lean", "hook"),
    "wrapper": (
        lambda: FixedFeatureAcquisitionFunction(Shifted(gp(*data(d=4)), 0.3), 4, [1], [0.3]),
        "lean",
        "Shifted",
    ),
    "plain module": (lambda: Wrapper(log_ei()), "lean", "Wrapper"),
    "partly hidden": (partly_hidden, "lean", "the model itself"),
    "fantasies": (lambda: own(fantasy_mean), "lean", "OnPosterior"),
    "second derivative": (lambda: own(mean_gradient), "lean", "OnPosterior"),
    "observation noise": (lambda: noisy(gp(*data())), "lean", "OnPosterior"),
    "unknown noise": (
        lambda: noisy(gp(*data(), likelihood=OwnLikelihood())),
        "autograd",
        "no posterior",
    ),
    "replaced method": (replaced_posterior, "autograd", "posterior is replaced"),
    "model subclass": (lambda: on(TiltedGP(*data())), "autograd", "TiltedGP"),
    "log outcomes": (log_outcomes, "lean", "Log"),
    "variational strategy": (lambda: on(with_own_strategy()), "autograd", "OwnStrategy"),
}


class Rebuilt(SingleTaskGP):
    def __init__(self, X, Y):
        super().__init__(X, Y, covar_module=RBFKernel(active_dims=(0, 1)))


STILL_FUSED = {
    "hook on a transform": lambda: hooked(lambda a: a.model.input_transform),
    "kernel subclass": lambda: on(gp(*data(), covar_module=WideRBF())),
    "unknown likelihood": lambda: on(gp(*data(), likelihood=OwnLikelihood())),
    "a constructor of its own": lambda: on(Rebuilt(*data())),
    "linear kernel": lambda: on(gp(*data(), covar_module=gpytorch.kernels.LinearKernel())),
    "fewer features": lambda: on(gp(*data(), input_transform=FilterFeatures(torch.tensor([2, 0])))),
}


@pytest.mark.parametrize("name", STILL_FUSED)
def test_an_unknown_part_runs_as_it_is(name):
    assert_matches_autograd(STILL_FUSED[name](), starts(5, 1, 3))


@pytest.mark.parametrize("tasks", [(0, 1), (1, 3)])
@pytest.mark.parametrize("task", [2.0, 5.0, -1.0])
@pytest.mark.parametrize("kind", [LogExpectedImprovement, Shifted])
def test_an_unknown_task_gets_botorchs_error(tasks, task, kind):
    X, Y = data()
    X[:, 2] = X.new_tensor(tasks).repeat(len(X) // 2)
    acqf = kind(MultiTaskGP(X, Y, 2, output_tasks=[1]).eval(), 0.3)
    with pytest.raises(ValueError, match="task"):
        optimize(acqf, cube(3), fixed_features={2: task})
    fast = accelerate(acqf)
    close(fast(X[:, None]), acqf(X[:, None]).detach(), rtol=1e-9)
    X = X.clone()
    X[-1, 2] = task
    with pytest.raises(ValueError, match="task"):
        fast(X[:, None])


@pytest.mark.parametrize("constrained", [False, True])
def test_the_knowledge_gradient_with_its_starts(constrained):
    limit = {"inequality_constraints": [linear([0, 1], [1.0, 1.0], 1.0)]} if constrained else {}
    acqf = qKnowledgeGradient(gp(*data()), 4, sampler(4))
    options = {"num_inner_restarts": 4, "raw_inner_samples": 64, "n_burnin": 100, "n_thinning": 4}
    torch.manual_seed(1)
    theirs = optimize_acqf(acqf, cube(3), 1, 4, 32, options, **limit)
    torch.manual_seed(1)
    with record() as reports:
        ours = optimize(acqf, cube(3), 1, 4, 32, options=options, **limit)
    assert [report.evaluator for report in reports] == ["fused"]
    assert ours[1] >= theirs[1] - (0.02 if constrained else 1e-6)
    assert ours[0].shape == (1, 3) and (not constrained or ours[0][0, :2].sum() >= 1 - 1e-8)


@pytest.mark.filterwarnings("error:.*lengthscale")
@pytest.mark.parametrize("function", ["qLogEI", "fixed feature"])
@pytest.mark.parametrize("model", MODELS)
def test_lengthscale_scaling_for_every_model(model, function):
    set_up = random_set_up(3, model, function, benign=True)
    X = set_up.points(1)[:, :1]
    given = {"batch_initial_conditions": X, "fixed_features": {-1: X[0, 0, -1].item()}}
    options = {"scaling": "lengthscale", "maxiter": 3}
    _, value, report = reported(set_up.acqf, cube(set_up.d), 1, 1, options=options, **given)
    assert report.evaluator == "fused"
    assert value >= set_up.acqf(X)


@pytest.mark.parametrize("name", SET_UPS)
def test_slower_evaluators_give_the_same_answer_and_say_why(name):
    make, evaluator, reason = SET_UPS[name]
    acqf, options = make(), {"seed": 1, "maxiter": 6}
    X, value, report = reported(acqf, cube(3), options=options)
    assert report.evaluator == evaluator
    assert reason in report.fallback_reason
    close(X, optimize(acqf, cube(3), options=options | {"evaluator": "autograd"})[0])
    close(value, acqf(X[None])[0].detach(), atol=1e-9)
    with pytest.raises(UnsupportedError, match=r"evaluator.*'auto'"):
        optimize(acqf, cube(3), options={"evaluator": "fused"})


@pytest.mark.parametrize(
    "setting", [gpytorch.settings.prior_mode(True), gpytorch.settings.fast_pred_var(False)]
)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BadInitialCandidatesWarning")
def test_unusual_settings(setting):
    with setting:
        _, _, report = reported(log_ei(), cube(3), options={"maxiter": 2, "with_grad": False})
    assert report.evaluator == "autograd"
    assert type(setting).__name__ in report.fallback_reason


def test_a_mismatch_warns_and_is_redone(monkeypatch):
    acqf = LogExpectedImprovement(gp(*data(), covar_module=gpytorch.kernels.MaternKernel()), 0.3)
    _, expected = optimize(acqf, cube(3), num_restarts=8)
    monkeypatch.setitem(stationary.MATERN, 2.5, stationary.matern32)
    with pytest.warns(SearchWarning, match="fused evaluator gave"):
        _, value, report = reported(acqf, cube(3), num_restarts=8)
    assert report.evaluator == "autograd"
    close(value, expected)


def test_a_best_point_without_a_true_value_is_a_mismatch(monkeypatch):
    forward = LogExpectedImprovement.forward
    best, _ = optimize(log_ei(), cube(3), num_restarts=8)

    def patched(self, X):
        return forward(self, X).masked_fill((X - best).norm(dim=-1)[:, 0] < 0.05, torch.nan)

    monkeypatch.setattr(LogExpectedImprovement, "forward", patched)
    X, _, report = reported(log_ei(), cube(3), num_restarts=8)
    assert "gives nan" in report.fallback_reason
    assert 0.05 <= (X - best).norm() < 0.1


def test_nothing_is_kept_between_calls():
    acqf = log_ei()
    before, _ = optimize(acqf, cube(3), options={"seed": 1})
    acqf.model.train().covar_module.lengthscale = 0.15
    after, _, report = reported(acqf, cube(3), options={"seed": 1})
    assert report.evaluator == "fused"
    assert not torch.allclose(before, after, atol=1e-2)
    close(after, optimize(acqf, cube(3), options={"seed": 1, "evaluator": "autograd"})[0])


@pytest.mark.parametrize("make", [log_ei, q_log_ei, SET_UPS["subclass"][0]])
def test_the_callers_objects_are_left_as_found(make):
    acqf = make()
    acqf(cube(3)[:1])
    model, state = acqf.model, copy.deepcopy(acqf.state_dict())
    optimize(acqf, cube(3).float())
    assert acqf.model is model
    assert "posterior" not in vars(model)
    assert all(parameter.grad is None for parameter in acqf.parameters())
    torch.testing.assert_close(acqf.state_dict(), state, atol=0, rtol=0)


def test_callables_get_botorchs_layout():
    seen = set()

    def objective(Y, X=None):
        seen.add((Y.shape[0], Y.shape[2:], X.shape[1:], Y.is_contiguous(), Y.dtype))
        return Y[..., 0]

    X, Y = data(m=2, dtype=torch.float32)
    acqf = qLogExpectedImprovement(gp(X, Y), 0.3, sampler(), GenericMCObjective(objective))
    acqf(X[:2])
    seen.clear()
    optimize(acqf, cube(3).float(), 2, options={"evaluator": "fused", "maxiter": 2})
    assert {(*one[:3], one[4]) for one in seen} == {(32, (2, 2), (2, 3), torch.float32)}
    assert any(one[3] for one in seen)


@pytest.mark.parametrize("make", [log_ei, q_log_ei])
def test_the_torch_backend_makes_no_tensor_on_the_default_device(monkeypatch, make):
    monkeypatch.setattr(choice, "backend_for", TorchBackend)
    real = Autograd(make(), F64, torch.device("cpu"))
    X = np.random.default_rng(0).random((3, 1 if make is log_ei else 2, 3))
    expected = real(X, True)
    with torch.device("meta"):
        fast = choice.choose(real, X, "fused", called=True)
        np.testing.assert_allclose(fast(X, True)[1], expected[1], rtol=1e-6, atol=1e-9)
