"""Batches whose entries are tied together, and rounding under a constraint, against enumeration."""

from itertools import product

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from helpers import F64, Function, close, cube, linear, optimize, q_log_ei, tensor
from hypothesis import example, given
from hypothesis import strategies as st

from botorch_dbe import optimize_acqf_mixed_alternating_decoupled, optimize_acqf_mixed_decoupled

LEVELS = [{2: value} for value in (0.0, 0.5, 1.0)]


def test_a_shared_listed_value_is_the_best_of_the_joint_searches():
    torch.manual_seed(4)
    X = torch.rand(20, 3).double()
    acqf = qLogNoisyExpectedImprovement(SingleTaskGP(X, torch.sin(4 * X).sum(1, keepdim=True)), X)
    same = [linear([[0, 2], [1, 2]], [1.0, -1.0], 0.0)]
    found, value = optimize_acqf_mixed_decoupled(
        acqf, cube(3), 2, 5, LEVELS, 64, equality_constraints=same
    )
    assert found[:, 2].tolist() == [0.5, 0.5]
    close(value[0], optimize(acqf, cube(3), 2, 10, 256, fixed_features={2: 0.5})[1], atol=0.02)


def shared(q):
    return {"equality_constraints": [linear([[0, 2], [i, 2]], [1, -1], 0) for i in range(1, q)]}


def shared_nonlinearly(q):
    return {"nonlinear_inequality_constraints": [(lambda X: 1e-10 - X[:, 2].var(), False)]}


def rising(q):
    steps = [linear([[i, 2], [i - 1, 2]], [1, -1], 0) for i in range(1, q)]
    return {"inequality_constraints": steps}


# By name: the constraints on q points, and which values of feature 2 they allow.
TIES = {
    "shared": (shared, lambda values: len(set(values)) == 1),
    "nonlinear": (shared_nonlinearly, lambda values: len(set(values)) == 1),
    "rising": (rising, lambda values: sorted(values) == list(values)),
}


@pytest.mark.parametrize(("q", "seed"), [(2, 0), (4, 0), (4, 1)])
@pytest.mark.parametrize("name", TIES)
def test_tied_entries_among_many(name, q, seed):
    """Feature 2 is tied. Each point is free to take its own value of feature 1."""
    constraints, allows = TIES[name]
    aim = torch.rand(q, 3, dtype=F64, generator=torch.manual_seed(seed))
    acqf = Function(lambda X: -(X - aim).square().sum((-1, -2)))
    entries = [{1: own} | level for own in (0.0, 1.0) for level in LEVELS]
    X, _ = optimize_acqf_mixed_decoupled(acqf, cube(3), q, 1, entries, 4, **constraints(q))
    allowed = tensor(list(filter(allows, product((0.0, 0.5, 1.0), repeat=q))))
    best = allowed[(allowed - aim[:, 2]).square().sum(1).argmin()]
    close(X, torch.stack([aim[:, 0], aim[:, 1].round(), best], 1), atol=1e-3)


PRICES = tensor([2.0, 7.0, 4.0])


def utility():
    return Function(lambda X: ((X + 0.5).sqrt() @ tensor([1.0, 2.0, 1.5])).sum(-1))


def within(budget, nonlinear=False):
    if nonlinear:
        return {"nonlinear_inequality_constraints": [(lambda x: budget - x @ PRICES, True)]}
    return {"inequality_constraints": [(torch.arange(3), -PRICES, -budget)]}


@given(budget=st.integers(25, 54), nonlinear=st.booleans(), floor=st.booleans())
@example(budget=25, nonlinear=False, floor=False)
def test_no_feasible_neighbour_of_a_rounded_point_is_better(budget, nonlinear, floor):
    rounding = {"post_processing_func": torch.floor if floor else torch.round}
    X, value = optimize(
        utility(),
        10 * cube(3),
        1,
        8,
        64,
        options={"seed": 0},
        **rounding,
        **within(budget, nonlinear),
    )
    neighbours = (X + tensor(list(product((-1, 0, 1), repeat=3)))).clamp(0, 10)
    assert X.equal(X.round()) and budget >= X @ PRICES
    assert value >= utility()(neighbours[budget >= neighbours @ PRICES, None]).max() - 1e-12
    assert budget != 25 or X.tolist() == [[5.0, 1.0, 2.0]]


@pytest.mark.parametrize("budget", [25, 31, 40])
def test_a_continuous_feature_spends_what_rounding_leaves(budget):
    def last_two_rounded(X):
        return torch.cat([X[..., :1], X[..., 1:].round()], -1)

    _, value = optimize(
        utility(), 10 * cube(3), post_processing_func=last_two_rounded, **within(budget)
    )
    whole = tensor(list(product(range(11), repeat=2)))
    rest = (budget - whole @ PRICES[1:]) / PRICES[0]
    points = torch.column_stack([rest.clamp_max(10), whole])[rest >= 0]
    close(value, utility()(points[:, None]).max())


@pytest.mark.parametrize("empty", [[], (), {}])
def test_the_alternating_optimizer_without_discrete_features(empty):
    given = {"num_restarts": 4, "raw_samples": 32, "options": {"seed": 0}}
    X, value = optimize_acqf_mixed_alternating_decoupled(q_log_ei(), cube(3), empty, empty, **given)
    expected = optimize(q_log_ei(), cube(3), **given)
    assert X.equal(expected[0]) and value.equal(expected[1])
