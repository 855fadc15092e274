"""Nonlinear constraints that return a truth value, or that saturate."""

import math
import warnings

import botorch
import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from helpers import F64, Function, close, cube, linear, nearest_to, optimize, reported, tensor
from scipy.optimize import minimize

from botorch_dbe import (
    StopReason,
    gen_candidates_decoupled,
    minimize_batched,
    optimize_acqf_mixed_alternating_decoupled,
    optimize_acqf_mixed_decoupled,
)

TARGET = (0.1, 0.2, 0.3)
START = torch.full((1, 1, 3), 0.71, dtype=F64)


def under(*functions, single=True):
    return {"nonlinear_inequality_constraints": [(one, single) for one in functions]}


def ball(x):
    return 0.3 - (x - 0.7).norm(dim=-1)


def safe(x, steepness=200.0, level=0.9):
    """A probability that is `level` on the ball's surface."""
    return torch.sigmoid(steepness * ball(x) + math.log(level / (1 - level))) - level


def nearest_in_ball(target):
    way = tensor(target) - 0.7
    return 0.7 + 0.3 * way / way.norm()


ENTRIES = {
    "plain": lambda f, **kwargs: optimize(f, cube(3), **kwargs),
    "sequential": lambda f, **kwargs: optimize(f, cube(3), 2, sequential=True, **kwargs),
    "given starts": lambda f, **kwargs: optimize(
        f, cube(3), 1, 1, batch_initial_conditions=START, **kwargs
    ),
    "all fixed": lambda f, **kwargs: optimize(
        f, cube(3), fixed_features={0: 0.1, 1: 0.1, 2: 0.1}, **kwargs
    ),
    "hook": lambda f, **kwargs: gen_candidates_decoupled(START, f, 0.0, 1.0, **kwargs),
    "mixed": lambda f, **kwargs: optimize_acqf_mixed_decoupled(
        f, cube(3), 1, 1, [{2: 0.5}, {2: 0.9}], 32, **kwargs
    ),
    "alternating": lambda f, **kwargs: optimize_acqf_mixed_alternating_decoupled(
        f, cube(3), discrete_dims={2: [0.0, 0.5, 1.0]}, num_restarts=1, raw_samples=32, **kwargs
    ),
}
BOOLEAN = r"nonlinear_inequality_constraints\[1\]` returns a boolean.*x\[0\] - 0.8"


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_boolean_is_refused_at_every_entry(entry):
    with pytest.raises(ValueError, match=BOOLEAN):
        ENTRIES[entry](nearest_to(*TARGET), **under(lambda x: x.sum(), lambda x: x[0] >= 0.8))


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: x >= 0.8,
        lambda x: x[0].item() >= 0.8,
        lambda x: x.numpy()[0] >= 0.8,
        lambda x: [x[1].item(), x[0].item() >= 0.8],
        lambda x: x[0] >= 0.8 and x[1] - 0.5,
        lambda x: (x[0] >= 0.8).long(),
        lambda x: (x[0] >= 0.8).float(),
        lambda x: (x >= 0.8).all().to(x),
    ],
)
def test_every_kind_of_boolean_is_refused(constraint):
    with pytest.raises(ValueError, match=BOOLEAN):
        optimize(nearest_to(*TARGET), cube(3), **under(ball, constraint))


@pytest.mark.parametrize(
    "count",
    [
        lambda x: 1 - (x > 0.9).sum(),
        lambda x: (x[0] < 0.9).double() - (x[1] > 0.9).double(),
        lambda x: (x[0] < 0.9).long().sub_((x[1] > 0.9).long()),
    ],
)
def test_a_count_that_is_0_or_1_is_no_boolean(count):
    close(ENTRIES["given starts"](nearest_to(*TARGET), **under(count))[0][0], TARGET)


def bowl(X):
    return ((X - TARGET) ** 2).sum(1), 2 * (X - TARGET)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_minimize_batched_refuses_a_boolean(kind):
    constraint = {"type": kind, "fun": lambda x: x[0] >= 0.8}
    with pytest.raises(ValueError, match=r"`constraints\[0\]` returns a boolean"):
        minimize_batched(bowl, START[0].numpy(), constraints=constraint)


def test_minimize_batched_follows_scipy_onto_a_plateau():
    constraint = {"type": "ineq", "fun": lambda x: safe(torch.tensor(x)).item()}
    x0 = START[0].numpy()
    (ours,) = minimize_batched(bowl, x0, constraints=constraint)
    theirs = minimize(
        lambda x: bowl(x[None])[0][0], x0[0], jac=lambda x: bowl(x[None])[1][0],
        method="SLSQP", constraints=constraint,
    )  # fmt: skip
    assert (ours.iterations, ours.evaluations) == (theirs.nit, theirs.nfev)


