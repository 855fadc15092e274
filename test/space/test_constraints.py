from functools import partial

import botorch.optim
import numpy as np
import pytest
import torch
from botorch.exceptions.errors import InfeasibilityError
from helpers import (
    F64,
    Function,
    bumpy,
    close,
    cube,
    linear,
    nearest_to,
    optimize,
    q_log_nei,
    reported,
    tensor,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, minimize

from botorch_dbe import gen_candidates_decoupled, record

DISC = [(lambda x: 0.25 - x.square().sum(), True)]
EDGE = 0.5**1.5


@pytest.mark.same_as_botorch
def test_same_optimum_as_botorch(device):
    constraints = {
        "inequality_constraints": [linear([0, 1], [-1.0, -1.0], -0.7, device=device)],
        "options": {"n_burnin": 100, "n_thinning": 4},
    }
    arguments = (q_log_nei(device=device), cube(3, device=device), 1, 8, 64)
    _, theirs = botorch.optim.optimize_acqf(*arguments, **constraints)
    _, ours, report = reported(*arguments, **constraints)
    assert ours >= theirs - 1e-5
    assert (report.evaluator, report.batch_sizes[0]) == ("fused", 8)


@pytest.mark.parametrize("infeasible_starts", [None, 1, 8])
def test_disc(infeasible_starts):
    starts = None
    if infeasible_starts:
        starts = 0.3 * torch.rand(8, 1, 2, dtype=F64)
        starts[:infeasible_starts] += 0.6
    X, _, report = reported(
        nearest_to(0.8, 0.8), cube(2), 1, 8, nonlinear_inequality_constraints=DISC,
        batch_initial_conditions=starts, return_best_only=False,
    )  # fmt: skip
    close(X, [[[EDGE, EDGE]]] * 8, atol=1e-3)
    assert X.square().sum(-1).max() <= 0.25
    assert report.batch_sizes[0] == 8


def test_a_nonlinear_constraint_sees_the_columns_in_their_order():
    X, _ = optimize(
        nearest_to(0.1, 0.9, 0.3), cube(3), fixed_features={0: 0.1},
        nonlinear_inequality_constraints=[(lambda x: 0.25 - x[1] ** 2, True)],
    )  # fmt: skip
    close(X, [[0.1, 0.5, 0.3]], atol=1e-3)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: 1e12 * (0.25 - x.square().sum()),
        lambda x: 1e-12 * (0.25 - x.square().sum()),
        lambda x: 0.5 - x.norm(),
        lambda x: 0.25 - float(np.square(x.detach().numpy()).sum()),
        lambda x: torch.stack([0.25 - x.square().sum(), x[0]]),
        lambda x: (0.3 - x.square().sum()).sqrt() - 0.05**0.5,
    ],
    ids=["large", "small", "kinked", "numpy", "vector", "nan outside"],
)
def test_other_forms_of_the_disc(constraint):
    X, _ = optimize(
        nearest_to(0.8, 0.8), cube(2), nonlinear_inequality_constraints=[(constraint, True)]
    )
    close(X, [[EDGE, EDGE]], atol=1e-3)
    assert X.square().sum() <= 0.25 + 1e-12


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_tiny_feasible_set(q, dtype):
    ball = [(lambda x: 0.02**2 - (x - 0.3).square().sum(), True)]
    X, _ = optimize(
        nearest_to(*[0.9] * 6), cube(6, dtype), q, nonlinear_inequality_constraints=ball
    )
    close(X, [[0.3 + 0.02 / 6**0.5] * 6] * q, atol=2e-4)
    assert all(ball[0][0](x) >= 0 for x in X)


def test_constraints_across_points():
    X, _ = optimize(
        nearest_to(0.5, 0.5), cube(2), 2,
        equality_constraints=[linear([[0, 0], [1, 0]], [1.0, 1.0], 0.6)],
        nonlinear_inequality_constraints=[(lambda X: (X[0, 1] - X[1, 1]) ** 2 - 0.16, False)],
    )  # fmt: skip
    close(X[:, 0], [0.3, 0.3], atol=1e-3)
    close(X[:, 1].sort().values, [0.3, 0.7], atol=1e-3)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("kind", ["equality_constraints", "inequality_constraints"])
