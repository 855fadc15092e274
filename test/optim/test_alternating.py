"""The alternating optimizer against BoTorch's, and against the known best of small problems."""

import copy
import inspect
from itertools import product

import numpy as np
import pytest
import torch
from botorch.exceptions.errors import CandidateGenerationError, UnsupportedError
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from helpers import F64, Function, close, cube, linear, log_ei, nearest_to, q_log_nei, tensor
from hypothesis import given
from hypothesis import strategies as st

from botorch_dbe import StopReason, patch, record
from botorch_dbe import optimize_acqf_mixed_alternating_decoupled as alternate

SMALL = {"raw_samples": 32, "num_restarts": 4}
FIFTHS = [0.0, 0.25, 0.5, 0.75, 1.0]
MIXED = {"discrete_dims": {0: FIFTHS}, "cat_dims": {1: [0.0, 0.5, 1.0]}}
BINARY = {"discrete_dims": {0: [0, 1], 1: [0, 1]}}


def test_the_signature_begins_with_botorchs():
    theirs, ours = (
        inspect.signature(f).parameters for f in (optimize_acqf_mixed_alternating, alternate)
    )
    for name, parameter in theirs.items():
        assert ours[name].default == parameter.default
    assert [name for name in ours if name in theirs] == list(theirs)


