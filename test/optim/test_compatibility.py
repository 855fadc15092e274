"""Inputs at the edge of what BoTorch accepts, and what a call leaves behind."""

import threading
import warnings
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from botorch.acquisition import LogExpectedImprovement, qKnowledgeGradient
from botorch.acquisition.utils import get_optimal_samples
from botorch.exceptions import UnsupportedError
from botorch.generation import gen
from botorch.generation.gen import gen_candidates_scipy
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from helpers import (
    F64,
    Function,
    close,
    cube,
    data,
    gp,
    linear,
    log_ei,
    nearest_to,
    optimize,
    reported,
    starts,
    tensor,
)

from botorch_dbe import (
    gen_candidates_decoupled,
    minimize_batched,
    optimize_acqf_decoupled,
    optimize_acqf_mixed_decoupled,
    record,
)
from botorch_dbe.errors import SearchWarning

LEVELS = [{1: 0.0}, {1: 1.0}]
# Ours and BoTorch's, with every argument but the function, the bounds and q.
ENTRIES = {
    "plain": (optimize_acqf_decoupled, optimize_acqf, {}),
    "sequential": (optimize_acqf_decoupled, optimize_acqf, {"sequential": True}),
    "mixed": (optimize_acqf_mixed_decoupled, optimize_acqf_mixed, {"fixed_features_list": LEVELS}),
}


def both(entry, make, q, **arguments):
    *functions, extra = ENTRIES[entry]
    for function in functions:
        torch.manual_seed(0)
        yield function(make(), cube(2), q, 4, **({"raw_samples": 32} | extra | arguments))


def bowl(X):
    return -(X - 0.6).square().sum((-1, -2))


class Repelled:
    X_pending = model = None

    def set_X_pending(self, X_pending):
        self.X_pending = X_pending

    def __call__(self, X):
        if self.X_pending is None:
            return bowl(X)
        return bowl(X) + 0.2 * (X - self.X_pending[-1] + 0.5).square().sum((-1, -2))


def repelled_function():
    inner = Repelled()

    def function(X):
        return inner(X)

    function.X_pending, function.set_X_pending = None, inner.set_X_pending
    function.model = None
    return function


@pytest.mark.parametrize("make", [Repelled, repelled_function])
@pytest.mark.parametrize("entry", ["sequential", "mixed"])
def test_a_plain_callable_takes_pending_points(entry, make):
    acqf = make()
    ours, theirs = both(entry, lambda: acqf, 2)
    close(ours[0], theirs[0])
    close(ours[1].reshape(-1), theirs[1].reshape(-1))
    assert not torch.allclose(*ours[0], atol=1e-2)


@pytest.mark.parametrize("entry", ["plain", "mixed"])
@pytest.mark.parametrize("best_only", [True, False])
def test_values_in_a_column(entry, best_only):
    ours, theirs = both(
        entry,
        lambda: Function(lambda X: bowl(X)[:, None]),
        1,
        batch_initial_conditions=starts(4, 1, 2),
        return_best_only=best_only,
    )
    close(ours[0], theirs[0])
    close(ours[1], theirs[1])


@pytest.mark.parametrize(
    ("shape", "arguments"),
    [
        ((3, 1, 2), {}),
        ((4, 3, 2, 2), {}),
        ((4, 1, 1, 2), {}),
        ((4, 3, 1, 2), {"options": {"with_grad": False}}),
        ((4, 3, 1, 2), {"fixed_features": {1: 0.5}}),
        ((3, 1, 2), {"inequality_constraints": [linear([0, 1], [-1.0, -1.0], -0.8)]}),
    ],
)
@pytest.mark.parametrize("summed", [-1, (-1, -2)])
def test_a_function_that_differs_from_start_to_start(shape, arguments, summed):
    centres = tensor([0.2, 0.5, 0.9])[:, None, None]
    ours, theirs = (
        function(
            0.3 * starts(*shape),
            lambda X: -(X - centres).square().sum(summed),
            lower_bounds=0.0,
            upper_bounds=1.0,
            use_parallel_mode=False,
            **arguments,
        )
        for function in (gen_candidates_decoupled, gen_candidates_scipy)
    )
    close(ours[0], theirs[0], atol=1e-3)
    close(ours[1], theirs[1], atol=1e-3)


