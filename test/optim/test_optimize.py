"""The whole signature, against `optimize_acqf` itself on real models."""

import inspect
import warnings

import botorch.optim
import pytest
import torch
from botorch.acquisition import (
    ExpectedImprovement,
    qKnowledgeGradient,
    qUpperConfidenceBound,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.generation.gen import gen_candidates_scipy, gen_candidates_torch
from botorch.optim.initializers import gen_batch_initial_conditions
from helpers import (
    F64,
    Function,
    bumpy,
    close,
    cube,
    data,
    gp,
    linear,
    log_ei,
    nearest_to,
    optimize,
    q_log_ei,
    q_log_nei,
    reported,
    sampler,
    starts,
    tensor,
)
from scipy.optimize import OptimizeWarning

import botorch_dbe
from botorch_dbe import gen_candidates_decoupled, optimize_acqf_decoupled, same_as_botorch


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (optimize_acqf_decoupled, botorch.optim.optimize_acqf),
        (botorch_dbe.optimize_acqf_mixed_decoupled, botorch.optim.optimize_acqf_mixed),
        (gen_candidates_decoupled, gen_candidates_scipy),
    ],
)
def test_signatures(ours, theirs):
    def outline(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert outline(ours) == outline(theirs)


def assert_same_as_botorch(make, bounds, atol=1e-4, **kwargs):
    arguments = {"q": 1, "num_restarts": 4, "raw_samples": 32, **kwargs}
    answers = []
    for function in (botorch.optim.optimize_acqf, optimize_acqf_decoupled):
        torch.manual_seed(3)
        with same_as_botorch():
            answers.append(function(make(), bounds, **arguments))
    for theirs, ours in zip(*answers, strict=True):
        torch.testing.assert_close(ours, theirs, atol=atol, rtol=0)
        assert ours is None or not ours.requires_grad


def hypervolume():
    X, Y = data(m=2)
    return qLogNoisyExpectedHypervolumeImprovement(gp(X, Y), [-2.0, -2.0], X, sampler(8))


def ucb_without_sampler():
    return qUpperConfidenceBound(gp(*data()), 2.0)


def test_on_each_device(device):
    assert_same_as_botorch(lambda: log_ei(device=device), cube(3, device=device))
    X, value, report = reported(q_log_nei(device=device), cube(3, device=device), 2)
    assert (X.device, value.device, report.evaluator) == (device, device, "fused")


@pytest.mark.parametrize("evaluator", ["auto", "autograd"])
@pytest.mark.parametrize(
    "make", [log_ei, q_log_ei, q_log_nei, hypervolume, ucb_without_sampler, bumpy]
)
def test_every_restart_reaches_botorchs_candidate(make, evaluator):
    torch.manual_seed(3)
    theirs = botorch.optim.optimize_acqf(make(), cube(3), 1, 4, 32, return_best_only=False)
    torch.manual_seed(3)
    ours = optimize(make(), cube(3), return_best_only=False, options={"evaluator": evaluator})
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


CASES = {
    "no values": {"return_acq_values": False},
    "seed": {"options": {"seed": 3}},
    "tutorial": {"options": {"batch_limit": 3, "maxiter": 5}, "return_best_only": False},
    "top n": {"options": {"topn": True}, "return_best_only": False},
    "eta": {"options": {"eta": 3.0, "maxiter": 1}, "return_best_only": False},
    "around best": {"options": {"sample_around_best": True}, "return_best_only": False},
    "as many samples as restarts": {"raw_samples": 4, "return_best_only": False},
    "fixed": {"fixed_features": {1: 0.3}},
    "all fixed": {"fixed_features": {0: 0.1, 1: 0.3, 2: 0.5}},
    "all fixed, all restarts": {
        "fixed_features": dict.fromkeys(range(3), 0.2),
        "return_best_only": False,
    },
    "rounding": {"post_processing_func": lambda X: X.round(decimals=1)},
    "starts": {"batch_initial_conditions": starts(4, 1, 3), "raw_samples": None},
    "no raw samples": {"batch_initial_conditions": starts(4, 1, 3), "raw_samples": 0},
    "more starts": {"batch_initial_conditions": starts(6, 1, 3), "return_best_only": False},
    "some starts": {"batch_initial_conditions": starts(2, 1, 3), "return_best_only": False},
    "2-D starts": {"batch_initial_conditions": starts(1, 3), "raw_samples": None},
    "fixed per restart": {
        "batch_initial_conditions": starts(4, 1, 3),
        "fixed_features": {0: tensor([0.1, 0.2, 0.3, 0.4]), 2: 0.5},
        "return_best_only": False,
    },
    "ic_generator": {"ic_generator": gen_batch_initial_conditions},
    "generator": {"generator": lambda n, q, seed: starts(n, q, 3), "return_best_only": False},
    "gen_candidates": {"gen_candidates": gen_candidates_torch, "options": {"maxiter": 9}},
    "empty constraints": {"inequality_constraints": [], "equality_constraints": []},
}


@pytest.mark.parametrize("case", CASES)
def test_arguments(case):
    assert_same_as_botorch(log_ei, cube(3), **CASES[case])


def test_nonnegative_functions_take_botorchs_starts():
    def make():
        X, Y = data()
        return ExpectedImprovement(gp(X, Y), Y.max())

    assert_same_as_botorch(make, cube(3), options={"maxiter": 1}, return_best_only=False)


@pytest.mark.parametrize("make", [q_log_ei, q_log_nei, hypervolume])
def test_sequential(make):
    assert_same_as_botorch(make, cube(3), q=3, sequential=True)


def test_joint():
    assert_same_as_botorch(q_log_ei, cube(3), q=2, options={"maxiter": 8}, return_best_only=False)


def test_all_fixed_batch():
    fixed = dict.fromkeys(range(3), 0.4)
    assert_same_as_botorch(q_log_ei, cube(3), atol=1e-2, q=2, sequential=True, fixed_features=fixed)


def test_function_sequence():
    def run(function):
        torch.manual_seed(1)
        sequence = [q_log_ei(), q_log_ei(seed=2)]
        return function(
            sequence[0], cube(3), 2, 4, 32, sequential=True, acq_function_sequence=sequence
        )

    ours, theirs = run(optimize_acqf_decoupled), run(botorch.optim.optimize_acqf)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_sequential_keeps_the_functions_own_pending_points():
    best, _ = optimize(q_log_nei(), cube(3), num_restarts=8)
    X, _ = optimize(q_log_nei(X_pending=best), cube(3), 3, 8, sequential=True)
    assert torch.cdist(X, best).min() > 0.02


@pytest.mark.parametrize("full_tree", [False, True])
def test_one_shot(full_tree):
    def make():
        return qKnowledgeGradient(gp(*data()), num_fantasies=3, sampler=sampler(3))

    assert_same_as_botorch(make, cube(3), 1e-3, options={"maxiter": 3}, return_full_tree=full_tree)


def test_negative_fixed_index():
    X, _ = optimize(nearest_to(0.2, 0.4, 0.6), cube(3), fixed_features={-1: 0.9})
    close(X, [[0.2, 0.4, 0.9]])


def test_fixed_values_for_each_restart_and_point():
    values = starts(4, 2)
    X, _ = optimize(
        nearest_to(0.2, 0.4), cube(2), 2, fixed_features={0: values}, return_best_only=False
    )
    close(X, torch.stack([values, torch.full_like(values, 0.4)], -1))


def test_2d_starts_are_one_batch_when_q_is_larger():
    with pytest.warns(RuntimeWarning, match="raw_samples"):
        X, _ = optimize(nearest_to(0.2, 0.4), cube(2), 2, batch_initial_conditions=starts(2, 2))
    close(X, [[0.2, 0.4]] * 2)


def test_generator_keywords_arrive():
    def generator(num_restarts, q, at, **_):
        return torch.full((num_restarts, q, 1), at, dtype=F64)

    two_peaks = Function(lambda X: -((X - 0.2) * (X - 0.8)).square().sum((-1, -2)))
    for at in (0.21, 0.79):
        X, _ = optimize(two_peaks, cube(1), raw_samples=None, ic_generator=generator, at=at)
        close(X, [[round(at, 1)]], atol=1e-3)


def test_infinite_bounds():
    bounds = tensor([[-torch.inf, 0.0], [torch.inf, torch.inf]])
    X, _ = optimize(nearest_to(-7, 9), bounds, batch_initial_conditions=starts(4, 1, 2))
    close(X, [[-7, 9]])
    with pytest.raises(NotImplementedError, match="bounds"):
        optimize(nearest_to(-7, 9), bounds)


@pytest.mark.parametrize("make", [log_ei, q_log_nei])
def test_float32(make):
    X, value, report = reported(make(dtype=torch.float32), cube(3, torch.float32), num_restarts=8)
    torch.manual_seed(0)
    _, precise = optimize(make(), cube(3), num_restarts=8)
    assert (X.dtype, value.dtype, report.evaluator) == (torch.float32, torch.float32, "fused")
    close(value, precise, atol=0.05)


@pytest.mark.parametrize(
    "arguments",
    [
        {"timeout_sec": 100},
        {"options": {"callback": lambda x: None}},
        {"options": {"with_grad": False}},
        {"options": {"batch_limit": 2}},
        {"options": {"factr": 1e6, "pgtol": 1e-6, "max_cor": 5, "maxfun": 99, "maxls": 9}},
        {"options": {"ftol": 1e-10, "tol": 1e-6, "maxcor": 5, "n_thinning": 2}},
        {"options": {"method": "SLSQP"}},
    ],
)
def test_restarts_stay_decoupled_and_batched(arguments):
    given = {"batch_initial_conditions": starts(4, 1, 3), "return_best_only": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        X, _, report = reported(bumpy(), cube(3), **given, **arguments)
    assert report.batch_sizes[0] == 4 > report.batch_sizes[-1]
    for i, start in enumerate(starts(4, 1, 3)):
        alone, _ = optimize(
            bumpy(), cube(3), 1, 1, batch_initial_conditions=start[None], **arguments
        )
        close(X[i], alone, atol=1e-6)


@pytest.mark.parametrize("method", ["TNC", "Nelder-Mead", "trust-constr", "COBYLA"])
def test_other_methods(method):
    limit = [linear([0, 1], [-1.0, -1.0], -1.0)] if method in ("trust-constr", "COBYLA") else None
    with warnings.catch_warnings():
        warnings.simplefilter("error", OptimizeWarning)
        X, _ = optimize(
            nearest_to(0.8, 0.6),
            cube(2),
            1,
            2,
            options={"method": method},
            inequality_constraints=limit,
        )
    close(X, [[0.6, 0.4] if limit else [0.8, 0.6]], atol=1e-2)


@pytest.mark.same_as_botorch
def test_limits_cap_what_reaches_the_function():
    acqf = bumpy()
    optimize(acqf, cube(2), 1, 7, 50, options={"batch_limit": 3, "init_batch_limit": 20})
    assert acqf.batches[:3] == [20, 20, 10]
    assert max(acqf.batches[3:]) == 3


def test_without_gradients_the_function_may_leave_torch():
    acqf = Function(lambda X: torch.from_numpy(-((X.numpy() - 0.3) ** 2).sum((1, 2))))
    close(optimize(acqf, 2 * cube(2), options={"with_grad": False})[0], [[0.3, 0.3]])


def test_the_callback_sees_the_callers_units():
    seen = []
    optimize(nearest_to(30, 70), 100 * cube(2), 1, 1, options={"callback": seen.append})
    assert seen[-1] == pytest.approx([30, 70], abs=1e-3)


def test_unknown_option_names_the_nearest():
    with pytest.warns(OptimizeWarning, match="'batch_limt'.*'batch_limit'"):
        optimize(bumpy(), cube(2), options={"batch_limt": 2})


@pytest.mark.parametrize("scaling", ["none", "lengthscale"])
def test_scalings_reach_the_same_optimum(scaling):
    acqf = log_ei()
    acqf.model.covar_module.lengthscale = tensor([0.2, 0.5, 3.0])
    best, value, plain = reported(acqf, cube(3), num_restarts=8)
    X, scaled_value, report = reported(
        acqf, cube(3), batch_initial_conditions=(0.9 * best + 0.05)[None], num_restarts=1,
        options={"scaling": scaling},
    )  # fmt: skip
    close(X, best, atol=1e-3)
    close(scaled_value, value)
    assert report.evaluator == plain.evaluator == "fused"


def test_lengthscale_scaling_needs_a_known_model():
    with pytest.warns(UserWarning, match="lengthscale"):
        X, _ = optimize(nearest_to(0.3), cube(1), options={"scaling": "lengthscale"})
    close(X, [[0.3]])


@pytest.mark.parametrize("make", [log_ei, q_log_ei, bumpy])
@pytest.mark.parametrize("constraints", [None, [linear([0, 1], [-1.0, -1.0], -0.6)]])
def test_no_tensor_is_made_on_the_default_device(make, constraints):
    acqf, bounds = make(), cube(3)
    expected, _ = optimize(acqf, bounds, inequality_constraints=constraints, options={"seed": 1})
    with torch.device("meta"):
        X, _ = optimize(acqf, bounds, inequality_constraints=constraints, options={"seed": 1})
    close(X, expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_is_the_best_of_all_restarts(seed):
    """Of restarts that have met, only one reaches the last evaluation."""
    acqf, given = log_ei(seed=seed), {"num_restarts": 12, "options": {"seed": seed}}
    _, value = optimize(acqf, cube(3), **given)
    _, values = optimize(acqf, cube(3), return_best_only=False, **given)
    assert len(values) == 12
    close(value, values.max(), atol=1e-10)
