"""Rounded, sparse and mixed spaces: the right result where BoTorch fails or gives a poor one."""

import warnings
from itertools import combinations, product

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.exceptions.errors import CandidateGenerationError
from botorch.exceptions.warnings import OptimizationWarning
from helpers import (
    F64,
    Function,
    close,
    cube,
    gp,
    linear,
    log_ei,
    nearest_to,
    optimize,
    q_log_ei,
    sampler,
    tensor,
)
from hypothesis import example, given
from hypothesis import strategies as st

from botorch_dbe import optimize_acqf_mixed_decoupled, record
from botorch_dbe.engine import deadline
from botorch_dbe.space import region

PRICES = tensor([2.0, 3.0, 4.0])
GRID = torch.cartesian_prod(*[torch.arange(21, dtype=F64)] * 3)


def gain():
    return Function(lambda X: X.log1p().sum((-1, -2)))


@given(budget=st.integers(5, 120), q=st.integers(1, 3), nonlinear=st.booleans())
@example(budget=37, q=1, nonlinear=False)
def test_rounding_under_a_budget(budget, q, nonlinear):
    constraint = {"inequality_constraints": [(torch.arange(3), -PRICES, -budget)]}
    if nonlinear:
        constraint = {"nonlinear_inequality_constraints": [(lambda x: budget - x @ PRICES, True)]}
    X, value = optimize(
        gain(), 20 * cube(3), q, post_processing_func=torch.round, options={"seed": 0}, **constraint
    )
    assert X.equal(X.round()) and (budget >= X @ PRICES).all()
    best = gain()(GRID[budget >= GRID @ PRICES, None]).max()
    assert value >= q * (best - 0.05)
    assert (budget, q) != (37, 1) or X.tolist() == [[5.0, 5.0, 3.0]]


def test_rounding_under_an_equality():
    total = [linear([0, 1, 2], [1.0] * 3, 10.0)]
    X, _ = optimize(
        gain(), 20 * cube(3), post_processing_func=torch.round, equality_constraints=total
    )
    assert sorted(X[0].tolist()) == [3.0, 3.0, 4.0]


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_continuous_features_make_up_for_rounded_ones(dtype):
    def first_rounded(X):
        return torch.cat([X[..., :1].round(), X[..., 1:]], -1)

    total = [linear([0, 1, 2], [1.0] * 3, 4.2, dtype)]
    X, _ = optimize(
        gain(), 5 * cube(3, dtype), post_processing_func=first_rounded, equality_constraints=total
    )
    close(X, [[1.0, 1.6, 1.6]], atol=0.05)


def test_no_rounded_point_is_feasible():
    between = [linear([0], [1.0], 0.3), linear([0], [-1.0], -0.4)]
    with pytest.raises(CandidateGenerationError, match="post_processing_func"):
        optimize(gain(), cube(2), post_processing_func=torch.round, inequality_constraints=between)


def on_a_lattice():
    X = tensor(list(product([0, 1, 3, 4], repeat=2)))
    Y = -(X - tensor([1, 3])).square().sum(-1, keepdim=True)
    return qLogNoisyExpectedImprovement(gp(X, Y, 1.0), X, sampler(128))


@pytest.mark.parametrize(("seed", "retry"), [(0, False), *((seed, True) for seed in range(4))])
@pytest.mark.parametrize("sequential", [True, False])
def test_a_rounded_batch_has_distinct_points(monkeypatch, sequential, seed, retry):
    torch.manual_seed(seed)
    monkeypatch.setattr("botorch_dbe.pipeline.restarts.SearchResult.too_few_normal", retry)
    with warnings.catch_warnings():
        warnings.simplefilter("error", OptimizationWarning)
        X, _ = optimize(
            on_a_lattice(), 4 * cube(2), 4, sequential=sequential, post_processing_func=torch.round
        )
    assert X.equal(X.round()) and len(X.unique(dim=0)) == 4