def test_an_ordinary_function_stays_fused_without_parallel_mode():
    with record() as reports:
        gen_candidates_decoupled(starts(2, 3, 1, 3), log_ei(), 0.0, 1.0, use_parallel_mode=False)
    assert reports[0].evaluator == "fused"


def knowledge_gradient(model):
    acqf = qKnowledgeGradient(model, num_fantasies=3)
    return acqf.evaluate(starts(2, 1, 2), bounds=cube(2), num_restarts=4, raw_samples=32)


def optimal_samples(model):
    return get_optimal_samples(model, cube(2), num_optima=3, raw_samples=64, num_restarts=4)[1]


@pytest.mark.parametrize("use", [knowledge_gradient, optimal_samples])
def test_botorchs_own_batched_searches(use, monkeypatch):
    theirs = use(gp(*data(d=2)))
    monkeypatch.setattr(gen, "gen_candidates_scipy", gen_candidates_decoupled)
    torch.manual_seed(0)
    with record() as reports:
        ours = use(gp(*data(d=2)))
    assert reports and ours.shape == theirs.shape
    assert (ours >= theirs - 1e-4).all()


@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP", "TNC"])
def test_eps_is_the_step_in_the_callers_units(method):
    seen = []
    acqf = Function(lambda X: seen.append(X.detach()) or bowl(X))
    options = {"with_grad": False, "eps": 1e-3, "method": method}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", SearchWarning)
        gen_candidates_decoupled(starts(1, 1, 2), acqf, 0.0, 5.0, options=options)
    first = next(X for X in seen if len(X) == 3)[:, 0]
    close(first[1:] - first[0], 1e-3 * torch.eye(2, dtype=F64), atol=1e-12)


@pytest.mark.parametrize("eps", [0, -1e-3, float("nan"), "small"])
def test_a_bad_eps_is_named(eps):
    with pytest.raises(ValueError, match="eps"):
        optimize(nearest_to(0.5, 0.5), cube(2), options={"with_grad": False, "eps": eps})


def test_nonnegative_has_no_effect_on_a_negative_function():
    found = []
    for options in ({}, {"nonnegative": True}):
        torch.manual_seed(0)
        acqf = Function(lambda X: bowl(X) - 1)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            X, _ = optimize(acqf, cube(2), options=options | {"maxiter": 1}, return_best_only=False)
        found.append((X.tolist(), acqf.batches))
    assert found[0] == found[1]


def misleading(X):
    """The gradient points the wrong way where x0 < 0.1."""
    return torch.where(X[:, 0, 0] < 0.1, 2 * bowl(X).detach() - bowl(X), bowl(X))


