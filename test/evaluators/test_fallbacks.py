"""Where a fast evaluator could fail or raise a false alarm, and BoTorch does not."""

import numpy as np
import pytest
import torch
from botorch.acquisition import AnalyticAcquisitionFunction, analytic, logei
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import PressureVessel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import (
    F64,
    assert_matches_autograd,
    bumpy,
    close,
    cube,
    log_ei,
    optimize,
    reported,
    sampler,
)

from botorch_dbe import accelerate, fit_gpytorch_mll_fused, record
from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators import check
from botorch_dbe.evaluators.fused import Fused
from botorch_dbe.gp.backend import COMPILED


def fitted(X, Y):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def two_outputs():
    X = torch.rand(20, 2, dtype=F64)
    return X, torch.stack([torch.sin(5 * X[:, 0]) + X[:, 1], X[:, 0] - X[:, 1]], -1)


def both(acqf, bounds, restarts=4, raw=32):
    """BoTorch's value, ours and our report, from the same random numbers."""
    torch.manual_seed(1)
    _, theirs = optimize_acqf(acqf, bounds, 1, restarts, raw)
    torch.manual_seed(1)
    return theirs, *reported(acqf, bounds, 1, restarts, raw)[1:]


@pytest.mark.filterwarnings("ignore:No restart")
@pytest.mark.parametrize(
    ("seed", "dtype", "objectives"),
    [(1, torch.float32, 1), (6, torch.float32, 1), (3, F64, 1), (1, torch.float32, 2)],
)
def test_a_late_run_with_a_singular_baseline(seed, dtype, objectives):
    torch.manual_seed(seed)
    X = torch.cat([torch.rand(15, 3), 0.4 + 0.03 * torch.randn(25, 3)]).to(dtype)
    X = torch.cat([X, X[-8:]]) if dtype == F64 else X
    Y = torch.stack([(X - c).square().sum(-1) for c in (0.4, 0.42)[:objectives]], -1)
    Y = Y * (-1e8 if dtype == F64 else -1e4)
    if objectives == 1:
        acqf = logei.qLogNoisyExpectedImprovement(fitted(X, Y), X, sampler(64))
    else:
        acqf = qLogNoisyExpectedHypervolumeImprovement(fitted(X, Y), Y.amin(0), X, sampler(8))
    theirs, ours, _ = both(acqf, cube(3, dtype), 8, 128)
    assert ours > theirs - 0.1
    assert accelerate(acqf)(torch.rand(64, 1, 3, dtype=dtype)).isfinite().all()


@pytest.mark.parametrize(
    "parts",
    [
        {"objective": lambda Z, X=None: Z.mul_(2)[..., 0]},
        {"objective": lambda Z, X=None: Z.mul_(2)[..., 0], "constraints": [lambda Z: Z[..., 1]]},
        {"objective": lambda Z, X=None: Z[..., 0], "constraints": [lambda Z: Z.sub_(0.2)[..., 1]]},
    ],
)
def test_callables_that_write_in_place(parts):
    parts = parts | {"objective": GenericMCObjective(parts["objective"])}
    acqf = logei.qLogExpectedImprovement(fitted(*two_outputs()), 1.0, sampler(), **parts)
    theirs, ours, report = both(acqf, cube(2))
    assert report.evaluator == "fused"
    close(ours, theirs)


class Sensitivity(AnalyticAcquisitionFunction):
    def forward(self, X):
        with torch.enable_grad():
            mean = self.model.posterior(X).mean.reshape(len(X))
            raw = self.model.mean_module.raw_constant
            (derivative,) = torch.autograd.grad(mean.mean(), raw, retain_graph=True)
        return mean * derivative


def test_a_forward_that_differentiates_by_a_hyperparameter():
    X, Y = two_outputs()
    acqf = Sensitivity(fitted(X, Y[:, :1]))
    theirs, ours, report = both(acqf, cube(2))
    assert report.evaluator == "autograd"
    assert "lean evaluator failed" in report.fallback_reason
    close(ours, theirs)
    close(accelerate(acqf)(X[:, None]), acqf(X[:, None]))


@pytest.mark.parametrize("fault", ["error", "value", "gradient"])
@pytest.mark.parametrize("from_call", [0, 3])
def test_the_function_takes_over_from_a_failing_evaluator(monkeypatch, fault, from_call):
    _, expected = optimize(log_ei(), cube(3), options={"seed": 0})
    on_device, calls = Fused.on_device, iter(range(10**6))

    def faulty(self, X, gradient):
        values, gradients = on_device(self, X, gradient)
        if next(calls) < from_call:
            return values, gradients
        if fault == "error":
            raise KeyError("a fault")
        if fault == "value":
            return np.where(values < values.max(), values, np.nan), gradients
        return values, gradients * np.nan if gradient else None

    monkeypatch.setattr(Fused, "on_device", faulty)
    _, value, report = reported(log_ei(), cube(3), options={"seed": 0})
    assert report.evaluator == "autograd"
    assert "fused evaluator" in report.fallback_reason
    close(value, expected)

    calls, acqf = iter(range(10**6)), log_ei()
    fast, X = accelerate(acqf), torch.rand(5, 1, 3, dtype=F64, requires_grad=True)
    for _ in range(4):
        close(fast(X), acqf(X))
        close(*(torch.autograd.grad(one(X).sum(), X)[0] for one in (fast, acqf)))


