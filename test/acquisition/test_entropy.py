"""Entropy search and noisy expected improvement, whose models are conditioned, against BoTorch."""

import random
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import analytic
from botorch.acquisition import max_value_entropy_search as mes
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.joint_entropy_search import (
    qLowerBoundMultiObjectiveJointEntropySearch,
)
from botorch.acquisition.multi_objective.max_value_entropy_search import (
    qLowerBoundMultiObjectiveMaxValueEntropySearch,
)
from botorch.acquisition.multi_objective.utils import compute_sample_box_decomposition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel, ScaleKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dbe import optimize_acqf_decoupled, record
from botorch_dbe.evaluators.autograd import Autograd
from botorch_dbe.evaluators.choice import choose

D = 3
SEEDS = st.integers(0, 10**6)
FEW = settings(max_examples=max(settings().max_examples // 5, 1))


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def random_gp(rng, m=1, known_noise=None):
    X = rand(12, D)
    Y = 3 * torch.sin(4 * X).sum(-1, keepdim=True) + rand(12, m)
    known_noise = rng.random() < 0.5 if known_noise is None else known_noise
    outputs = torch.Size([m] if m > 1 else [])
    kernel = ScaleKernel(MaternKernel(batch_shape=outputs), batch_shape=outputs)
    model = SingleTaskGP(
        X,
        Y,
        rng.choice([0.01, 0.5]) * (1 + rand(12, m)) if known_noise else None,
        covar_module=rng.choice([None, kernel]),
        input_transform=rng.choice([None, Normalize(D)]),
    )
    return model.eval(), X, Y


def joint(rng, estimate):
    m, noiseless = rng.choice([1, 1, 2]), rng.random() < 0.5
    model, _, Y = random_gp(rng, m, None if noiseless else False)
    scalarized = m > 1 or rng.random() < 0.3
    transform = ScalarizedPosteriorTransform(0.5 + rand(m), 0.2) if scalarized else None
    optima = rand(5, D), Y.max(0).values + rand(5, m) - 0.5
    pending = rng.choice([None, rand(2, D)])
    if estimate == "MC" and m > 1:  # BoTorch's estimate takes only one output.
        return joint(rng, estimate)
    acqf = qJointEntropySearch(model, *optima, noiseless, transform, pending, estimate, 8)
    return acqf, rng.choice([1, 2])


def max_value(rng, kind, pending, **sizes):
    lower_bound = kind is mes.qLowerBoundMaxValueEntropy
    scalarized = rng.random() < 0.3 and not lower_bound
    acqf = kind(
        random_gp(rng)[0],
        rand(20, D),
        num_mv_samples=3,
        posterior_transform=ScalarizedPosteriorTransform(-1 - rand(1), 0.2) if scalarized else None,
        use_gumbel=rng.random() < 0.7,
        maximize=rng.random() < 0.7,
        X_pending=rand(rng.choice([1, 2]), D) if pending else None,
        **sizes,
    )
    return acqf, 1


def noisy_improvement(rng, kind):
    model, X, _ = random_gp(rng, known_noise=True)
    return kind(model, X, num_fantasies=4, maximize=rng.random() < 0.5), 1


def multi_objective(rng, with_inputs):
    model, _, Y = random_gp(rng, 2, known_noise=False)
    fronts = Y.max(0).values + 0.3 * rand(3, 1, 2) - torch.eye(2)
    cells, estimate = compute_sample_box_decomposition(fronts), rng.choice(["0", "LB", "LB2", "MC"])
    keywords = {"estimation_type": estimate, "num_samples": 8}
    if not with_inputs:
        return qLowerBoundMultiObjectiveMaxValueEntropySearch(model, cells, **keywords), 2
    sets = rand(3, 2, D)
    return qLowerBoundMultiObjectiveJointEntropySearch(model, sets, fronts, cells, **keywords), 2


sampled = partial(max_value, num_fantasies=3, num_y_samples=16)
fidelities = partial(sampled, kind=mes.qMultiFidelityMaxValueEntropy)
# From a name to the evaluator, and to a function that draws the acquisition function and q.
KINDS = {
    "JES": ("fused", partial(joint, estimate="LB")),
    "JES by MC": ("lean", partial(joint, estimate="MC")),
    "MES": ("fused", partial(sampled, kind=mes.qMaxValueEntropy, pending=False)),
    "MES, pending": ("fused", partial(sampled, kind=mes.qMaxValueEntropy, pending=True)),
    "MF-MES": ("lean", partial(fidelities, pending=False)),
    "MF-MES, pending": ("lean", partial(fidelities, pending=True)),
    "MF-GIBBON": (
        "lean",
        partial(sampled, kind=mes.qMultiFidelityLowerBoundMaxValueEntropy, pending=False),
    ),
    "GIBBON, pending": (
        "lean",
        partial(max_value, kind=mes.qLowerBoundMaxValueEntropy, pending=True),
    ),
    "NEI": ("lean", partial(noisy_improvement, kind=analytic.NoisyExpectedImprovement)),
    "LogNEI": ("lean", partial(noisy_improvement, kind=analytic.LogNoisyExpectedImprovement)),
    "MO-JES": ("lean", partial(multi_objective, with_inputs=True)),
    "MO-MES": ("lean", partial(multi_objective, with_inputs=False)),
}


def random_function(name, seed):
    torch.manual_seed(seed)
    return KINDS[name][1](random.Random(seed))


def assert_same_values_and_gradients(name, seed):
    acqf, q = random_function(name, seed)
    real, X = Autograd(acqf, torch.float64, torch.device("cpu")), rand(6, q, D).numpy()
    fast = choose(real, X)
    assert fast.name == KINDS[name][0], fast.reason
    assert "failed" not in (fast.reason or "")
    assert "model itself" not in (fast.reason or "") or name == "GIBBON, pending"
    for found, expected in zip(fast(X, True), real(X, True)):
        atol = 1e-7 * abs(expected).max() + 1e-13
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=atol)


@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name][0] == "fused"])
@settings(max_examples=2 * FEW.max_examples + 2)
@given(seed=SEEDS)
def test_closed_forms(name, seed):
    assert_same_values_and_gradients(name, seed)


