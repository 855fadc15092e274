"""Whole calls on an emulated device. The cases are in `device_cases.py`."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from device_cases import (
    CASES,
    MISTAKES,
    MIXED_DEVICES,
    WITHOUT_FLOAT64,
    other_placement,
    run_case,
    run_command,
    run_mistake,
    run_mixed_devices,
)
from fresh import fresh_process
from helpers import cube, log_ei, optimize, q_log_ei
from torch.utils import backend_registration

from botorch_dbe.__main__ import main
from botorch_dbe.adapters.acquisition_info import read_info
from botorch_dbe.gp.backend import COMPILED, backend_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this torch cannot emulate a device",
    ),
]


@pytest.fixture(scope="session")
def ask():
    """Runs a function of `device_cases` in the process that has the device for a precision."""
    with ExitStack() as stack:

        @cache
        def process(precision):
            return stack.enter_context(fresh_process())

        @cache
        def answer(function, precision, name):
            return process(precision).submit(function, precision, name).result(timeout=600)

        yield answer


def result(ask, precision, name, part):
    attempt = ask(run_case, precision, name)[part]
    assert "error" not in attempt, attempt["traceback"]
    return attempt["result"]


def matching_the_cpu(ask, precision, name, part, tolerance):
    """An error on a device would only make a call slower, so the evaluator counts too."""
    found, expected = (result(ask, precision, name, one) for one in (part, "cpu"))
    assert found["kinds"] == [["emulated", f"torch.{precision}"]] * 2
    for ours, theirs in zip(found["numbers"], expected["numbers"], strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, strict=True)
    assert set(found["evaluators"]) == {CASES[name].evaluator}, found["reasons"]
    return set(found["placements"])


@pytest.mark.parametrize("name", CASES)
def test_a_call_gives_what_it_gives_on_the_cpu_in_both_placements(ask, name):
    case = CASES[name]
    places = ["cpu", "emulated"] if other_placement(name) == "device" else ["emulated", "cpu"]
    for part, place in zip(("auto", "other"), places):
        expected = "emulated" if case.evaluator == "autograd" or name == "Kronecker" else place
        assert matching_the_cpu(ask, "float64", name, part, 1e-7) == {expected}
    if case.per_round:
        assert tuple(result(ask, "float64", name, "per round")) == case.per_round


@pytest.mark.parametrize("name", WITHOUT_FLOAT64)
def test_without_float64_a_call_runs_on_the_host(ask, name):
    assert matching_the_cpu(ask, "float32", name, "auto", 1e-2) == {"cpu"}


@pytest.mark.parametrize("name", MIXED_DEVICES)
def test_arguments_on_several_devices_get_botorchs_answer(ask, name):
    ours, theirs = ask(run_mixed_devices, "float64", name)
    assert ours[0] == theirs[0]
    for i in (1, 2):
        np.testing.assert_allclose(ours[i], theirs[i], atol=1e-4)
    assert ours[3] == ["lean" if "moves" in name else "fused"]


@pytest.mark.parametrize(
    ("placement", "work", "on_device"),
    [("", 1e6, False), ("auto", 1e9, True), ("host", 1e9, False), ("device", 1.0, True)],
)
def test_the_placement_follows_the_work_unless_it_is_set(monkeypatch, placement, work, on_device):
    monkeypatch.setenv("BOTORCH_DBE_PLACEMENT", placement)
    assert backend_for(torch.device("meta"), work).device.type == ("meta" if on_device else "cpu")
    assert backend_for(torch.device("cpu"), work) is COMPILED


def test_thousands_of_observations_and_long_lists_stay_on_the_device():
    def place(n, points):
        info = read_info(q_log_ei(n=n), 3, torch.float64, torch.device("cpu"))
        return replace(info, device=torch.device("meta")).backend(points).device.type

    assert [place(300, 20), place(2000, 20), place(50, 10_000)] == ["cpu", "meta", "meta"]


def test_the_command_for_a_card(ask):
    status, output = ask(run_command, "float64", False)
    rows = [line.split()[-2:] for line in output.splitlines()[3:-1]]
    assert (status, rows) == (0, 5 * [["host", "yes"]] + [["device", "yes"]]), output


def test_the_command_fails_on_a_lost_fast_path(ask):
    status, output = ask(run_command, "float32", True)
    assert status == 1
    assert "LogEI, n = 8, placement host: no fast path: the fused evaluator gave" in output


@pytest.mark.parametrize("arguments", [["--device", "cuda:99"], ["--device=card"], ["--device"]])
def test_the_command_explains_a_missing_device(arguments, capsys):
    assert main(arguments) == 2
    assert "cannot use the device" in capsys.readouterr().err


def test_an_unknown_placement(monkeypatch):
    monkeypatch.setenv("BOTORCH_DBE_PLACEMENT", "gpu")
    with pytest.raises(ValueError, match="BOTORCH_DBE_PLACEMENT"):
        optimize(log_ei(), cube(3))


@pytest.mark.parametrize("name", MISTAKES)
def test_the_device_refuses_what_a_real_one_does(ask, name):
    error = ask(run_mistake, "float64", name)
    if "float64" in name:
        assert error is None
        assert ask(run_mistake, "float32", name).startswith("TypeError: Cannot convert")
    elif "CPU" in name:
        assert error.startswith("RuntimeError: Expected all tensors to be on the same device")
    else:
        assert error.startswith("TypeError: can't convert emulated:0")