@pytest.mark.parametrize("sequential", [True, False])
def test_repeats_that_stay_are_warned_of(sequential):
    with pytest.warns(OptimizationWarning, match="`post_processing_func` only 2 of the 3"):
        optimize(q_log_ei(d=1), cube(1), 3, sequential=sequential, post_processing_func=torch.round)


MANY = [dict(enumerate(values)) for values in product(np.linspace(0, 1, 5).tolist(), repeat=4)]


def test_entries_with_the_same_region_share_its_program(monkeypatch):
    programs, solve = [], region.linprog
    monkeypatch.setattr(region, "linprog", lambda *a, **k: programs.append(1) or solve(*a, **k))
    thin = [linear([4, 5], [1.0, -1.0], 0.3), linear([4, 5], [-1.0, 1.0], -0.3001)]
    acqf = nearest_to(0, 0, 0.25, 1, 0.8, 0.5)
    X, _ = optimize_acqf_mixed_decoupled(acqf, cube(6), 1, 1, MANY[:25], 4, None, thin)
    assert len(programs) == 1
    close(X, [[0, 0, 0.25, 1, 0.8, 0.5]], atol=1e-3)


def test_the_deadline_holds_with_many_entries(monkeypatch):
    """On a clock that only the function moves: a millisecond for each call, and each ten points."""
    acqf = nearest_to(0.5, 0.5, 0.5, 0.5, 0.7, 0.3)
    monkeypatch.setattr(deadline, "monotonic", lambda: sum(1e-3 + n * 1e-4 for n in acqf.batches))
    total = [linear([4, 5], [1.0, 1.0], 1.0)]
    with pytest.warns(OptimizationWarning, match="timeout_sec"):
        X, _ = optimize_acqf_mixed_decoupled(
            acqf, cube(6), 1, 4, MANY, 32, equality_constraints=total, timeout_sec=0.2
        )
    assert deadline.monotonic() < 0.25 and abs(X[0, 4:].sum() - 1) < 1e-8


def test_under_a_time_limit_the_best_entries_go_first():
    acqf = nearest_to(0.5, 0.25, 1, 0, 0.7, 0.3)
    with record() as reports:
        X, _ = optimize_acqf_mixed_decoupled(acqf, cube(6), 1, 1, MANY, 32, timeout_sec=600)
    close(X, [[0.5, 0.25, 1, 0, 0.7, 0.3]])
    values = [one.value for one in reports[0].restarts]
    assert len(values) == 625 and np.argmax(values) < max(reports[0].batch_sizes) == 128


def sparse(X):
    return torch.exp(-0.5 * (X / 1e-3) ** 2).sum(-1) - 9


def recipes():
    rng = np.random.default_rng(0)
    X = tensor(rng.uniform(0.1, 1, (30, 12)) * (rng.random((30, 12)).argsort(1) < 3))
    Y = X[:, :3].sum(1, keepdim=True)
    return X, gp(X, Y, 1.0), Y


@pytest.mark.parametrize(("kind", "q"), [("model", 1), ("baseline", 1), ("baseline", 2)])
def test_observed_points_lead_to_a_sparse_one(kind, q):
    X, model, Y = recipes()
    acqf = LogExpectedImprovement(model, Y.max())
    if kind == "baseline":
        acqf = qLogNoisyExpectedImprovement(model, X, sampler())
    found, value = optimize(acqf, cube(12), q, nonlinear_inequality_constraints=[(sparse, True)])
    assert (sparse(found) >= -1e-8).all() and value > acqf(X[:, None]).max() + 1


def test_subsets_can_be_enumerated():
    _, model, Y = recipes()
    absent = [dict.fromkeys(zeros, 0.0) for zeros in combinations(range(12), 9)]
    acqf = LogExpectedImprovement(model, Y.max())
    X, _ = optimize_acqf_mixed_decoupled(acqf, cube(12), 1, 1, absent, 8)
    assert X[0].nonzero().flatten().tolist() == [0, 1, 2]


