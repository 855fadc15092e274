"""An outcome constraint that `eta` smooths away gets one warning, with a value that works."""

import re
import warnings

import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    qExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qSimpleRegret,
)
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import ConstrainedMCObjective, GenericMCObjective
from botorch.acquisition.penalized import PenalizedAcquisitionFunction
from botorch.generation import MaxPosteriorSampling
from botorch.models import KroneckerMultiTaskGP, ModelListGP, MultiTaskGP
from botorch.models.transforms import Standardize
from helpers import cube, data, gp, optimize, sampler, starts

import botorch_dbe
from botorch_dbe.adapters.small_constraints import warn_of_small_constraints

X = data(20, 2)[0]
FIRST = GenericMCObjective(lambda Y, X=None: Y[..., 0])
LIMIT = [lambda Y: Y[..., -1]]
BRIEF = {"maxiter": 2}


def outcomes(scale=1e-5):
    """The objective rises with x₀, and the constraint is x₀ ≤ 0.5."""
    return torch.stack([X.sum(-1), X[:, 0] - X[:, 1], scale * (X[:, 0] - 0.5)], -1)


def ei(model=None, kind=qLogExpectedImprovement, constraints=LIMIT, **kwargs):
    model = model or gp(X, outcomes(), 1.0)
    return kind(model, 1.0, sampler(), FIRST, constraints=constraints, **kwargs)


def of_two(kind, *args, **kwargs):
    two = IdentityMCMultiOutputObjective([0, 1])
    model = gp(X, outcomes())
    return kind(model, *args, sampler=sampler(8), objective=two, constraints=LIMIT, **kwargs)


def with_tasks(scale=1e-5):
    points = torch.cat([X, torch.arange(len(X))[:, None] % 2], -1)
    members = [MultiTaskGP(points, y, -1, output_tasks=[0]) for y in outcomes(scale).split(1, -1)]
    return ModelListGP(*members)


def constrained_objective():
    return ConstrainedMCObjective(FIRST.objective, LIMIT)


def told(call, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args, **kwargs)
    return [str(one.message) for one in caught if "`eta" in str(one.message)]


def told_by_search(acqf, d=2, **options):
    return told(optimize, acqf, cube(d), 1, 2, 8, options=BRIEF | options)


FUNCTIONS = {
    "qLogEI": ei,
    "qEI": lambda: ei(kind=qExpectedImprovement),
    "qLogNEI": lambda: qLogNoisyExpectedImprovement(
        gp(X, outcomes()), X, sampler(), FIRST, constraints=LIMIT
    ),
    "feasibility": lambda: qLogProbabilityOfFeasibility(gp(X, outcomes()), LIMIT, sampler(), FIRST),
    "qLogNEHVI": lambda: of_two(qLogNoisyExpectedHypervolumeImprovement, [0.0, -1.0], X),
    "qLogNParEGO": lambda: of_two(qLogNParEGO, X),
    "objective": lambda: qSimpleRegret(gp(X, outcomes()), sampler(), constrained_objective()),
    "penalized": lambda: PenalizedAcquisitionFunction(ei(), lambda X: X.sum((-1, -2)), 0.1),
    "accelerated": lambda: botorch_dbe.accelerate(ei()),
    "list": lambda: ei(ModelListGP(*(gp(X[j:], outcomes()[j:, [j]]) for j in range(3)))),
    "tasks": lambda: ei(with_tasks()),
    "Kronecker": lambda: ei(KroneckerMultiTaskGP(X, outcomes(), outcome_transform=Standardize(3))),
    "float32": lambda: ei(gp(X.float(), outcomes().float())),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function(name):
    (message,) = told_by_search(FUNCTIONS[name]())
    assert re.search(r"`eta=\de-08`", message)


def test_under_autograd_and_inside_fixed_features():
    assert len(told_by_search(ei(), evaluator="autograd")) == 1
    assert len(told_by_search(FixedFeatureAcquisitionFunction(ei(), 2, [1], [0.5]), d=1)) == 1


CALLS = {
    "sequential": lambda f: optimize(f, cube(2), 2, 2, 8, options=BRIEF, sequential=True),
    "mixed": lambda f: botorch_dbe.optimize_acqf_mixed_decoupled(
        f, cube(2), 2, 2, [{1: 0.0}, {1: 1.0}], 8, BRIEF
    ),
    "alternating": lambda f: botorch_dbe.optimize_acqf_mixed_alternating_decoupled(
        f, cube(2), {1: [0.0, 1.0]}, num_restarts=2, raw_samples=8
    ),
    "list": lambda f: botorch_dbe.optimize_acqf_discrete_decoupled(f, 3, starts(9, 2)),
    "one of a list": lambda f: botorch_dbe.optimize_acqf_discrete_decoupled(f, 1, starts(9, 2)),
    "from starts": lambda f: botorch_dbe.gen_candidates_decoupled(starts(2, 1, 2), f, 0.0, 1.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_entry_point_warns_once(name):
    assert len(told(CALLS[name], ei())) == 1


def test_thompson_sampling():
    with botorch_dbe.patch():
        strategy = MaxPosteriorSampling(gp(X, outcomes()), constrained_objective())
        assert len(told(strategy, starts(9, 2))) == 1


@pytest.mark.parametrize("constraints", [LIMIT, [lambda Y: Y[..., 1] - 0.9, *LIMIT]])
def test_the_advised_value_gives_a_feasible_candidate(constraints):
    (message,) = told_by_search(ei(constraints=constraints))
    eta = eval(re.search(r"`eta=(.*?)`", message)[1])
    if len(constraints) == 2:
        assert "constraint 1 " in message and eta[0] == 1e-3
    assert optimize(ei(constraints=constraints), cube(2))[0][0, 0] > 0.9
    assert optimize(ei(constraints=constraints, eta=eta), cube(2))[0][0, 0] < 0.55
    assert not told_by_search(ei(constraints=constraints, eta=eta))


def with_limit(values, **kwargs):
    return ei(gp(X, torch.stack([X.sum(-1), values], -1), **kwargs))


ORDINARY = {
    "unit scale": lambda: ei(gp(X, outcomes(1.0))),
    "tasks": lambda: ei(with_tasks(1.0)),
    "a tenth": lambda: ei(gp(X, outcomes(0.1))),
    "scaled by the callable": lambda: ei(constraints=[lambda Y: 1e5 * Y[..., -1]]),
    "far inside": lambda: with_limit(1e-5 * X[:, 0] - 1),
    "far outside": lambda: with_limit(1e-5 * X[:, 0] + 1),
    "constant at the bound": lambda: with_limit(0 * X[:, 0], train_Yvar=0 * X + 1e-8),
    "most near the bound": lambda: with_limit((X[:, 0] > 0.9) + 1e-5 * X[:, 1]),
    "a probability": lambda: ei(constraints=[lambda Y: 1e-3 * Y[..., 0].sigmoid()], fat=[None]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_no_false_alarm(name):
    assert not told_by_search(ORDINARY[name]())


def test_the_check_draws_nothing_from_the_global_generator():
    acqf = ei()
    before = torch.get_rng_state()
    assert told_by_search(acqf, seed=0) and torch.equal(torch.get_rng_state(), before)


def test_an_ordinary_problem_costs_no_posterior(monkeypatch):
    acqf, calls = ORDINARY["unit scale"](), []
    monkeypatch.setattr(acqf.model, "posterior", calls.append)
    warn_of_small_constraints([acqf], X)
    assert not calls
