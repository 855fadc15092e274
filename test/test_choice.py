"""Which set-up gets which evaluator, and that the slower ones give the function's own answer."""

import copy
from unittest.mock import patch

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import (
    AnalyticAcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    qLogExpectedImprovement,
)
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions.errors import UnsupportedError
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Log, Warp
from gpytorch.kernels import RBFKernel, RQKernel
from gpytorch.means import LinearMean
from helpers import F64, close, cube, data, gp, log_ei, optimize, q_log_ei, reported, sampler

from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators import choice
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.gp import kernels
from botorch_dbe.gp.backend import TorchBackend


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


def multi_task():
    X, Y = data()
    tasks = (torch.arange(len(X)) % 2)[:, None]
    return on(MultiTaskGP(torch.cat([X, tasks], -1), Y, task_feature=-1, output_tasks=[0]))


def fully_bayesian():
    # Only fitting needs JAX; the constructor merely copies the data into its arrays.
    with patch.multiple("botorch.models.fully_bayesian", _HAS_JAX=True, jnp=np, create=True):
        model = SaasFullyBayesianSingleTaskGP(*data())
    shapes = {"lengthscale": (2, 1, 3), "outputscale": (2,), "mean": (2,), "noise": (2, 1)}
    model.load_mcmc_samples({k: 0.1 + torch.rand(shape, dtype=F64) for k, shape in shapes.items()})
    return on(model)


def log_outcomes():
    X, Y = data()
    return qLogExpectedImprovement(gp(X, Y.exp(), outcome_transform=Log()), 1.0, sampler())


def fantasy_mean(model, X):
    model.posterior(X)
    fantasy = model.condition_on_observations(*data(2, seed=4))
    return fantasy.posterior(X).mean + copy.deepcopy(model).posterior(X).variance


def mean_slope(model, X):
    with torch.enable_grad():
        X = X if X.requires_grad else X.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model.posterior(X).mean.sum(), X, create_graph=True)
    return slope.square().sum(-1)


SET_UPS = {
    "subclass": (lambda: Shifted(gp(*data()), 0.3), "lean", "Shifted"),
    "hook on the function": (lambda: hooked(lambda a: a), "lean", "hook"),
    "wrapper": (lambda: FixedFeatureAcquisitionFunction(log_ei(4), 4, [1], [0.3]), "lean", "Fixed"),
    "fantasies": (lambda: own(fantasy_mean), "lean", "OnPosterior"),
    "second derivative": (lambda: own(mean_slope), "lean", "OnPosterior"),
    "observation noise": (
        lambda: own(lambda m, X: m.posterior(X, observation_noise=True).variance),
        "autograd",
        "no posterior",
    ),
    "hook on a transform": (lambda: hooked(lambda a: a.model.input_transform), "autograd", "hook"),
    "replaced method": (replaced_posterior, "autograd", "posterior is replaced"),
    "model subclass": (lambda: on(TiltedGP(*data())), "autograd", "TiltedGP"),
    "kernel subclass": (lambda: on(gp(*data(), covar_module=WideRBF())), "autograd", "WideRBF"),
    "kernel": (lambda: on(gp(*data(), covar_module=RQKernel())), "autograd", "RQKernel"),
    "mean": (lambda: on(gp(*data(), mean_module=LinearMean(3))), "autograd", "LinearMean"),
    "warping": (lambda: on(gp(*data(), input_transform=Warp(3, [0, 1]))), "autograd", "Warp"),
    "log outcomes": (log_outcomes, "autograd", "Log"),
    "multi-task": (multi_task, "autograd", "MultiTaskGP"),
    "variational": (lambda: on(SingleTaskVariationalGP(*data())), "autograd", "Variational"),
    "fully Bayesian": (fully_bayesian, "autograd", "Saas"),
}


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
    monkeypatch.setitem(kernels.MATERN, 2.5, kernels.matern32)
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
    with pytest.warns(SearchWarning, match="gives nan"):
        X, _ = optimize(log_ei(), cube(3), num_restarts=8)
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
