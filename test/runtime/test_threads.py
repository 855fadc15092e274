"""Calls that overlap in several threads."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import botorch.settings
import gpytorch.settings
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement, qSimpleRegret
from botorch.generation.gen import gen_candidates_torch
from botorch.models.utils.assorted import fantasize
from botorch.sampling import IIDNormalSampler
from helpers import (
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
    sampler,
    starts,
    thread_counts,
)
from threadpoolctl import threadpool_limits

from botorch_dbe import accelerate
from botorch_dbe.runtime import gpytorch_lock


@pytest.fixture
def patient(monkeypatch):
    """So that no result depends on how busy the machine is."""
    monkeypatch.setattr(gpytorch_lock, "_PATIENCE", 60.0)


@pytest.fixture
def restless():
    """Threads switch often, so that a race shows at once."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def process_state():
    settings = [fantasize, *vars(gpytorch.settings).values(), *vars(botorch.settings).values()]
    return (
        {
            one.__name__: (getattr(one, "_state", None), getattr(one, "_global_value", None))
            for one in settings
            if isinstance(one, type)
        },
        list(warnings.filters),
        torch.get_rng_state().tolist(),
    )


def calls():
    """One of each kind, on objects that no call has seen."""
    torch.manual_seed(0)

    def call(acqf, q=1, options=(), **arguments):
        options = {"seed": 3, "maxiter": 3, **dict(options)}
        return lambda: optimize(acqf, cube(3), q, 2, 8, options=options, **arguments)

    def accelerated(acqf):
        return lambda: accelerate(acqf)(starts(5, 1, 3))

    iid = IIDNormalSampler(torch.Size([16]), seed=2)
    return [
        call(log_ei()),
        call(qKnowledgeGradient(gp(*data()), 2, sampler(2)), options={"raw_inner_samples": 32}),
        call(log_ei(), options={"evaluator": "autograd", "scaling": "lengthscale"}),
        call(q_log_nei(), 2, sequential=True),
        call(qLogExpectedImprovement(gp(*data()), 0.3)),
        call(qLogExpectedImprovement(gp(*data()), 0.3, iid)),
        call(qSimpleRegret(gp(*data()), sampler()), options={"sample_around_best": True}),
        call(q_log_ei(), inequality_constraints=[linear([0, 1], [1.0, 1.0], 0.5)]),
        call(log_ei(), gen_candidates=gen_candidates_torch),
        accelerated(q_log_nei()),
        accelerated(qSimpleRegret(gp(*data()), sampler())),
    ]


@pytest.mark.usefixtures("patient", "restless")
def test_overlapping_calls_give_their_own_answers_and_leave_the_process_as_it_was():
    alone = [call() for call in calls()]
    for _ in range(3):
        fresh = calls()
        before = process_state()
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(lambda call: call(), fresh))
        assert process_state() == before
        torch.testing.assert_close(together, alone, atol=0, rtol=0)


def meeting_in_first_evaluation(model):
    """Two calls, each of which waits inside its function until the other has come."""
    barrier = threading.Barrier(2, timeout=30)

    def call(centre):
        def function(X):
            if len(acqf.batches) == 1:
                barrier.wait()
            return nearest_to(centre)(X)

        acqf = Function(function)
        acqf.model = model
        return optimize(acqf, cube(1), options={"evaluator": "autograd"})[0]

    with ThreadPoolExecutor(2) as pool:
        return torch.cat(list(pool.map(call, [0.2, 0.7])))


@pytest.mark.usefixtures("patient")
def test_functions_without_a_gp_run_side_by_side():
    close(meeting_in_first_evaluation(None), [[0.2], [0.7]])


def test_a_function_that_waits_for_another_call_is_no_deadlock(monkeypatch):
    monkeypatch.setattr(gpytorch_lock, "_PATIENCE", 0.05)
    close(meeting_in_first_evaluation(gp(*data(d=1))), [[0.2], [0.7]])


@pytest.mark.usefixtures("patient")
def test_a_turn_nests_and_ends_with_an_exception():
    with (
        pytest.raises(KeyboardInterrupt),
        gpytorch_lock.gpytorch_lock(),
        gpytorch_lock.gpytorch_lock(),
    ):
        raise KeyboardInterrupt
    acqf = log_ei()
    with ThreadPoolExecutor(1) as pool:
        _, value = pool.submit(optimize, acqf, cube(3)).result(timeout=30)
    assert value.isfinite()


def test_thread_limits_are_restored_when_the_first_call_ends_first():
    both_inside, first_done = threading.Barrier(2, timeout=30), threading.Event()

    def call(first):
        def function(X):
            if len(acqf.batches) == 1:
                both_inside.wait()
                assert first or first_done.wait(30)
            return bumpy()(X)

        acqf = Function(function)
        optimize(acqf, cube(2), options={"seed": 0})
        first_done.set()

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = thread_counts()
        list(pool.map(call, [True, False]))
        assert thread_counts() == before


def test_thread_limits_work_in_one_thread_after_a_call_in_another():
    program = """
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from threadpoolctl import threadpool_info, threadpool_limits
from botorch_dbe.runtime.blas_threads import single_blas_thread

def counts(limit):
    with limit():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

ours, theirs = (lambda: single_blas_thread), (lambda: threadpool_limits(3, user_api="blas"))
with ThreadPoolExecutor(1) as other:
    for _ in range(2):
        assert counts(ours) == {1}
        assert other.submit(counts, theirs).result() == {3}
        assert other.submit(counts, ours).result() == {1}

    # Blocks that overlap: another thread's begins before ours and ends first, or ours ends there.
    before, block = counts(nullcontext), ExitStack()
    other.submit(lambda: block.enter_context(theirs())).result()
    with ours():
        other.submit(block.close).result()
    assert counts(nullcontext) == before
    block.enter_context(ours())
    assert other.submit(counts, ours).result() == counts(nullcontext) == {1}
    other.submit(block.close).result()
    assert counts(nullcontext) == before and counts(theirs) == {3}
"""
    two_threads = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", program], check=True, env=two_threads)


@pytest.mark.parametrize(("make", "expected"), [(log_ei, 1), (q_log_ei, 3)])
def test_only_small_analytic_problems_limit_torch_and_only_in_their_thread(make, expected):
    seen = []

    def interrupt(_):
        seen.append((torch.get_num_threads(), other.submit(torch.get_num_threads).result()))
        raise KeyError

    def call(acqf):
        with pytest.raises(KeyError):
            optimize(acqf, cube(3), options={"callback": interrupt})
        return torch.get_num_threads()

    acqf, before = make(), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(1) as new, ThreadPoolExecutor(1) as other:
            assert new.submit(call, acqf).result() == 3
    finally:
        torch.set_num_threads(before)
    assert seen[0] == (expected, 3)
