"""The paper's methods differ only in what it compares, and a sweep survives its workers."""

import json
import os
import subprocess
import sys

import dask
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster, WorkerPlugin
from fresh import METHOD, warm_context
from helpers import cube, log_ei

from botorch_dbe import record
from botorch_dbe.benchmarks import bbob
from botorch_dbe.benchmarks.__main__ import main
from botorch_dbe.pipeline.search import continuous

pytestmark = pytest.mark.slow

SMALL = "bbob --functions rastrigin --dims 2 --trials 12 --methods fused --json"


def search(method):
    optimizer, options = bbob.METHODS[method][:2]
    acqf = log_ei()
    torch.manual_seed(1)
    with record(paths=True) as reports:
        x, value = optimizer(acqf, cube(3), 1, 6, 64, options, retry_on_optimization_warning=False)
    assert reports[0].evaluator == "fused"
    assert value.item() == pytest.approx(acqf(x).item())
    return value.item(), reports[0]


@pytest.mark.same_as_botorch
def test_sequential_restarts_take_the_decoupled_paths_one_point_at_a_time():
    (_, sequential), (_, decoupled) = search("fused-sequential"), search("fused")
    assert set(sequential.batch_sizes) == {1} and decoupled.batch_sizes[0] == 6
    for one, other in zip(sequential.restarts, decoupled.restarts, strict=True):
        assert one.path == pytest.approx(other.path, abs=1e-8)


@pytest.mark.same_as_botorch
def test_coupled_restarts_are_one_solver_on_the_sum_from_the_same_starts():
    (value, coupled), (best, decoupled) = search("fused-c-be"), search("fused")
    (solver,) = coupled.restarts
    assert (solver.path[0] == np.concatenate([one.path[0] for one in decoupled.restarts])).all()
    assert solver.values[0] == pytest.approx(sum(one.values[0] for one in decoupled.restarts))
    assert solver.iterations > max(one.iterations for one in decoupled.restarts)
    assert value == pytest.approx(best, abs=1e-3)


def test_a_bbob_sweep_resumes(monkeypatch, capsys, tmp_path):
    # One fit for all: two stop at lengthscales a thousandth apart, which moves the iterations.
    for name, method in bbob.METHODS.items():
        monkeypatch.setitem(bbob.METHODS, name, method._replace(fit=bbob.fit_gpytorch_mll))
    command = (
        f"bbob --functions rastrigin --dims 5 --trials 11 --seeds 1 --json --folder {tmp_path}"
    )
    command += f" --chart {tmp_path}/chart.png --methods {' '.join(bbob.METHODS)}"
    main(command.split())
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    first = {row["method"]: row["iterations"] for row in json.loads(capsys.readouterr().out)}
    for method in ("botorch", "autograd", "fused", "fused-sequential"):
        assert first[method] == pytest.approx(first["sequential"], rel=0.02)
    assert first["c-be"] > first["sequential"]
    assert first["fused-c-be"] == pytest.approx(first["c-be"], rel=0.2)

    made, call = [], bbob.Run.__call__
    monkeypatch.setattr(bbob.Run, "__call__", lambda run: made.append(run.method) or call(run))
    next(tmp_path.glob("*_fused_*")).unlink()
    main(command.split())
    assert made == ["fused"]
    assert {
        row["method"]: row["iterations"] for row in json.loads(capsys.readouterr().out)
    } == first


def swept(folder, flags):
    """The best value and the iterations of each run, by its file's name."""
    main(f"{SMALL} --folder {folder} {flags}".split())
    return kept(folder)


def kept(folder):
    runs = {path.name: json.loads(path.read_text()) for path in folder.glob("*.json")}
    return {name: (run["best value"], run["iterations"]) for name, run in runs.items()}