SATURATING = {
    "sigmoid": safe,
    "steep": lambda x: safe(x, steepness=1e4),
    "low level": lambda x: safe(x, level=1e-3),
    "high level": lambda x: safe(x, level=0.9999),
    "clamped": lambda x: ball(x).clamp(-0.01, 0.01),
    "NumPy": lambda x: np.tanh(100 * ball(x).item()),
    "bell": lambda x: torch.exp(-50 * (x - 0.7).square().sum()) - math.exp(-4.5),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    # Between 0.9999 and 1, float32 has too few values to follow.
    [(name, F64) for name in SATURATING]
    + [(name, torch.float32) for name in SATURATING if name != "high level"],
)
def test_a_saturating_constraint_is_followed_to_the_optimum(name, dtype):
    if dtype != F64:  # Round-off may end a line search at the optimum.
        warnings.filterwarnings("ignore", "No restart ended normally")
    rng = np.random.default_rng(0)
    for weight in (0.1, 1.0, 100.0):
        target, start = 0.5 * rng.random(3), rng.uniform(0.6, 0.8, (1, 1, 3))
        acqf = Function(lambda X, t=target, w=weight: w * nearest_to(*t)(X))
        X, _, report = reported(
            acqf, cube(3, dtype), 1, 1, batch_initial_conditions=tensor(start, dtype),
            **under(SATURATING[name]),
        )  # fmt: skip
        assert SATURATING[name](X[0]) >= 0
        close(X[0], nearest_in_ball(target), atol=5e-3)
        assert len(report.batch_sizes) < 300


@pytest.mark.parametrize("single", [True, False])
def test_saturation_in_a_batch_with_a_linear_constraint(single):
    arguments = {
        "batch_initial_conditions": torch.cat([START, START - 0.05], 1),
        "inequality_constraints": [linear([0], [1.0], 0.6)],
    }
    found, expected = (
        optimize(nearest_to(*TARGET), cube(3), 2, 1, **under(one, single=single), **arguments)[0]
        for one in (safe, ball)
    )
    close(found, expected, atol=1e-3)


@pytest.mark.parametrize("entry", ["plain", "hook", "mixed", "alternating"])
def test_saturation_at_every_entry(entry):
    found, expected = (ENTRIES[entry](nearest_to(*TARGET), **under(one))[1] for one in (safe, ball))
    close(found, expected, atol=1e-4)


def test_saturation_with_trust_constr():
    options = {"method": "trust-constr", "maxiter": 100}
    X, _ = ENTRIES["given starts"](nearest_to(*TARGET), options=options, **under(safe))
    close(X[0], nearest_in_ball(TARGET), atol=1e-2)


def test_saturation_from_a_start_where_the_acquisition_function_is_steep():
    torch.manual_seed(4)
    X = torch.rand(20, 3, dtype=F64)
    acqf = qLogNoisyExpectedImprovement(SingleTaskGP(X, torch.sin(4 * X).sum(1, True)), X)
    arguments = {"batch_initial_conditions": START, "options": {"batch_limit": 1}}
    _, ours = optimize(acqf, cube(3), 1, 1, **under(lambda x: safe(x, 100.0)), **arguments)
    _, theirs = botorch.optim.optimize_acqf(acqf, cube(3), 1, 1, **under(ball), **arguments)
    assert ours >= theirs - 1e-3


def test_a_gps_probability_is_as_good_as_its_z_score():
    X = torch.rand(60, 3, dtype=F64, generator=torch.Generator().manual_seed(1))
    model = SingleTaskGP(X, ball(X)[:, None] + 0.1, torch.full((60, 1), 1e-5, dtype=F64))

    def z_score(x):
        posterior = model.posterior(x[..., None, :])
        return (posterior.mean / posterior.variance.sqrt())[..., 0, 0]

    def probability(x):
        return torch.special.ndtr(z_score(x) - 1.0) - 0.5

    _, expected = optimize(nearest_to(*TARGET), cube(3), **under(lambda x: z_score(x) - 1.0))
    X, _, report = reported(nearest_to(*TARGET), cube(3), **under(probability))
    assert 0 <= probability(X[0]) < 1e-4
    close(tensor([one.value for one in report.restarts]), expected.expand(4))


@pytest.mark.parametrize("seed", range(4))
def test_a_jump_ends_the_search_soon_and_with_a_warning(seed):
    start = tensor(np.random.default_rng(seed).uniform(0.6, 0.8, (1, 1, 3)))
    with pytest.warns(match="line search failed"):
        X, _, report = reported(
            nearest_to(*TARGET), cube(3), 1, 1, batch_initial_conditions=start,
            **under(lambda x: (ball(x) > 0).double() - 0.5),
        )  # fmt: skip
    assert 0 < ball(X[0]) < 1e-4
    assert report.restarts[0].stop_reason is StopReason.LINE_SEARCH_FAILED
    assert len(report.batch_sizes) < 500
