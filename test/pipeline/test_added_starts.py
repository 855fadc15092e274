"""The starts that join BoTorch's: where they apply, what they leave alone, and their report."""

import subprocess
import sys
import threading
from contextlib import nullcontext
from functools import partial

import botorch.optim
import numpy as np
import pytest
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PriorGuidedAcquisitionFunction,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.generation import gen_candidates_scipy
from botorch.models import MultiTaskGP
from botorch.optim.initializers import gen_batch_initial_conditions
from helpers import (
    F64,
    close,
    cube,
    gp,
    linear,
    log_ei,
    optimize,
    overridden,
    q_log_ei,
    q_log_nei,
    reported,
    sampler,
    starts,
    tensor,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_dbe import (
    optimize_acqf_mixed_alternating_decoupled,
    optimize_acqf_mixed_decoupled,
    patch,
    record,
    same_as_botorch,
)
from botorch_dbe.adapters.acquisition_info import promising_points
from botorch_dbe.evaluators.chunks import Chunked

D = 8


def needle(kind=LogExpectedImprovement, sign=1.0, n=20, **kwargs):
    """One observation is far better than the rest, and the kernel forgets it within a short way."""
    X = starts(n, D)
    X[7] = tensor([0.25, 0.75] * (D // 2))
    Y = 0.01 * X.sum(-1, keepdim=True)
    Y[7] = 1.0
    model = gp(X, sign * Y, lengthscale=0.03, input_transform=None)
    if kind is qLogNoisyExpectedImprovement:
        return kind(model, X, sampler(), **kwargs)
    return kind(model, sign * 1.0, **kwargs)


def by_levels(acqf, bounds, **kwargs):
    levels = [{0: value} for value in (0.0, 0.25, 0.5, 1.0)]
    return optimize_acqf_mixed_decoupled(acqf, bounds, 1, 4, levels, 32, **kwargs)


def alternating(acqf, bounds, **kwargs):
    grid = {0: [0.0, 0.25, 0.5, 1.0]}, {1: [0.0, 0.75, 1.0]}
    return optimize_acqf_mixed_alternating_decoupled(
        acqf, bounds, *grid, raw_samples=32, num_restarts=4, **kwargs
    )


def patched(acqf, bounds):
    with patch():
        return botorch.optim.optimize_acqf(acqf, bounds, 1, 4, 32)


def round_first(X):
    return torch.cat([(4 * X[..., :1]).round() / 4, X[..., 1:]], -1)


BUDGET = [linear(list(range(D)), [-1.0] * D, -4.0)]
CALLS = {
    "box": optimize,
    "autograd": partial(optimize, options={"evaluator": "autograd"}),
    "seeded": partial(optimize, options={"seed": 3}),
    "fixed": partial(optimize, fixed_features={1: 0.75}),
    "inequality": partial(optimize, inequality_constraints=BUDGET),
    "equalities": partial(
        optimize, equality_constraints=[linear([0, 1], [1.0, 1.0], 1.0), *BUDGET]
    ),
    "nonlinear": partial(optimize, nonlinear_inequality_constraints=[(lambda x: 3 - x @ x, True)]),
    "rounded": partial(optimize, post_processing_func=round_first, inequality_constraints=BUDGET),
    "time limit": partial(optimize, timeout_sec=60),
    "levels": by_levels,
    "levels, time limit": partial(by_levels, timeout_sec=60),
    "alternating": alternating,
    "alternating, budget": partial(alternating, inequality_constraints=BUDGET),
    "patched": patched,
}


def both(call):
    """The value and the report of `call` by default, and then under `same_as_botorch()`."""
    found = []
    for mode in (nullcontext, same_as_botorch):
        torch.manual_seed(1)
        with mode(), record() as reports:
            found += [call()[1].sum().item(), reports[-1]]
    return found


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BadInitialCandidatesWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_narrow_peak_is_found_and_reported(name):
    value, report, plain, plain_report = both(lambda: CALLS[name](needle(), cube(D)))
    assert value > plain + 1
    assert report.added_gain == pytest.approx(value - plain, abs=1e-6)
    assert len(report.restarts) == len(plain_report.restarts)
    assert report.added_restarts and f"one won by {report.added_gain:.3g}" in str(report)
    assert not plain_report.added_restarts and plain_report.added_gain is None


def with_tasks():
    model = needle().model
    X = torch.cat([model.train_inputs[0], torch.arange(20)[:, None] % 2], -1)
    model = MultiTaskGP(X, model.train_targets[:, None], -1, output_tasks=[1])
    model.covar_module.kernels[0].lengthscale = 0.03
    return LogExpectedImprovement(model.eval(), X.new_tensor(4.0))


FUNCTIONS = {
    "minimized": lambda: (needle(sign=-1.0, maximize=False), D),
    "lean": lambda: (needle(overridden(LogExpectedImprovement)), D),
    "many observations": lambda: (needle(n=300), D),
    "wrapped": lambda: (FixedFeatureAcquisitionFunction(needle(), D, [2], [0.25]), D - 1),
    "tasks": lambda: (with_tasks(), D),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BadInitialCandidatesWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_observations_of_any_function_are_found(name):
    acqf, d = FUNCTIONS[name]()
    value, _, plain, _ = both(lambda: optimize(acqf, cube(d)))
    assert value > plain + 1


@pytest.mark.parametrize("kind", [qLogExpectedImprovement, qLogNoisyExpectedImprovement])
@pytest.mark.parametrize("sequential", [False, True])
def test_every_point_of_a_batch_goes_to_the_peak(kind, sequential):
    acqf = needle(kind)
    X, _ = optimize(acqf, cube(D), 3, 4, 256, sequential=sequential)
    assert (X - acqf.model.train_inputs[0][7]).norm(dim=-1).max() < 0.15


@settings(max_examples=30)
@given(
    st.integers(0, 10_000),
    st.sampled_from([log_ei, q_log_ei, q_log_nei]),
    st.sampled_from([name for name in CALLS if "time" not in name] + ["joint"]),
)
def test_the_value_is_never_lower_and_the_random_numbers_are_left_alone(seed, make, name):
    call = CALLS.get(name) or partial(optimize, q=1 if make is log_ei else 2)
    states = []

    def run():
        result = call(make(D, seed=seed), cube(D))
        states.append(torch.get_rng_state())
        return result

    value, report, plain, plain_report = both(run)
    assert value >= plain - 1e-6
    assert states[0].equal(states[1])
    if "alternating" not in name:
        ends = [[one.value for one in each.restarts] for each in (report, plain_report)]
        np.testing.assert_allclose(*ends, atol=1e-4)


def test_the_seed_fixes_them():
    def firsts(seed, **kwargs):
        torch.manual_seed(seed)
        with record(paths=True) as reports:
            optimize(log_ei(), cube(3), **kwargs)
        return np.concatenate([one.path[0] for one in reports[0].added_restarts]).tolist()

    assert firsts(0) == firsts(0) != firsts(1)
    assert firsts(0, options={"seed": 5}) == firsts(1, options={"seed": 5})


@pytest.mark.parametrize(("restarts", "added"), [(10, 4), (20, 8)])
def test_their_number_follows_the_restarts(restarts, added):
    _, _, report = reported(log_ei(6), cube(6), 1, restarts, 256)
    assert (len(report.restarts), len(report.added_restarts)) == (restarts, added)
    assert report.batch_sizes[0] == restarts + added


@pytest.mark.parametrize(
    "chosen",
    [
        {"batch_initial_conditions": starts(2, 1, 3)},
        {"ic_generator": gen_batch_initial_conditions},
        {"generator": lambda n, q, seed: torch.rand(n, q, 3, dtype=F64)},
        {"gen_candidates": gen_candidates_scipy},
        {"return_best_only": False},
    ],
    ids=lambda chosen: next(iter(chosen)),
)
def test_none_where_the_caller_chooses(chosen):
    _, _, report = reported(log_ei(), cube(3), **chosen)
    assert not report.added_restarts and report.added_gain is None


def test_the_candidate_is_botorchs_unless_one_of_ours_is_better():
    X, _, report = reported(log_ei(), cube(3), 1, 20, 256, options={"seed": 0})
    assert "none won" in str(report)
    with same_as_botorch():
        close(X, optimize(log_ei(), cube(3), 1, 20, 256, options={"seed": 0})[0], 1e-9)


def test_too_many_observations_leave_the_extreme_ones():
    X = starts(100, 2)
    acqf = LogExpectedImprovement(gp(X, X[:, :1]), 1.0)
    first = sorted(X[:, 0].tolist())
    assert sorted(promising_points(acqf, 2, 6)[:, 0]) == first[:3] + first[-3:]


def adds():
    return bool(reported(log_ei(), cube(3))[2].added_restarts)


def test_handles_nest_end_in_any_order_and_hold_in_every_thread():
    first, second, seen = same_as_botorch(), same_as_botorch(), []
    first.undo()
    first.undo()
    thread = threading.Thread(target=lambda: seen.append(adds()))
    thread.start()
    thread.join()
    second.undo()
    assert seen == [False] and adds()


def test_the_environment_variable(monkeypatch):
    for value, expected in (("1", False), ("0", True), ("", True)):
        monkeypatch.setenv("BOTORCH_DBE_SAME_AS_BOTORCH", value)
        assert adds() == expected
    monkeypatch.setenv("BOTORCH_DBE_SAME_AS_BOTORCH", "yes")
    with pytest.raises(ValueError, match="BOTORCH_DBE_SAME_AS_BOTORCH"):
        adds()


def test_the_switch_loads_no_torch():
    code = (
        "import sys, botorch_dbe; botorch_dbe.same_as_botorch(); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class LogNormalPrior(torch.nn.Module):
    """It raises at exactly 0, as torch's distributions do outside their support."""

    def forward(self, X):
        return torch.distributions.LogNormal(0.0, 0.1).log_prob(X).sum(-1)


def prior_guided(seed):
    return PriorGuidedAcquisitionFunction(log_ei(2, seed=seed), LogNormalPrior(), log=True)


def test_an_error_at_a_point_that_only_we_chose_drops_that_point():
    compared = 0
    for seed in range(6):
        try:
            torch.manual_seed(seed)
            _, theirs = botorch.optim.optimize_acqf(prior_guided(seed), cube(2), 1, 2, 32)
        except ValueError:
            continue
        torch.manual_seed(seed)
        assert optimize(prior_guided(seed), cube(2), 1, 2, 32)[1] >= theirs - 1e-6
        compared += 1
    assert compared


@pytest.mark.parametrize("gradient", [False, True])
def test_only_errors_that_an_optional_point_repeats_are_dropped(gradient):
    def evaluate(X, gradient):
        if (X == 0).any() or len(X) > 4:
            raise ValueError("outside")
        return X.sum((1, 2)), X if gradient else None

    evaluate.chunk_size = lambda limit: 8
    X, chunked = np.arange(4.0).reshape(4, 1, 1), Chunked(evaluate, None)
    values, _ = chunked(X, gradient, optional=np.arange(4) < 2)
    np.testing.assert_array_equal(values, [np.nan, 1, 2, 3])
    for points, optional in [(X, np.arange(4) > 0), (np.ones((5, 1, 1)), True)]:
        with pytest.raises(ValueError, match="outside"):
            chunked(points, gradient, optional=optional)