@pytest.mark.parametrize("method", ["fused", "fused-sequential", "fused-c-be"])
def test_a_sweep_in_lengthscales_has_the_authors_tolerance(method, tmp_path, monkeypatch):
    seen, run = set(), continuous.run

    def watched(evaluate, problems, settings, deadline):
        seen.add((round(settings.options["gtol"], 9), bool((problems[0].upper == 1).all())))
        return run(evaluate, problems, settings, deadline)

    swept(tmp_path, f"--seeds 1 --methods {method}")
    monkeypatch.setattr(continuous, "run", watched)
    both = swept(tmp_path, f"--seeds 1 --methods {method} --scaling lengthscale")
    assert seen == {(1e-2, False)}
    assert set(both) == {f"rastrigin_2_{method}_12_0{end}.json" for end in ("", "_lengthscale")}


def test_botorchs_methods_cannot_be_scaled(tmp_path):
    with pytest.raises(SystemExit, match="--scaling is for our methods"):
        swept(tmp_path, "--seeds 1 --methods c-be --scaling lengthscale")


class Faults(WorkerPlugin):
    """Logs each run as it starts. The run of a seed with a file `die-<seed>` kills its worker once,
    and one with a file `fail-<seed>` raises once."""

    def __init__(self, folder):
        self.folder = folder

    def setup(self, worker):
        loop = bbob.Run._by_botorch

        def faulty(run, *arguments):
            with open(self.folder / "log", "a") as log:
                print(run.seed, os.getpid(), file=log)
            for fault in self.folder.glob(f"*-{run.seed}"):
                fault.unlink()
                if fault.name.startswith("die"):
                    os._exit(1)
                raise RuntimeError("interrupted")
            return loop(run, *arguments)

        bbob.Run._by_botorch = faulty


def test_a_dask_sweep_outlives_a_worker_and_resumes(tmp_path):
    expected = swept(tmp_path / "alone", "--seeds 5")
    log, folder = tmp_path / "log", tmp_path / "cluster"
    size = {"n_workers": 1, "threads_per_worker": 1}
    warm_context()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": METHOD}),
        LocalCluster(**size, host="127.0.0.1", dashboard_address=None) as cluster,
    ):
        with Client(cluster) as client:
            client.register_plugin(Faults(tmp_path))
        flags = f"--backend dask --scheduler {cluster.scheduler_address}"

        (tmp_path / "die-1").touch()
        assert len(swept(folder, f"--seeds 3 {flags}")) == 3
        started = [line.split() for line in log.read_text().splitlines()]
        dead, successor = (int(pid) for seed, pid in started if seed == "1")
        assert len({dead, successor, os.getpid()}) == 3

        (tmp_path / "fail-4").touch()
        with pytest.raises(RuntimeError, match="interrupted"):
            swept(folder, f"--seeds 5 {flags}")
        missing = {name for name in expected if name not in kept(folder)}
        log.unlink()
        assert swept(folder, f"--seeds 5 {flags}") == expected
        again = {line.split()[0] for line in log.read_text().splitlines()}
        assert again == {name[-6] for name in missing} and "4" in again <= {"3", "4"}


def test_the_command_starts_a_local_cluster(tmp_path):
    command = (
        f"-m botorch_dbe.benchmarks {SMALL} --seeds 2 --backend dask --jobs 1 --folder".split()
    )
    subprocess.run([sys.executable, *command, tmp_path / "dask"], check=True, capture_output=True)
    assert kept(tmp_path / "dask") == swept(tmp_path / "alone", "--seeds 2")


def test_runs_on_threads_of_the_callers_client_keep_their_seeds(tmp_path):
    size = {"n_workers": 1, "threads_per_worker": 3}
    with Client(processes=False, **size, dashboard_address=None) as client:
        found = swept(tmp_path / "threads", "--seeds 3 --backend dask")
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] == 3
    assert found == swept(tmp_path / "alone", "--seeds 3")


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--backend loky --scheduler tcp://127.0.0.1:1", "Leave out `--backend loky`"),
        ("--scheduler nonsense://127.0.0.1", "--scheduler .* cannot be reached"),
    ],
)
def test_a_wrong_scheduler_is_named(flags, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        swept(tmp_path, f"--seeds 1 {flags}")
