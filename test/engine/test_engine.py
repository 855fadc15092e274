"""The engine against SciPy. It needs no torch model, so it also runs on other SciPy versions."""

import asyncio
import gc
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import OptimizeWarning, minimize, rosen, rosen_der
from threadpoolctl import threadpool_limits

from botorch_dbe import StopReason, minimize_batched, record
from botorch_dbe.engine import driver


def rosenbrock(X):
    return [rosen(x) for x in X], [rosen_der(x) for x in X]


def starts(b=5, n=4, seed=0):
    return np.random.default_rng(seed).uniform(0, 3, (b, n))


@pytest.fixture(params=["direct", "bridge"])
def route(request, monkeypatch):
    assert driver.direct_lbfgsb_works()
    monkeypatch.setattr(driver, "direct_lbfgsb_works", lambda: request.param == "direct")


def assert_each_equals_scipy(x0, ours=None, **kwargs):
    results = minimize_batched(rosenbrock, x0, **(kwargs | (ours or {})))
    for result, start in zip(results, x0, strict=True):
        with threadpool_limits(1):  # As in the engine: BLAS rounds by its number of threads.
            alone = minimize(lambda x: (rosen(x), rosen_der(x)), start, jac=True, **kwargs)
        np.testing.assert_array_equal(result.x, alone.x)
        assert (result.value, result.iterations) == (alone.fun, alone.nit)
        assert result.evaluations == alone.nfev
        assert (result.stop_reason is StopReason.CONVERGED) == alone.success


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 6),
    box=st.sampled_from([(0, 3), (None, 3), (0, None), (None, None), (-1, 3.5)]),
    options=st.fixed_dictionaries(
        {},
        optional={
            "maxiter": st.integers(1, 40),
            "maxfun": st.integers(1, 40),
            "maxcor": st.integers(1, 15),
            "maxls": st.integers(1, 25),
            "ftol": st.sampled_from([0.0, 1e-4, 1e-12]),
            "gtol": st.sampled_from([1e-2, 1e-9]),
        },
    ),
)
def test_each_restart_equals_lbfgsb_alone(route, seed, n, box, options):
    x0, bounds = starts(3, n, seed), [box] * n
    results = minimize_batched(rosenbrock, x0, bounds=bounds, options=options)
    for result, start in zip(results, x0, strict=True):
        alone = minimize(
            rosen, start, jac=rosen_der, method="L-BFGS-B", bounds=bounds, options=options
        )
        np.testing.assert_array_equal(result.x, alone.x)
        assert (result.iterations, result.evaluations) == (alone.nit, alone.nfev)


def test_each_restart_equals_slsqp_alone():
    constraints = [
        {"type": "ineq", "fun": lambda x: 3 - x.sum(), "jac": lambda x: -np.ones(4)},
        {"type": "eq", "fun": lambda x: x[0] - x[1]},
    ]
    assert_each_equals_scipy(starts(), method="SLSQP", bounds=[(0, 3)] * 4, constraints=constraints)


@pytest.mark.parametrize("method", ["BFGS", "CG"])
def test_other_methods_equal_scipy(method):
    assert_each_equals_scipy(starts(), method=method)


@pytest.mark.parametrize("method", ["TNC", "Nelder-Mead", "Powell", "COBYLA", "trust-constr"])
def test_other_methods_converge_together(method):
    def bowl(X):
        return ((X - 1) ** 2).sum(1), 2 * (X - 1)

    with record() as reports:
        results = minimize_batched(bowl, starts(3, 2), bounds=[(0, 3)] * 2, method=method)
    np.testing.assert_allclose([result.x for result in results], 1, atol=1e-2)
    assert reports[0].batch_sizes[0] == 3


@pytest.mark.parametrize(
    ("spelling", "scipy_spelling"),
    [
        ({"factr": 1e12}, {"ftol": 1e12 * np.finfo(float).eps}),
        ({"pgtol": 1e-1}, {"gtol": 1e-1}),
        ({"tol": 1e-1}, {"gtol": 1e-1}),
        ({"max_cor": 2}, {"maxcor": 2}),
    ],
)
def test_botorch_spellings(route, spelling, scipy_spelling):
    ours = {"options": spelling}
    assert_each_equals_scipy(starts(), ours, method="L-BFGS-B", options=scipy_spelling)


def test_unknown_option_names_the_nearest():
    with pytest.warns(OptimizeWarning, match="'maxitr'.*'maxiter'"):
        minimize_batched(rosenbrock, starts(), options={"maxitr": 3})


