"""One bad restart, point or moment never costs the answer."""

import time
import warnings

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions.errors import CandidateGenerationError
from botorch.models.transforms import Normalize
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
    overridden,
    reported,
    sampler,
    tensor,
)
from linear_operator.utils.errors import NotPSDError

from botorch_dbe import StopReason, gen_candidates_decoupled, optimize_acqf_mixed_decoupled
from botorch_dbe.adapters import guard
from botorch_dbe.errors import SearchWarning
from botorch_dbe.evaluators import chunks

SLACK = {"inequality_constraints": [linear([0, 1], [1.0, 1.0], -1.0)]}
each_solver = pytest.mark.parametrize("constraints", [{}, SLACK], ids=["L-BFGS-B", "SLSQP"])
each_evaluator = pytest.mark.parametrize("evaluator", ["fused", "lean", "autograd"])


def at_evaluator(evaluator, function):
    """`function` of `b x q x 2` points, maximized through the given evaluator."""
    if evaluator == "autograd":
        return Function(lambda X: function(X).sum(-1))
    objective = GenericMCObjective(lambda Y, X: 0 * Y[..., 0] + function(X))
    kind = qLogExpectedImprovement if evaluator == "fused" else overridden(qLogExpectedImprovement)
    return kind(gp(*data(d=2)), -5.0, sampler(4), objective)


def bowl(X):
    return -(X - 0.6).square().sum(-1)


@each_evaluator
@each_solver
def test_a_nan_gradient_stops_one_restart(evaluator, constraints):
    starts = 0.2 + 0.5 * torch.rand(8, 1, 2, dtype=F64)
    starts[3, 0, 0] = 0
    acqf = at_evaluator(evaluator, lambda X: bowl(X) + 0.1 * X[..., 0].square().sqrt())
    X, values, report = reported(
        acqf, cube(2), batch_initial_conditions=starts, return_best_only=False, **constraints
    )
    assert report.evaluator == evaluator
    assert report.restarts[3].stop_reason is StopReason.NOT_FINITE
    assert values.isfinite().all()
    close(X[3], starts[3], atol=1e-12)
    close(X[torch.arange(8) != 3], [[[0.65, 0.6]]] * 7, atol=1e-2)


@each_evaluator
@each_solver
@pytest.mark.parametrize("bad", [torch.nan, -torch.inf])
def test_a_hole_in_the_box(evaluator, constraints, bad):
    acqf = at_evaluator(evaluator, lambda X: torch.where(X[..., 0] > 0.7, bad, 4 * bowl(X)))
    for starts in (None, tensor([[[0.05, 0.3]]] * 4)):
        X, _, report = reported(
            acqf, cube(2), batch_initial_conditions=starts, return_best_only=False, **constraints
        )
        assert report.evaluator == evaluator
        close(X, [[[0.6, 0.6]]] * 4, atol=1e-2)


def test_a_function_that_gives_up_with_a_constant():
    def function(X):
        return torch.full((len(X),), -torch.inf) if X.min() > 0.7 else 4 * bowl(X)[:, 0]

    starts = tensor([[[0.1, 0.1]]])
    close(
        optimize(Function(function), cube(2), 1, 1, batch_initial_conditions=starts)[0], [[0.6] * 2]
    )


def test_fewer_finite_samples_than_restarts():
    acqf = Function(
        lambda X: torch.where((X - 0.6).abs().amax(-1) < 0.06, bowl(X), -torch.inf)[:, 0]
    )
    close(optimize(acqf, cube(2), 1, 8, return_best_only=False)[0], [[[0.6, 0.6]]] * 8)