@pytest.mark.parametrize("d", [2, 3])
def test_fixed_features_that_miss_by_round_off(dtype, kind, d):
    constraints = {kind: [linear([0, 1], [-1.0, -1.0], -0.3, dtype)]}
    X, _ = optimize(
        nearest_to(*[0.5] * d), cube(d, dtype), fixed_features={0: 0.1, 1: 0.2}, **constraints
    )
    close(X, [[0.1, 0.2, 0.5][:d]], atol=1e-3)


def test_float32_mixture():
    total = [linear(list(range(5)), [1.0] * 5, 100.0, torch.float32)]
    X, _ = optimize(
        nearest_to(50, 40, 30, 20, 0), 100 * cube(5, torch.float32), 3, equality_constraints=total
    )
    assert X.dtype == torch.float32
    close(X.double().sum(-1), [100.0] * 3, atol=1e-4)
    close(X, [[40, 30, 20, 10, 0]] * 3, atol=0.05)


@pytest.mark.parametrize(
    "constraints",
    [
        {"equality_constraints": [linear([0, 1], [k, k], k) for k in (1.0, 1.0, 2.0, -3.0, 0.1)]},
        {"inequality_constraints": [linear([0, 1], [k, k], k) for k in (1.0, -1.0)]},
        {"equality_constraints": [linear([0, -1, 0], [0.5, 1.0, 0.5], 1.0)]},
    ],
    ids=["repeated", "two inequalities", "repeated and negative indices"],
)
def test_one_equality_in_many_forms(constraints):
    close(optimize(nearest_to(0.9, 0.5), cube(2), **constraints)[0], [[0.7, 0.3]], atol=1e-4)


@pytest.mark.parametrize("kind", ["equality_constraints", "inequality_constraints"])
def test_a_region_of_one_point(kind):
    X, _ = optimize(nearest_to(0.5, 0.5), cube(2), **{kind: [linear([0, 1], [1.0, 1.0], 2.0)]})
    close(X, [[1, 1]], atol=1e-9)


@pytest.mark.parametrize("upper", [torch.inf, 1e9])
def test_bounds_that_only_constraints_make_tight(upper):
    bounds = tensor([[0.0, 0.0], [upper, upper]])
    X, _ = optimize(
        nearest_to(3, 2), bounds, inequality_constraints=[linear([0, 1], [-1.0, -1.0], -3)]
    )
    close(X, [[2, 1]], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("steepness", [1.0, 1e8])
def test_rescales(scale, steepness):
    widths = tensor([scale, 1.0, 1 / scale])
    acqf = Function(lambda X: -steepness * (X / widths - 0.8).square().sum((-1, -2)))
    constraint = (torch.arange(3), -scale / widths, -1.2 * scale)
    X, _ = optimize(acqf, cube(3) * widths, inequality_constraints=[constraint])
    close(X / widths, [[0.4] * 3], atol=1e-4)


@pytest.mark.parametrize("steepness", [1e6, 1e8, 1e12])
@pytest.mark.parametrize("offset", [0.0, 0.48])
def test_a_tolerance_below_round_off_is_no_failure(steepness, offset):
    acqf = Function(lambda X: steepness * (offset - (X - 0.8).square().sum((-1, -2))))
    limit = [linear([0, 1, 2], [-1.0] * 3, -1.2)]
    with record() as reports:
        optimize(acqf, cube(3), num_restarts=30, inequality_constraints=limit)
    for restart in reports[0].restarts:
        assert restart.stop_reason.normal
        assert restart.x[0] == pytest.approx([0.4] * 3, abs=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        {"inequality_constraints": [linear([0, 1], [1.0, 1.0], 2.5)]},
        {"inequality_constraints": [linear([0, 1], [1.0, 1.0], 2 + 1e-6)]},
        {"inequality_constraints": [linear([0], [1e-12], 2e-12)]},
        {"equality_constraints": [linear([0], [1.0], 0.2), linear([0], [1.0], 0.3)]},
        {"equality_constraints": [linear([0, 1], [1.0, 1.0], 0.3)], "fixed_features": {0: 0.5}},
        {"equality_constraints": [linear([0], [1.0], 0.3)], "fixed_features": {0: 0.5, 1: 0.5}},
        {"nonlinear_inequality_constraints": [(lambda x: -1 - x.square().sum(), True)]},
    ],
)
def test_impossible_constraints_are_reported_before_any_evaluation(arguments):
    acqf = bumpy()
    with pytest.raises(InfeasibilityError, match="infeasible"):
        optimize(acqf, cube(2), **arguments)
    assert not acqf.batches


