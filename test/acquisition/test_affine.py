"""Objectives and constraints are read as weighted sums where they are such, and only there."""

import warnings

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.utils import get_objective_weights_transform, get_outcome_constraint_transforms
from helpers import F64, assert_matches_autograd, close, cube, data, gp, reported, sampler, starts
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe import accelerate
from botorch_dbe.adapters.functions.affine import read_affine
from botorch_dbe.gp.backend import NUMPY
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.surrogate import Surrogate

WEIGHTS = torch.tensor([0.5, -2.0], dtype=F64)


def read(function, dtype=F64):
    surrogate = Surrogate(BatchMember(NUMPY, dtype), [], d=3)
    return read_affine(lambda Y, X: [function(Y, X)], surrogate, 4, 2, 2)


def swallowing(Y, X):
    try:
        return Y[..., 0].clamp_min(-1e30)
    except Exception:
        return Y[..., 0]


def writing(Y, X):
    Y[..., 0] += 1.0
    return Y[..., 0]


def scripted(Y, X):
    with warnings.catch_warnings(action="ignore"):
        unit = torch.jit.CompilationUnit("def far(y):\n    return (-5.0 - y).relu()\n")
    return Y[..., 0] + unit.far(Y[..., 1])


AFFINE = {
    "a limit": (lambda Y, X: Y[..., 1] - 0.3, [(1, 1.0)], -0.3),
    "reflected": (lambda Y, X: 2 * (1 - Y[..., 0]) / 4, [(0, -0.5)], 0.5),
    "a product": (lambda Y, X: -(Y @ WEIGHTS) + WEIGHTS[0], [(0, -0.5), (1, 2.0)], 0.5),
    "a sum": (lambda Y, X: (WEIGHTS * Y).sum(dim=-1) / X.shape[-1], [(0, 1 / 6), (1, -2 / 3)], 0),
    "Ax's objective": (get_objective_weights_transform(WEIGHTS), [(0, 0.5), (1, -2.0)], 0.0),
    "Ax's constraint": (
        lambda Y, X: get_outcome_constraint_transforms((WEIGHTS[None], WEIGHTS[:1, None]))[0](Y),
        [(0, 0.5), (1, -2.0)],
        -0.5,
    ),
}
OTHERS = {
    "a far kink": lambda Y, X: Y[..., 0].clamp_min(-1e30),
    "a mask": lambda Y, X: Y[..., 0] * (Y[..., 1] > -1e30),
    "a product of outputs": lambda Y, X: Y[..., 0] * Y[..., 1],
    "a quotient": lambda Y, X: torch.ones(()) / (Y[..., 0] + 1),
    "a rounded quotient": lambda Y, X: Y[..., 0].div(1e-30, rounding_mode="floor"),
    "a branch": lambda Y, X: Y[..., 0] if Y[0, 0, 0, 0] > -5 else Y[..., 1],
    "through NumPy": lambda Y, X: Y[..., 0] + 0 * np.asarray(Y.detach()).min(),
    "the points": lambda Y, X: Y[..., 0] + X[..., 0],
    "across samples": lambda Y, X: Y[..., 0] - 1e-6 * Y[..., 0].mean(0),
    "across points": lambda Y, X: Y[..., 0] + Y[..., :1, 1],
    "by the point's place": lambda Y, X: Y[..., 0] + WEIGHTS,
    "by the batch's size": lambda Y, X: Y[..., 0] * Y.shape[1],
    "random": lambda Y, X: Y[..., 0] + torch.rand(()),
    "constant": lambda Y, X: 0 * Y[..., 0] + 1,
    "not finite": lambda Y, X: Y[..., 0] - torch.inf,
    "another shape": lambda Y, X: Y[..., :1],
    "an error": lambda Y, X: Y[..., 2],
    "in place": writing,
    "in a try block": swallowing,
    "TorchScript": scripted,
}


@pytest.mark.parametrize("name", AFFINE)
def test_weighted_sums_are_read(name):
    function, terms, offset = AFFINE[name]
    (found,) = read(function)
    close(torch.tensor(found.terms, dtype=F64), terms, atol=1e-15)
    assert found.offset == offset


@pytest.mark.parametrize("name", OTHERS)
def test_anything_else_is_not(name):
    with warnings.catch_warnings(action="error"):
        assert read(OTHERS[name]) is None


@given(st.floats(-8, 8), st.floats(-8, 8), st.sampled_from([F64, torch.float32]))
def test_weights_and_offsets_of_any_size(first, second, dtype):
    weight, limit = 10**first, 10**second
    ((((output, found),), offset),) = read(lambda Y, X: (Y[..., 1] - limit) * weight, dtype)
    assert output == 1
    np.testing.assert_allclose(
        [found, offset], [weight, -limit * weight], 4 * torch.finfo(dtype).eps
    )


def constrained(limit):
    objective = GenericMCObjective(lambda Y, X=None: Y @ WEIGHTS + 0.2)
    return qLogExpectedImprovement(gp(*data(m=2)), 0.3, sampler(), objective, constraints=[limit])


def test_values_and_gradients():
    assert_matches_autograd(constrained(lambda Y: 0.1 - Y.sum(-1)), starts(4, 2, 3))
    X, Y = data(m=3)
    objective = GenericMCMultiOutputObjective(
        lambda Y, X=None: torch.stack([Y[..., 2] - Y[..., 0], 1 + Y[..., 1] / 2], dim=-1)
    )
    acqf = qLogNoisyExpectedHypervolumeImprovement(
        gp(X, Y), [-5.0, -5.0], X, sampler(8), objective, [lambda Y: Y[..., 0] - 0.5]
    )
    assert_matches_autograd(acqf, starts(4, 2, 3), tolerance=1e-6)


def test_a_search_does_not_call_a_weighted_sum():
    calls = []
    acqf = constrained(lambda Y: calls.append(1) or Y[..., 1] - 0.1)
    report = reported(acqf, cube(3))[2]
    # Twice to read it, once for the final values, and once to compare its values with `eta`.
    assert report.evaluator == "fused" and len(calls) == 4 < len(report.batch_sizes)


def test_accelerate_follows_a_limit_in_a_closure():
    limits, X = [0.1], starts(4, 1, 3)
    acqf = constrained(lambda Y: Y[..., 1] - limits[0])
    fast = accelerate(acqf)
    before, limits[0] = fast(X), -0.4
    close(fast(X), acqf(X))
    assert not torch.allclose(fast(X), before)