@each_evaluator
def test_nothing_finite(evaluator):
    acqf = at_evaluator(evaluator, lambda X: torch.nan * X[..., 0])
    # A BoTorch that goes on from random starts gets the call, and stops at its first gradient.
    goes_on = guard._starts_where_nothing_is_finite()
    error, words = (RuntimeError, "NaN") if goes_on else (CandidateGenerationError, "not finite")
    with pytest.raises(error, match=words):
        optimize(acqf, cube(2))
    with pytest.raises(error, match=words), pytest.warns(SearchWarning):
        optimize(acqf, cube(2), batch_initial_conditions=torch.rand(4, 1, 2, dtype=F64))


def misleading(where):
    """The gradient points the wrong way `where` the mask holds, so a line search fails there."""
    return Function(
        lambda X: torch.where(where(X), 2 * bowl(X).detach() - bowl(X), bowl(X)).sum(-1)
    )


def test_one_abnormal_end_is_only_reported():
    starts = tensor([[[0.05, 0.05]], [[0.5, 0.5]]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        X, _, report = reported(
            misleading(lambda X: X[..., 0] < 0.1), cube(2), batch_initial_conditions=starts
        )
    assert report.restarts[0].stop_reason is StopReason.LINE_SEARCH_FAILED
    assert len(report.restarts) == 4
    close(X, [[0.6, 0.6]])


@pytest.mark.parametrize("order", [(0.5, 0.1), (0.1, 0.5)])
def test_a_retry_keeps_the_better_pass(order):
    starts = iter(torch.full((4, 1, 2), value, dtype=F64) for value in order)
    acqf = misleading(lambda X: X[..., 0] < 2)
    with pytest.warns(SearchWarning, match="No restart") as caught:
        X, _ = optimize(acqf, cube(2), ic_generator=lambda **_: next(starts))
    assert len(caught) == 2
    close(X, [[0.5, 0.5]])


@pytest.mark.parametrize("retry", [False, True])
def test_a_seeded_retry_has_new_starts(retry):
    acqf = misleading(lambda X: X[..., 0] < 2)
    with pytest.warns(SearchWarning):
        *_, report = reported(
            acqf, cube(2), options={"seed": 1}, retry_on_optimization_warning=retry
        )
    assert len({restart.x.tobytes() for restart in report.restarts}) == (8 if retry else 4)


def raising(error, when):
    def function(X):
        if when(X):
            raise error
        return bowl(X)

    return function


@each_evaluator
@pytest.mark.parametrize("error", [NotPSDError("not p.d."), torch.linalg.LinAlgError("singular")])
def test_a_numerical_error_costs_one_point(evaluator, error):
    acqf = at_evaluator(evaluator, raising(error, lambda X: (X[..., 0] < 0.1).any()))
    starts = tensor([[[0.05, 0.5]], [[0.5, 0.5]], [[0.7, 0.9]]])
    X, values, report = reported(
        acqf, cube(2), batch_initial_conditions=starts, return_best_only=False
    )
    assert report.evaluator == evaluator
    assert values[0] == -torch.inf
    close(X[1:], [[[0.6, 0.6]]] * 3, atol=1e-3)


def test_a_numerical_error_everywhere_is_raised():
    with pytest.raises(NotPSDError):
        optimize(
            at_evaluator("autograd", raising(NotPSDError("always"), lambda X: True)),
            cube(2),
            1,
            4,
            256,
        )


@each_evaluator
@pytest.mark.parametrize("kind", [KeyError, RuntimeError, TypeError, StopIteration])
def test_other_exceptions_reach_the_caller(evaluator, kind):
    error = kind("the user's own")
    with pytest.raises(kind) as caught:
        optimize(at_evaluator(evaluator, raising(error, lambda X: X.requires_grad)), cube(2))
    assert caught.value is error


@each_evaluator
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), MemoryError(), RuntimeError("CPU: can't allocate memory")]
)
def test_out_of_memory_halves_the_batch(evaluator, error):
    X, _ = optimize(at_evaluator(evaluator, raising(error, lambda X: len(X) > 3)), cube(2), 1, 8)
    close(X, [[0.6, 0.6]], atol=1e-3)
    with pytest.raises(type(error)):
        optimize(at_evaluator(evaluator, raising(error, lambda X: True)), cube(2))