@pytest.mark.parametrize(
    ("first", "retry", "restarts"),
    [
        ([0.05, 0.5], True, 4),
        ([0.05, 0.5], False, 2),
        ([0.05, 0.5, 0.7], True, 3),
        ([0.5], True, 1),
    ],
)
def test_a_silent_retry_when_one_normal_end_is_left(first, retry, restarts):
    passes = iter([first, [0.05] * len(first)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        X, _, report = reported(
            Function(misleading),
            cube(2),
            num_restarts=len(first),
            ic_generator=lambda **_: tensor(next(passes))[:, None, None].expand(-1, 1, 2),
            retry_on_optimization_warning=retry,
        )
    assert len(report.restarts) == restarts
    close(X, [[0.6, 0.6]])


class Noisy(Repelled):
    def __call__(self, X):
        warnings.warn("noise", UserWarning, stacklevel=1)
        return super().__call__(X)


def count_noise(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        call()
        assert warnings.filters == before
    return sum(str(one.message) == "noise" for one in caught)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    "arguments",
    [{}, {"post_processing_func": torch.round}, {"gen_candidates": gen_candidates_scipy}],
)
def test_no_more_warnings_than_botorch_shows(entry, arguments):
    calls = both(entry, Noisy, 2, **arguments)
    ours, theirs = (count_noise(partial(next, calls)) for _ in range(2))
    assert ours <= theirs


def test_muting_spares_other_threads_and_our_own_warnings():
    def function(X):
        thread = threading.Thread(target=warnings.warn, args=("from another thread",))
        thread.start()
        thread.join()
        return Noisy()(X)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimize(Function(function), cube(2), options={"scaling": "lengthscale"})
    assert {str(one.message)[:12] for one in caught} == {"from another", "`options['sc"}


@pytest.mark.parametrize("method", ["BFGS", "CG", "Newton-CG"])
def test_the_engine_leaves_the_warning_filters_alone(method):
    before, seen = list(warnings.filters), []

    def function(X):
        seen.append(warnings.filters == before)
        return np.abs(X).sum(1), np.sign(X)

    minimize_batched(function, np.random.default_rng(0).normal(size=(8, 3)), method=method)
    assert warnings.filters == before
    assert all(seen)


@pytest.mark.parametrize(
    ("shape", "arguments"),
    [
        (
            (2, 1, 2),
            {
                "options": {"method": "L-BFGS-B"},
                "inequality_constraints": [linear([0], [1.0], 0.0)],
            },
        ),
        ((2, 1, 2), {"options": {"method": "Newton-CG"}}),
        ((2,), {}),
        ((2,), {"use_parallel_mode": True}),
        ((2, 1, 3), {}),
    ],
)
def test_an_error_is_of_botorchs_class_too(shape, arguments):
    arguments = {"lower_bounds": cube(2)[0], "upper_bounds": cube(2)[1], **arguments}
    with pytest.raises(Exception) as theirs:
        gen_candidates_scipy(starts(*shape), nearest_to(2.0, 2.0), **arguments)
    with pytest.raises(ValueError) as ours:
        gen_candidates_decoupled(starts(*shape), nearest_to(2.0, 2.0), **arguments)
    assert isinstance(ours.value, theirs.type)


@pytest.mark.parametrize("parallel", [None, False, True])
def test_starts_with_too_many_features(parallel):
    with pytest.raises(UnsupportedError, match="3 features") as caught:
        gen_candidates_decoupled(starts(3, 2, 1, 4), log_ei(), use_parallel_mode=parallel)
    assert isinstance(caught.value, ValueError)


def test_a_start_with_nan_is_a_runtime_error():
    with pytest.raises(RuntimeError, match="initial_conditions"):
        gen_candidates_decoupled(tensor([[0.5, torch.nan]]), nearest_to(0.5, 0.5))


def test_the_callback_of_trust_constr():
    seen = []
    options = {"method": "trust-constr", "callback": lambda x, state: seen.append((x, state.x))}
    gen_candidates_decoupled(starts(1, 1, 2), nearest_to(0.5, 0.5), 0.0, 1.0, options=options)
    assert seen and all(np.array_equal(*pair) for pair in seen)


@pytest.mark.parametrize("evaluator", ["auto", "autograd"])
@pytest.mark.parametrize("entry", ["plain", "mixed", "hook"])
def test_a_float32_candidate_suits_a_float64_function(entry, evaluator):
    X, Y = data(d=2)
    acqf, options = LogExpectedImprovement(gp(X, Y), Y.max()), {"evaluator": evaluator}
    if entry == "hook":
        found = gen_candidates_decoupled(starts(1, 2).float(), acqf, 0.0, 1.0, options=options)
    else:
        function, _, extra = ENTRIES[entry]
        found = function(acqf, cube(2).float(), 1, 4, raw_samples=32, options=options, **extra)
    assert found[0].dtype == torch.float32
    assert acqf.model.train_targets.dtype == F64
    close(acqf(found[0]).detach(), found[1].reshape(1), atol=1e-2)


def test_a_minimizer_of_the_users_own():
    def by_tnc(fun, x0, jac, bounds, **ignored):
        return scipy.optimize.minimize(fun, x0, jac=jac, bounds=bounds, method="TNC")

    X, _ = optimize(nearest_to(0.3, 0.8), cube(2), options={"method": by_tnc})
    close(X, [[0.3, 0.8]])
