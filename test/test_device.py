"""Whole calls on an emulated device. The cases are in `device_cases.py`."""

import json
import os
import subprocess
import sys

import device_cases
import numpy as np
import pytest
from device_cases import CASES, MISTAKES, WITHOUT_FLOAT64
from filelock import FileLock
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot emulate a device",
)


@pytest.fixture(scope="session")
def printed(tmp_path_factory):
    """The script's output for a precision. It runs once, however many workers ask."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent

    def read(precision):
        path = folder / f"device_{precision}.json"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                command = [sys.executable, device_cases.__file__, precision]
                process = subprocess.run(command, capture_output=True, text=True, timeout=600)
                path.write_text(json.dumps([process.returncode, process.stdout, process.stderr]))
        code, output, errors = json.loads(path.read_text())
        assert code == 0, errors
        return json.loads(output)

    return read


def result(output, name, part):
    attempt = output["cases"][name][part]
    assert "error" not in attempt, attempt["traceback"]
    return attempt["result"]


def matching_the_cpu(printed, precision, name, tolerance):
    output = printed(precision)
    found, expected = result(output, name, "device"), result(output, name, "cpu")
    assert found["kinds"] == [["emulated", f"torch.{precision}"]] * 2
    for ours, theirs in zip(found["numbers"], expected["numbers"], strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, strict=True)
    return found


@pytest.mark.parametrize("name", CASES)
def test_a_call_gives_what_it_gives_on_the_cpu(printed, name):
    found = matching_the_cpu(printed, "float64", name, 1e-7)
    assert set(found["evaluators"]) == {CASES[name].evaluator}, found["reasons"]


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.per_round])
def test_transfers_per_round(printed, name):
    assert tuple(result(printed("float64"), name, "per round")) == CASES[name].per_round


@pytest.mark.parametrize("name", WITHOUT_FLOAT64)
def test_without_float64_a_call_falls_back_and_says_why(printed, name):
    found = matching_the_cpu(printed, "float32", name, 1e-2)
    assert set(found["evaluators"]) == {"autograd"}
    assert all("float64" in reason for reason in found["reasons"]), found["reasons"]


@pytest.mark.parametrize("name", MISTAKES)
def test_the_device_refuses_what_a_real_one_does(printed, name):
    error = printed("float64")["mistakes"][name]
    if "float64" in name:
        assert error is None
        assert printed("float32")["mistakes"][name].startswith("TypeError: Cannot convert")
    elif "CPU" in name:
        assert error.startswith("RuntimeError: Expected all tensors to be on the same device")
    else:
        assert error.startswith("TypeError: can't convert emulated:0")
