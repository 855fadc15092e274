"""`patch(workers=True)`, with real pools and BayBE's real simulations."""

import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from joblib.externals.loky import get_reusable_executor

import botorch_dbe
from botorch_dbe import patch

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:`patch.workers=True"),
]  # For other tests' children.
LOADED = "sorted({'botorch_dbe', 'torch'} & set(__import__('sys').modules))"


def new_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def loaded_in_a_new_worker():
    with new_pool() as pool:
        return pool.submit(eval, LOADED).result()


def test_only_workers_that_start_while_it_is_on_get_it_and_they_load_no_torch():
    with patch():
        assert loaded_in_a_new_worker() == []
        first, second = patch(workers=True), patch(workers=True)
        first.undo()
        assert loaded_in_a_new_worker() == ["botorch_dbe"]
        second.undo()
        assert loaded_in_a_new_worker() == []


def test_a_worker_that_is_running_already_causes_a_warning():
    def unreached():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            patch(workers=True).undo()
        return sum(int(re.search(r"already \((\d+)\)", str(one.message))[1]) for one in caught)

    before = unreached()
    with new_pool() as plain, new_pool() as patched:
        plain.submit(int).result()
        with patch(workers=True):
            patched.submit(int).result()
        assert unreached() == before + 1


def test_bad_input():
    with pytest.raises(ValueError, match="`workers`"):
        patch(workers=4)


def test_the_documented_line_for_baybes_simulations(monkeypatch):
    pytest.importorskip("xyzpy")
    simulation = pytest.importorskip("baybe.simulation")
    from botorch_dbe.benchmarks.list_workloads import campaign

    def probe():
        """The process, and whether BoTorch's optimizer is ours there."""
        import os

        import torch
        from botorch.acquisition import PosteriorMean
        from botorch.models import SingleTaskGP
        from botorch.optim import optimize_acqf_discrete

        X = torch.rand(4, 1, dtype=torch.float64)
        with botorch_dbe.record() as reports:
            optimize_acqf_discrete(PosteriorMean(SingleTaskGP(X, X)), 1, X)
        return os.getpid() if reports else -os.getpid()

    names = {
        "botorch_dbe": botorch_dbe,
        "simulate_scenarios": simulation.simulate_scenarios,
        "scenarios": {"only": campaign((3, 3), 4, 0)},
        "lookup": lambda points: points.assign(y=float(probe()))[["y"]],
    }
    page = (Path(__file__).parents[2] / "docs" / "frameworks.md").read_text()
    line = re.search(r"`(with .*simulate_scenarios.*)`", page)[1]
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    get_reusable_executor().shutdown()
    try:
        exec(line.replace("...", "batch_size=2, n_doe_iterations=1"), names)
        (worker,) = set(names["results"]["y_Measurements"][0])
        assert worker > 0 and worker != abs(probe()) and probe() < 0
        assert get_reusable_executor().submit(probe).result() == worker  # It outlives the patch.
    finally:
        get_reusable_executor().shutdown()