LEVELS = [{0: value} for value in (0.0, 0.5, 1.0)]
SHARED = [linear([[0, 1], [i, 1]], [1.0, -1.0], 0.0) for i in (1, 2)]
ACROSS = {
    "shared": {"equality_constraints": SHARED},
    "nonlinear": {"nonlinear_inequality_constraints": [(lambda X: 1e-10 - X[:, 1].var(), False)]},
}


@pytest.mark.parametrize("name", ACROSS)
def test_a_mixed_batch_shares_a_setting(name):
    aim = tensor([[0.1, 0.2, 0.3], [0.9, 0.4, 0.5], [0.45, 0.9, 0.7]])
    acqf = Function(lambda X: -(X - aim).square().sum((-1, -2)))
    X, value = optimize_acqf_mixed_decoupled(acqf, cube(3), 3, 2, LEVELS, 16, **ACROSS[name])
    close(X, [[0.0, 0.5, 0.3], [1.0, 0.5, 0.5], [0.5, 0.5, 0.7]], atol=1e-2)
    close(value, acqf(X[None]))


def test_a_mixed_batch_with_a_budget_on_its_discrete_feature():
    acqf, total = q_log_ei(), linear([[0, 0], [1, 0], [2, 0]], [1.0] * 3, 2.5)
    with record() as reports:
        X, value = optimize_acqf_mixed_decoupled(
            acqf, cube(3), 3, 2, LEVELS, 16, equality_constraints=[*SHARED, total]
        )
    assert sorted(X[:, 0].tolist()) == [0.5, 1.0, 1.0] and X[:, 1].std() < 1e-8
    assert {report.evaluator for report in reports} == {"fused"}
    close(value, acqf(X[None]).detach(), atol=1e-9)
    with pytest.raises(CandidateGenerationError, match="between points"):
        optimize_acqf_mixed_decoupled(
            acqf, cube(3), 3, 2, LEVELS, 16, equality_constraints=[(*total[:2], 2.7)]
        )


def safety():
    model = log_ei(seed=3).model

    def limit(x):
        posterior = model.posterior(x.unsqueeze(0))
        return 0.5 - (posterior.mean + posterior.variance.sqrt()).squeeze()

    return limit


def branching(x):
    return 0.5 - x[0] if x[1] > 0.5 else 0.7 - x[0]


# By name: the constraint, and whether it can be batched.
CONSTRAINTS = {
    "indexing": (lambda: lambda x: 0.3 - x[0] * x[1] - x[2] ** 2, True),
    "several values": (lambda: lambda x: 0.4 - x[:2] ** 2, True),
    "in place": (lambda: lambda x: 0.5 - x.mul(1).square_().sum(), True),
    "a GP": (safety, True),
    "a branch": (lambda: branching, False),
    "NumPy": (lambda: lambda x: 0.8 - np.linalg.norm(x.detach().numpy()), False),
    "wrong as a batch": (lambda: lambda x: 1.2 - (x * len(x.tolist()) / 3).square().sum(-1), False),
}


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_batched_constraints_give_the_single_calls_answer(name, q):
    make, batches = CONSTRAINTS[name]
    function, calls = make(), {True: 0, False: 0}

    def run(single_only):
        def counted(x):
            if single_only and x.ndim + x.tolist().count(None) != 1:  # `tolist` stops `vmap`.
                raise TypeError
            calls[single_only] += 1
            return function(x)

        given = {"nonlinear_inequality_constraints": [(counted, True)], "options": {"seed": 1}}
        return optimize(q_log_ei(), cube(3), q, 8, 128, **given)

    (X, value), (_, expected) = run(False), run(True)
    close(value, expected, atol=1e-3)
    assert all(torch.as_tensor(function(x)).min() >= -1e-8 for x in X)
    assert (calls[False] < calls[True] / 2) == batches