@pytest.mark.parametrize("name", [name for name in KINDS if KINDS[name][0] == "lean"])
@FEW
@given(seed=SEEDS)
def test_own_forward_on_lean_models(name, seed):
    assert_same_values_and_gradients(name, seed)


@pytest.mark.parametrize("name", ["JES", "MES, pending", "MF-MES, pending", "LogNEI"])
@FEW
@given(seed=SEEDS)
@pytest.mark.same_as_botorch
def test_whole_searches_end_where_botorchs_do(name, seed):
    acqf, q = random_function(name, seed)
    bounds = torch.tensor([[0.0] * D, [1.0] * D], dtype=torch.float64)
    starts, results = rand(2, q, D), []
    for optimize in (optimize_acqf, optimize_acqf_decoupled):
        with record() as reports:
            found = optimize(
                acqf, bounds, q, 2, None, {"maxiter": 3}, batch_initial_conditions=starts
            )
        results.append(found)
    assert {report.evaluator for report in reports} == {KINDS[name][0]}
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_float32_keeps_botorchs_own_rounding():
    model = SingleTaskGP(torch.rand(9, D), torch.rand(9, 1))
    acqf = qJointEntropySearch(model, torch.rand(4, D), 1 + torch.rand(4, 1))
    real, X = Autograd(acqf, torch.float32, torch.device("cpu")), rand(5, 1, D).numpy()
    fast = choose(real, X)
    assert fast.name == "lean"
    np.testing.assert_allclose(fast(X, False)[0], real(X, False)[0], rtol=1e-2, atol=1e-3)