def near_zero(name):
    X, Y = two_outputs()
    Y = Y[:, :1]
    if name == "LogPI":
        return analytic.LogProbabilityOfImprovement(fitted(X, Y), Y.max() - 0.3)
    _, top = optimize(analytic.UpperConfidenceBound(fitted(X, Y), 2), cube(2))
    return analytic.UpperConfidenceBound(fitted(X, Y - top), 2)


@pytest.mark.parametrize("name", ["LogPI", "UCB"])
def test_a_value_near_zero_is_no_alarm_unless_it_is_wrong(name, monkeypatch):
    acqf = near_zero(name)
    _, value, report = reported(acqf, cube(2), 1, 10, 128)
    assert report.evaluator == "fused"
    assert abs(value) < 1e-3
    forward = type(acqf).forward
    monkeypatch.setattr(type(acqf), "forward", lambda self, X: forward(self, X) - 1e-4)
    with pytest.warns(SearchWarning, match="fused evaluator gave"):
        optimize(acqf, cube(2))


@pytest.mark.parametrize("limits", [(-1e12, -0.1), (-0.1, 1e12), (-1e30, 0.2), (-1e12, 1e12)])
def test_a_very_wide_outcome_interval(limits):
    X, Y = two_outputs()
    acqf = analytic.LogConstrainedExpectedImprovement(fitted(X, Y), 1.0, 0, {1: limits})
    assert_matches_autograd(acqf, torch.rand(16, 1, 2, dtype=F64), tolerance=1e-6)


@pytest.mark.parametrize("kind", [analytic.LogExpectedImprovement, logei.qLogExpectedImprovement])
@pytest.mark.parametrize("b", [3, 20])
def test_accelerate_with_a_threshold_for_each_t_batch(kind, b):
    X, Y = two_outputs()
    best = torch.rand(b, 1, dtype=F64)
    acqf = kind(
        fitted(X, Y[:, :1]), best if kind is analytic.LogExpectedImprovement else best[:, 0]
    )
    with record() as reports:
        close(accelerate(acqf)(X[:b, None]), acqf(X[:b, None]), atol=1e-9)
    assert reports[-1].fallback_reason


def test_a_function_that_draws_random_numbers_is_no_alarm():
    """With no feasible baseline point and no cached root, each call estimates a new threshold."""
    X, Y = two_outputs()
    first, never = GenericMCObjective(lambda Z, X=None: Z[..., 0]), lambda Z: Z[..., 1] + 2
    acqf = logei.qLogNoisyExpectedImprovement(
        fitted(X, Y),
        X,
        sampler(),
        first,
        None,
        None,
        [never],
        prune_baseline=False,
        cache_root=False,
    )
    assert acqf(X[:1]) != acqf(X[:1])
    assert reported(acqf, cube(2))[2].evaluator != "autograd"


@pytest.mark.filterwarnings("ignore:No restart")
@pytest.mark.parametrize("seed", [1, 6, 8])
def test_a_nearly_singular_baseline_in_large_units_stays_fused(seed):
    """Late in a run, round-off in its root makes the unexplained variance far below zero."""
    torch.manual_seed(seed)
    problem = PressureVessel().double()
    lower, upper = problem.bounds
    near = problem.bounds.new_tensor([0.1, 0.05, 0.25, 0.8]) + 0.01 * torch.rand(20, 4, dtype=F64)
    X = lower + (upper - lower) * torch.cat([torch.rand(10, 4, dtype=F64), near])
    Y = -torch.cat([problem(X)[:, None], problem.evaluate_slack(X)], -1)
    model = SingleTaskGP(X, Y, input_transform=Normalize(4, bounds=problem.bounds))
    fit_gpytorch_mll_fused(ExactMarginalLogLikelihood(model.likelihood, model))
    acqf = logei.qLogNoisyExpectedImprovement(
        model,
        X,
        sampler(),
        GenericMCObjective(lambda Z, X=None: Z[..., 0]),
        constraints=[lambda Z, i=i: Z[..., i] for i in range(1, 5)],
        prune_baseline=False,
    )
    points = (lower + (upper - lower) * torch.rand(512, 1, 4, dtype=F64)).numpy()
    assert np.isfinite(Fused(acqf, COMPILED, 1, 4, True)(points, False)[0]).all()
    assert reported(acqf, problem.bounds, options={"maxiter": 10})[2].evaluator == "fused"


def test_after_round_off_autograd_goes_on_from_the_ends(monkeypatch):
    _, expected = optimize(log_ei(), cube(3), 1, 4, 256, options={"seed": 0})
    acqf, rows = log_ei(), []
    monkeypatch.setattr(check, "disagreement", lambda *_: check.Mismatch("it", nearly_right=True))
    monkeypatch.setattr(check, "_SAME_LOG_MAXIMUM", -1.0)
    forward = type(acqf).forward
    monkeypatch.setattr(type(acqf), "forward", lambda f, X: rows.append(len(X)) or forward(f, X))
    _, value, report = reported(acqf, cube(3), 1, 4, 256, options={"seed": 0})
    assert (report.evaluator, report.fallback_reason) == ("autograd", "it")
    close(value, expected)
    assert sum(rows) < 64


def test_a_function_that_only_autograd_runs_is_asked_no_more_than_by_botorch():
    theirs, ours = bumpy(), bumpy()
    for optimizer, function in [(optimize_acqf, theirs), (optimize, ours)]:
        torch.manual_seed(1)
        optimizer(function, cube(3), 1, 8, 256)
    assert sum(ours.batches) <= 1.02 * sum(theirs.batches)