ARGUMENTS = {
    "mixed": MIXED,
    "binary": BINARY,
    "all discrete": {"discrete_dims": dict.fromkeys(range(3), FIFTHS)},
    "none discrete": {},
    "relaxed": {"discrete_dims": {0: np.linspace(0, 1, 41).tolist(), 1: FIFTHS}},
    "random starts": MIXED | {"options": {"initialization_strategy": "random"}},
    "fixed": MIXED | {"fixed_features": {0: 0.3}},
    "batch": MIXED | {"q": 2},
    "budget": MIXED | {"inequality_constraints": [linear([0, 1, 2], [-1.0] * 3, -1.1)]},
    "equality": {
        "discrete_dims": {0: FIFTHS},
        "equality_constraints": [linear([1, 2], [1.0, 1.0], 0.9)],
    },
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_as_good_as_botorch(name):
    acqf, given = q_log_nei(), ARGUMENTS[name] | {"raw_samples": 64, "num_restarts": 8}
    theirs = optimize_acqf_mixed_alternating(q_log_nei(), cube(3), **copy.deepcopy(given))
    with record() as reports:
        X, value = alternate(acqf, cube(3), **given)
    assert (X.shape, value.shape) == (theirs[0].shape, theirs[1].shape)
    assert value >= theirs[1] - (0.1 if name == "batch" else 1e-4)
    close(value.reshape(1), acqf(X).detach(), atol=1e-9)
    assert [report.evaluator for report in reports] == ["fused"] * len(X)
    allowed = given.get("discrete_dims", {}) | given.get("cat_dims", {})
    allowed |= {j: [fixed] for j, fixed in given.get("fixed_features", {}).items()}
    assert all(x in values for j, values in allowed.items() for x in X[:, j].tolist())
    assert name != "budget" or X.sum() <= 1.1 + 1e-8
    assert name != "equality" or abs(X[0, 1:].sum() - 0.9) < 1e-8


@given(seed=st.integers(0, 10**6), budget=st.integers(3, 40), nonlinear=st.booleans())
def test_integers_under_a_budget(seed, budget, nonlinear):
    costs, bounds = tensor([2.0, 3.0, 4.0]), 8 * cube(3)
    constraint = {"inequality_constraints": [(torch.arange(3), -costs, -budget)]}
    if nonlinear:
        constraint = {"nonlinear_inequality_constraints": [(lambda x: budget - x @ costs, True)]}
    gain, grid = (
        Function(lambda X: X.log1p().sum((-1, -2))),
        tensor(list(product(range(9), repeat=3))),
    )
    dims = dict.fromkeys(range(3), range(9))
    X, value = alternate(gain, bounds, dims, options={"seed": seed}, **SMALL, **constraint)
    assert X.equal(X.round()) and X[0] @ costs <= budget
    assert value >= gain(grid[grid @ costs <= budget, None]).max() - 0.15


def test_continuous_features_make_room_for_the_only_feasible_integers():
    slab = [linear([0, 1], [1.0, -1.0], 0.3), linear([0, 1], [-1.0, 1.0], -0.3001)]
    X, _ = alternate(nearest_to(0, 0), cube(2), {0: FIFTHS}, inequality_constraints=slab, **SMALL)
    close(X, [[0.5, 0.1999]])


def test_an_integer_rises_at_the_cost_of_a_continuous_feature():
    """From the one start, the budget is spent before the integer reaches its best value."""
    gain = Function(lambda X: (X[..., 0] + 0.1 * X[..., 1]).sum(-1))
    budget = [linear([0, 1], [-1.0, -1.0], -1.0)]
    for seed in range(5):
        options = {"initialization_strategy": "random", "seed": seed, "maxiter_discrete": 1}
        X, _ = alternate(
            gain, cube(2), {0: FIFTHS}, None, options, 1, 1, 1, inequality_constraints=budget
        )
        close(X, [[1.0, 0.0]])


def test_no_feasible_combination():
    between = [linear([0], [1.0], 0.3), linear([0], [-1.0], -0.4)]
    with pytest.raises(CandidateGenerationError, match="discrete_dims"):
        alternate(nearest_to(0, 0), cube(2), {0: FIFTHS}, inequality_constraints=between, **SMALL)


@pytest.mark.same_as_botorch
def test_many_categories_and_shared_batches():
    acqf, values = nearest_to(0.615, 0.3), np.linspace(0, 1, 101).tolist()
    with record(paths=True) as reports:
        X, _ = alternate(acqf, cube(2), cat_dims={0: values}, **SMALL)
    assert abs(X[0, 0] - 0.615) < 0.0051 and abs(X[0, 1] - 0.3) < 1e-5
    assert max(acqf.batches) >= 4 * 19 and max(reports[0].batch_sizes) == 4
    assert all(one.path.shape == (one.iterations + 1, 1, 2) for one in reports[0].restarts)


@pytest.mark.parametrize("where", [lambda x: x > 0.6, lambda x: (4 * x).frac() != 0])
def test_points_that_are_not_finite_are_avoided(where):
    bowl = nearest_to(0.7, 0.3)
    acqf = Function(lambda X: bowl(X).masked_fill(where(X[:, 0, 0]), torch.nan))
    X, _ = alternate(acqf, cube(2), {0: FIFTHS}, **SMALL)
    close(X, [[0.5 if where(tensor(0.75)) else 0.75, 0.3]])


def test_a_seed_fixes_the_result_and_leaves_no_trace():
    acqf, options = q_log_nei(), {"seed": 3}
    state = torch.get_rng_state()
    first = alternate(acqf, cube(3), **BINARY, options=options, q=2, **SMALL)
    assert torch.get_rng_state().equal(state) and options == {"seed": 3} and acqf.X_pending is None
    torch.rand(5)
    assert alternate(acqf, cube(3), **BINARY, options=options, q=2, **SMALL)[0].equal(first[0])


def test_with_no_time_there_is_still_a_point_on_the_grid():
    with record() as reports:
        X, value = alternate(log_ei(), cube(3), **MIXED, timeout_sec=0.0)
    assert X[0, 0].item() in FIFTHS and value.isfinite()
    assert {one.stop_reason for one in reports[0].restarts} == {StopReason.TIMEOUT}


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_post_processing_gets_flat_points(dtype):
    def snap(X):
        X[:, 1] = (10 * X[:, 1]).round() / 10
        return X

    dims = {0: [0.0, 0.1, 0.7, 1.0]}
    X, _ = alternate(
        nearest_to(0.6, 0.33), cube(2, dtype), dims, post_processing_func=snap, **SMALL
    )
    assert X.dtype == dtype
    close(X, [[0.7, 0.3]], atol=1e-7)


BAD = [
    ({"discrete_dims": [0]}, ValueError, "discrete_dims"),
    ({"discrete_dims": {5: FIFTHS}}, IndexError, "discrete_dims"),
    ({"discrete_dims": {0: [0.0, 0.5]}}, ValueError, "bounds"),
    ({"cat_dims": {0: []}}, ValueError, "cat_dims"),
    ({"cat_dims": {0: FIFTHS}, "discrete_dims": {0: FIFTHS}}, ValueError, "both"),
    (MIXED | {"sequential": False}, NotImplementedError, "sequential"),
    (MIXED | {"options": {"maxiter": 3}}, UnsupportedError, "maxiter_alternating"),
    (MIXED | {"options": {"tol": "small"}}, ValueError, "tol"),
    (MIXED | {"options": {"initialization_strategy": "best"}}, UnsupportedError, "random"),
    (MIXED | {"options": {"initialization_strategy": "equally_spaced"}}, ValueError, "binary"),
    (MIXED | {"equality_constraints": [linear([0, 2], [1.0, 1.0], 1.0)]}, ValueError, "discrete"),
    (
        MIXED | {"q": 2, "inequality_constraints": [linear([[0, 2], [1, 2]], [1.0, 1.0], 1.0)]},
        UnsupportedError,
        "single",
    ),
]


@pytest.mark.parametrize(("given", "error", "word"), BAD)
def test_bad_input(given, error, word):
    with pytest.raises(error, match=word):
        alternate(q_log_nei(), cube(3), **given, **SMALL)


def test_patch_uses_it():
    with patch(), record() as reports:
        optimize_acqf_mixed_alternating(log_ei(), cube(3), **MIXED, **SMALL)
    assert [len(report.restarts) for report in reports] == [4]
