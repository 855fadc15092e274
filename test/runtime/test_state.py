"""Global state, torch's modes, processes and memory."""

import asyncio
import gc
import sys
import threading
import tracemalloc
import weakref

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qSimpleRegret
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from device_cases import CASES
from fresh import fresh_process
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
    q_log_ei,
    q_log_nei,
    sampler,
    tensor,
    thread_counts,
)
from threadpoolctl import threadpool_limits

from botorch_dbe import optimize_acqf_mixed_decoupled, record

pytestmark = pytest.mark.slow


def noisy():
    return Function(
        lambda X: -(X - torch.rand(3, dtype=F64) / 1e9).square().sum((-1, -2)) + X[:, 0, 0]
    )


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (log_ei, {}),
        (noisy, {}),
        (lambda: qLogExpectedImprovement(gp(*data()), 0.3), {}),
        (q_log_nei, {"q": 2, "sequential": True}),
        (log_ei, {"inequality_constraints": [linear([0, 1], [1.0, 1.0], 0.5)]}),
        (log_ei, {"generator": lambda n, q, seed: torch.rand(n, q, 3, dtype=F64)}),
    ],
)
def test_a_seed_gives_one_answer_and_leaves_the_global_generator(make, arguments):
    answers = []
    for global_seed in (1, 2):
        torch.manual_seed(0)
        acqf = make()
        state = torch.manual_seed(global_seed).get_state()
        answers.append(optimize(acqf, cube(3), options={"seed": 7, "maxiter": 2}, **arguments))
        assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(*answers, atol=0, rtol=0)


def with_callable():
    weights = tensor([1.0, 0.5])
    objective = GenericMCObjective(lambda Y, X=None: Y @ weights)
    return qLogExpectedImprovement(gp(*data(m=2)), 0.3, sampler(), objective)


def simple_regret():
    return qSimpleRegret(gp(*data()), sampler())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("built_inside", [False, True])
@pytest.mark.parametrize("evaluator", ["auto", "autograd"])
@pytest.mark.parametrize("make", [log_ei, q_log_nei, with_callable, simple_regret])
def test_without_grad_mode(mode, built_inside, evaluator, make):
    options = {"seed": 0, "evaluator": evaluator, "maxiter": 3}
    expected, _ = optimize(make(), cube(3), options=options)
    torch.manual_seed(0)
    acqf = None if built_inside else make()
    with mode():
        X, _ = optimize(acqf or make(), cube(3), options=options)
        assert not torch.is_grad_enabled()
    close(X, expected, atol=1e-8)


def hypervolume(X_pending):
    X, Y = data(m=2)
    return qLogNoisyExpectedHypervolumeImprovement(
        gp(X, Y), [-2.0, -2.0], X, sampler(8), X_pending=X_pending
    )


@pytest.mark.parametrize("make", [q_log_ei, q_log_nei, hypervolume])
@pytest.mark.parametrize("pending", [None, tensor([[0.2, 0.2, 0.2]])])
@pytest.mark.parametrize("error", [None, KeyboardInterrupt, ValueError])
def test_a_sequential_batch_leaves_everything_as_it_was(make, pending, error):
    acqf, probes = make(X_pending=pending), torch.rand(5, 1, 3, dtype=F64)
    before = (acqf(probes), acqf.X_pending)
    with record() as reports, threadpool_limits(2):
        threads = (thread_counts(), threading.active_count())

        def callback(x):
            if error and len(reports) == 2:
                raise error

        try:
            optimize(acqf, cube(3), 3, sequential=True, options={"callback": callback})
        except (KeyboardInterrupt, ValueError) as raised:
            assert type(raised) is error
        assert (thread_counts(), threading.active_count()) == threads
    assert len(reports) == (2 if error else 3)
    assert asyncio._get_running_loop() is None
    torch.testing.assert_close((acqf(probes), acqf.X_pending), before, atol=1e-12, rtol=0)


def test_a_greedy_mixed_batch_restores_pending_points():
    acqf = q_log_ei(X_pending=tensor([[0.2, 0.2, 0.2]]))
    optimize_acqf_mixed_decoupled(acqf, cube(3), 2, 2, [{0: 0.0}, {0: 1.0}], 8)
    close(acqf.X_pending, [[0.2, 0.2, 0.2]], atol=0)


def seeded_answer(seed):
    return optimize(log_ei(seed=seed), cube(3), options={"seed": seed})[0].tolist()


def test_nested_in_an_acquisition_function():
    def outer(X):
        inner, _ = optimize(
            nearest_to(0.3), cube(1), 1, 2, 4, inequality_constraints=[linear([0], [1.0], 0.1)]
        )
        return -(X - inner).square().sum((-1, -2))

    close(optimize(Function(outer), cube(2))[0], [[0.3, 0.3]], atol=1e-4)


def test_in_a_running_event_loop():
    async def main():
        return seeded_answer(0)

    assert asyncio.run(main()) == seeded_answer(0)


def test_in_a_worker_process():
    with fresh_process() as pool:
        close(tensor(pool.submit(seeded_answer, 0).result()), seeded_answer(0), atol=1e-8)


@pytest.mark.parametrize("make", [log_ei, q_log_nei, simple_regret])
@pytest.mark.parametrize("evaluator", ["auto", "autograd"])
def test_the_model_is_freed(make, evaluator):
    acqf = make()
    model = weakref.ref(acqf.model)
    with record() as reports:
        optimize(acqf, cube(3), options={"evaluator": evaluator, "maxiter": 2})
    del acqf
    gc.collect()
    assert reports
    assert model() is None


@pytest.mark.parametrize(
    "name",
    [
        *("LogEI", "joint qLogNEHVI", "nonlinear constraint", "alternating", "lean", "JES"),
        *("integrated variance", "qHVKG", "own", "fit", "fit, unknown parts", "fit, task column"),
        *("knowledge gradient", "qMFKG"),
    ],
)
def test_nothing_of_ours_waits_for_the_collector(name):
    """GPyTorch's modules refer to themselves. Our objects, which hold arrays, must not."""
    case = CASES[name]
    acqf = case.function(*data(n=8, m=2))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        case.call(acqf, cube(3))
        gc.collect()
        kinds = {type(one) for one in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [kind for kind in kinds if kind.__module__.startswith("botorch_dbe")]


def test_memory_is_flat_over_a_thousand_calls():
    acqf, bounds, starts = nearest_to(0.5), cube(1), tensor([[[0.1]], [[0.9]]])

    def objects_after(calls):
        for i in range(calls):
            method = "SLSQP" if i % 10 == 0 else None
            optimize(
                acqf, bounds, 1, 2, batch_initial_conditions=starts, options={"method": method}
            )
        acqf.batches.clear()
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(20)
    assert objects_after(900) - before < 100
    tracemalloc.start()
    objects_after(100)
    # The interpreter's cache of attribute look-ups holds on to names, up to a fixed number.
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 15_000