def test_finished_restarts_leave_the_batch(route):
    with record(paths=True) as reports:
        results = minimize_batched(rosenbrock, starts())
    counts = np.array([result.evaluations for result in results])
    assert reports[0].batch_sizes == [(counts > i).sum() for i in range(counts.max())]
    assert len(set(counts)) > 1
    for result in results:
        np.testing.assert_array_equal(result.values, [rosen(x) for x in result.path])


def test_each_restart_is_an_asyncio_task():
    tasks = set()
    minimize_batched(rosenbrock, starts(), callback=lambda x: tasks.add(asyncio.current_task()))
    assert len(tasks) == 5
    assert all(task.done() for task in tasks)


def test_a_changed_private_routine_leads_to_the_bridge(monkeypatch):
    async def broken(restart, settings):
        raise TypeError("setulb takes other arguments")

    monkeypatch.setattr(driver.lbfgsb, "solve", broken)
    monkeypatch.setattr(driver, "direct_lbfgsb_works", driver.direct_lbfgsb_works.__wrapped__)
    assert not driver.direct_lbfgsb_works()
    assert_each_equals_scipy(starts(), method="L-BFGS-B")


def test_inside_a_running_loop(route):
    async def main():
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        threads = set()

        def function(X):
            threads.add(threading.current_thread())
            return rosenbrock(X)

        results = minimize_batched(function, starts())
        await asyncio.sleep(0)
        assert (asyncio.get_running_loop(), asyncio.all_tasks()) == (loop, {task})
        assert threads == {threading.current_thread()}
        return results

    for inside, outside in zip(asyncio.run(main()), minimize_batched(rosenbrock, starts())):
        np.testing.assert_array_equal(inside.x, outside.x)


def test_gradients_of_any_layout_and_dtype(route):
    def awkward(X):
        values, gradients = rosenbrock(X)
        return values, np.asfortranarray(gradients, dtype=np.longdouble)

    for one, other in zip(
        minimize_batched(awkward, starts()), minimize_batched(rosenbrock, starts())
    ):
        np.testing.assert_array_equal(one.x, other.x)


@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_step_into_a_hole_is_shortened(route, method, bad):
    def function(X):
        return np.where(X[:, 0] > 0.5, bad, 50 * (X[:, 0] - 0.45) ** 2), 100 * (X - 0.45)

    with record() as reports:
        (result,) = minimize_batched(function, [[0.1]], bounds=[(0, 1)], method=method)
    assert not np.isfinite(reports[0].restarts[0].values).all()
    assert result.x[0] == pytest.approx(0.45, abs=1e-4)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("where", ["fun", "callback"])
def test_an_exception_leaves_no_task(route, error, where):
    calls = []

    def failing(X):
        calls.append(1)
        if len(calls) == 3:
            raise error
        return rosenbrock(X) if where == "fun" else None

    with pytest.raises(error):
        minimize_batched(**{"fun": rosenbrock, "x0": starts(), where: failing})
    assert asyncio._get_running_loop() is None
    assert all(o.done() for o in gc.get_objects() if type(o) is asyncio.Task)


def test_a_callback_stops_its_own_restart_only(route):
    def callback(intermediate_result):
        if intermediate_result.x[0] < 0:
            raise StopIteration

    results = minimize_batched(rosenbrock, [[-3.0, 9.0], [2.0, 2.0]], callback=callback)
    assert [r.stop_reason for r in results] == [StopReason.CALLBACK, StopReason.CONVERGED]


def test_timeout_keeps_the_best_point(route):
    def slow(X):
        time.sleep(0.01)
        return rosenbrock(X)

    with record():
        results = minimize_batched(slow, starts(), timeout_sec=0.05)
    for result in results:
        assert result.stop_reason is StopReason.TIMEOUT
        assert result.value == rosen(result.x) == result.values.min()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("x0", {"x0": [1.0, 2.0]}),
        ("x0", {"x0": [[np.nan, 1.0]]}),
        ("bounds", {"bounds": [(1, 0)] * 4}),
        ("bounds", {"bounds": [(0, 1)]}),
        ("method", {"method": "dogleg"}),
        ("timeout_sec", {"timeout_sec": -1}),
        ("maxiter", {"options": {"maxiter": -1}}),
        ("ftol", {"options": {"ftol": 1e-3, "factr": 1}}),
        ("fun", {"fun": lambda X: X.sum(1)}),
        ("constraints", {"constraints": [{"type": "eq", "fun": lambda x: np.zeros(5)}]}),
        ("constraints", {"constraints": scipy.optimize.LinearConstraint(np.ones(4), 0, 1)}),
    ],
)
def test_bad_input_is_named(name, arguments):
    with pytest.raises(ValueError, match=name):
        minimize_batched(**{"fun": rosenbrock, "x0": starts(), **arguments})


def test_the_engine_loads_no_torch():
    code = "import sys; from botorch_dbe import minimize_batched; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