def test_post_processing_that_breaks_a_constraint_is_never_the_best():
    limit = [linear([0], [-1.0], -0.57)]
    rounded = {
        "post_processing_func": lambda X: X.round(decimals=1),
        "inequality_constraints": limit,
    }
    two_peaks = Function(lambda X: (X * torch.sin(14 * X) ** 2).sum((-1, -2)))
    X, _ = optimize(two_peaks, cube(1), 1, 16, 16, return_best_only=False, **rounded)
    assert X.max() <= 0.5
    assert optimize(nearest_to(0.9), cube(1), **rounded)[0].item() == 0.5


def test_the_hook_never_values_an_infeasible_point():
    with pytest.warns(RuntimeWarning, match="no feasible point"):
        _, values = gen_candidates_decoupled(
            torch.rand(3, 1, 2, dtype=F64), bumpy(), 0.0, 1.0,
            nonlinear_inequality_constraints=[(lambda x: -1 - x.square().sum(), True)],
        )  # fmt: skip
    assert values.tolist() == [-torch.inf] * 3


@given(
    seed=st.integers(0, 10**6),
    d=st.integers(2, 7),
    q=st.integers(1, 2),
    equalities=st.integers(0, 2),
    fix=st.booleans(),
    scaling=st.sampled_from(["unit", "none"]),
)
def test_random_polytopes(seed, d, q, equalities, fix, scaling):
    rng = np.random.default_rng(seed)
    lower = rng.normal(size=d)
    upper = lower + rng.uniform(0.5, 3, d)
    inside, target = rng.uniform(lower, upper), rng.uniform(lower - 1, upper + 1)
    A, E = rng.normal(size=(rng.integers(1, 9), d)), rng.normal(size=(equalities, d))
    b = A @ inside - rng.choice([0, 1e-4, 0.5], len(A))

    def triples(matrix, rhs):
        return [linear(list(range(d)), row.tolist(), value) for row, value in zip(matrix, rhs)]

    X, values = optimize(
        nearest_to(*target), tensor(np.array([lower, upper])), q,
        inequality_constraints=triples(A, b), equality_constraints=triples(E, E @ inside),
        fixed_features={0: inside[0]} if fix else None, return_best_only=False,
        options={"scaling": scaling, "seed": seed},
    )  # fmt: skip
    x = X.reshape(-1, d).numpy()
    assert ((lower <= x) & (x <= upper)).all()
    assert (x @ A.T - b).min() >= -1e-8
    np.testing.assert_allclose((x - inside) @ E.T, 0, atol=1e-8)
    if fix:
        assert (x[:, 0] == inside[0]).all()
        lower[0] = upper[0] = inside[0]
    if equalities < d - fix:
        rows = [LinearConstraint(A, b), *(LinearConstraint(e, e @ inside, e @ inside) for e in E)]
        solve = partial(
            minimize, lambda x: ((x - target) ** 2).sum(), inside, jac=lambda x: 2 * (x - target),
            bounds=Bounds(lower, upper), constraints=rows,
        )  # fmt: skip
        best = solve(method="SLSQP")
        if not best.success:  # As where many constraints meet in one point.
            best = solve(method="trust-constr")
        assert best.success, best.message
        assert values.max() == pytest.approx(-q * best.fun, abs=1e-4)
    else:  # The equalities leave one point.
        np.testing.assert_allclose(x - inside, 0, atol=1e-6)
