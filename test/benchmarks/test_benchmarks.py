"""The commands work and compare like with like. No test looks at a time."""

import json
import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from helpers import data

from botorch_dbe import record
from botorch_dbe.benchmarks import fit_study, speed
from botorch_dbe.benchmarks.__main__ import main
from botorch_dbe.benchmarks.fit_workloads import FIT_WORKLOADS
from botorch_dbe.benchmarks.list_workloads import LIST_WORKLOADS
from botorch_dbe.benchmarks.quality_problems import PROBLEMS
from botorch_dbe.benchmarks.workloads import WORKLOADS


def small(name):
    return replace(WORKLOADS[name], sizes=(12, 6, 2, 8))


@pytest.mark.parametrize("name", WORKLOADS)
def test_each_workload_takes_the_evaluator_that_it_stands_for(name):
    row = small(name)
    few = {"maxiter_continuous" if name.startswith("integers") else "maxiter": 3}
    call = replace(row, arguments=row.arguments | {"options": few}).prepare(True, 0)
    with record() as reports:
        call.run()
    expected = {"opaque": "autograd", "own": "lean", "gibbon": "lean"}.get(
        name.split("-")[0], "fused"
    )
    assert {report.evaluator for report in reports} == {expected}


@pytest.mark.parametrize("name", FIT_WORKLOADS)
def test_each_fit_is_fused(name):
    call = replace(FIT_WORKLOADS[name], n=9, d=2).prepare(True, 0)
    with record() as reports:
        assert math.isfinite(call.score(call.run()))
    assert {report.evaluator for report in reports} == {"fused"}


SMALL_LISTS = {
    "list-24": {"levels": (5, 4, 3, 2, 1)},
    "list-baybe": {"levels": (5, 5, 5)},
    "list-tanimoto": {"count": 150, "bits": 128},
    "list-thompson": {"count": 400},
    "list-thompson-constrained": {"count": 400},
}


@pytest.mark.parametrize("name", [name for name in SMALL_LISTS if name in LIST_WORKLOADS])
def test_each_row_for_a_list_takes_the_fast_route(name):
    row = LIST_WORKLOADS[name]
    call = replace(row, make=partial(row.make, **SMALL_LISTS[name])).prepare(True, 0)
    with record() as reports:
        assert math.isfinite(call.score(call.run()))
    searches = [(one.evaluator, one.fallback_reason) for one in reports if one.kind == "search"]
    assert searches == [("fused", None)]


def test_the_study_of_batches(capsys):
    main(["batches", "--seeds", "1", "--json"])
    for row in json.loads(capsys.readouterr().out):
        assert row["our value"] > 0.97 * row["BoTorch value"] > 0


def test_the_study_of_likelihoods(capsys):
    main(["likelihoods", "--seeds", "1", "--json"])
    assert [row["ties"] + row["wins"] for row in json.loads(capsys.readouterr().out)] == [1, 1]


def test_a_fit_that_only_botorch_fails_is_counted_apart(monkeypatch):
    def fails_once(mll):
        monkeypatch.setattr(fit_study, "fit_gpytorch_mll", fit_gpytorch_mll)
        raise ModelFittingError("All attempts to fit the model have failed.")

    def few_points(kind, seed):
        X, Y = data(n=16, seed=seed)
        return X[:10], Y[:10], X[10:], Y[10:]

    monkeypatch.setattr(fit_study, "_data", few_points)
    monkeypatch.setattr(fit_study, "fit_gpytorch_mll", fails_once)
    first, second, both = fit_study.likelihoods(2)
    assert [row["BoTorch failed"] for row in (first, second, both)] == [1, 0, 1]
    assert both["wins"] + both["ties"] + both["losses"] == 1
    assert both["held-out gain"] == second["held-out gain"]


def test_the_quality_studies_share_their_runs_and_resume(capsys, tmp_path):
    where = f"--points 2 --seeds 2 --json --folder {tmp_path} --problems zdt1 shekel-logei".split()
    main(["runs", *where, "--chart", str(tmp_path / "chart.png")])
    rows = json.loads(capsys.readouterr().out)
    assert [row["problem"] for row in rows][::2] == ["shekel-logei", "zdt1"]
    assert all(row["wins"] + row["ties"] + row["losses"] == 2 for row in rows)
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.json")}
    main(["searches", *where])
    total = json.loads(capsys.readouterr().out)[-1]
    assert (total["searches"], total["below same"]) == (4, 0)
    assert len(written) == 8 and all(path.stat().st_mtime_ns == t for path, t in written.items())


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "logei" not in name])
def test_no_point_of_a_quality_problem_beats_its_optimum(name):
    problem = PROBLEMS[name]
    Y = problem.outcomes(torch.cat([problem.initial(seed) for seed in range(10)]))
    assert Y.isfinite().all()
    assert problem.score(Y) < (math.inf if problem.optimum is None else problem.optimum)


def test_speed_as_json_table_and_chart(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(speed.ROWS, "logei", small("logei"))
    main(["--rows", "logei", "--seeds", "2", "--json"])
    (row,) = json.loads(capsys.readouterr().out)
    assert row["our value"] == pytest.approx(row["BoTorch value"], abs=1e-6)
    assert row["range"][0] <= row["ratio"] <= row["range"][1]
    main(["speed", "--rows", "logei", "--seeds", "1", "--chart", str(tmp_path / "chart.png")])
    assert "| LogEI, 12 points in 6 dimensions |" in capsys.readouterr().out
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