@pytest.mark.parametrize("evaluator", ["fused", "autograd"])
@pytest.mark.parametrize("widths", [(1e-3, 1, 1e4), (1e7, 1e7, 1e7), (1e-9, 1e-9, 1e-9)])
def test_the_same_value_in_rescales(evaluator, widths):
    def value(widths):
        (X, Y), bounds = data(), (cube(3) - 2) * tensor(widths)
        model = gp((X - 2) * tensor(widths), Y, input_transform=Normalize(3, bounds=bounds))
        options = {"seed": 0, "evaluator": evaluator}
        return optimize(LogExpectedImprovement(model, Y.max()), bounds, options=options)[1]

    close(value(widths), value((1, 1, 1)), atol=1e-8)


class Clock:
    """Time that passes only while points are evaluated, at 2 ms a point."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        monkeypatch.setattr("botorch_dbe.engine.deadline.monotonic", lambda: self.now)
        monkeypatch.setattr(chunks, "perf_counter", lambda: self.now)

    def slow(self, X):
        self.now += 0.002 * len(X)
        return (torch.sin(9 * X) * X.roll(1, -1)).sum(-1)


@each_evaluator
@each_solver
@pytest.mark.parametrize("q", [1, 3])
def test_one_deadline_covers_the_whole_call(monkeypatch, evaluator, constraints, q):
    clock = Clock(monkeypatch)
    acqf = at_evaluator(evaluator, clock.slow)
    X, values = optimize(acqf, cube(2), q, 10, 512, sequential=True, timeout_sec=0.2, **constraints)
    # A fast evaluator's final check evaluates each restart twice more.
    assert 0.15 <= clock.now <= (0.21 if evaluator == "autograd" else 0.25)
    assert X.shape == (q, 2)
    close(values.reshape(-1)[0], acqf(X[None, :1])[0].detach(), atol=1e-9)


def test_a_deadline_in_a_mixed_space(monkeypatch):
    clock = Clock(monkeypatch)
    levels = [{0: i / 10} for i in range(11)]
    acqf = at_evaluator("autograd", clock.slow)
    X, _ = optimize_acqf_mixed_decoupled(acqf, cube(2), 2, 10, levels, 512, timeout_sec=0.2)
    assert clock.now <= 0.21
    assert X.shape == (2, 2)


@pytest.mark.parametrize("make", [log_ei, bumpy])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"batch_initial_conditions": torch.full((4, 1, 3), 0.9, dtype=F64)},
        {"nonlinear_inequality_constraints": [(lambda x: 0.01 - x.square().sum(), True)]},
    ],
)
def test_no_time_at_all_still_gives_a_feasible_answer(make, arguments):
    acqf, limit = make(), [linear([0, 1], [-1.0, -1.0], -0.5)]
    X, value = optimize(acqf, cube(3), timeout_sec=0, inequality_constraints=limit, **arguments)
    assert X[0, :2].sum() <= 0.5 + 1e-8
    close(value, acqf(X[None])[0].detach(), atol=1e-9)


def test_a_deadline_cuts_the_chains_short():
    options = {"n_burnin": 10**12, "n_thinning": 10**12}
    X, _ = optimize(bumpy(), cube(2), options=options, timeout_sec=0.01, **SLACK)
    assert X.isfinite().all()


def test_the_deadline_is_on_the_real_clock():
    def sleepy(X):
        time.sleep(0.02)
        return nearest_to(0.5, 0.5)(X) ** 3

    starts = torch.rand(2, 1, 2, dtype=F64)
    acqf = Function(sleepy)
    X, values = gen_candidates_decoupled(starts, acqf, timeout_sec=0.01, options={"gtol": 0})
    assert len(acqf.batches) == 1
    close(X, starts, atol=0)
    close(values, sleepy(starts), atol=0)
