"""Whole calls on an emulated device. The cases are in `device_cases.py`."""

from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest
from device_cases import CASES, MISTAKES, WITHOUT_FLOAT64, run_case, run_mistake
from fresh import fresh_process
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot emulate a device",
)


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


def matching_the_cpu(ask, precision, name, tolerance):
    found, expected = (result(ask, precision, name, part) for part in ("device", "cpu"))
    assert found["kinds"] == [["emulated", f"torch.{precision}"]] * 2
    for ours, theirs in zip(found["numbers"], expected["numbers"], strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, strict=True)
    return found


@pytest.mark.parametrize("name", CASES)
def test_a_call_gives_what_it_gives_on_the_cpu(ask, name):
    found = matching_the_cpu(ask, "float64", name, 1e-7)
    assert set(found["evaluators"]) == {CASES[name].evaluator}, found["reasons"]
    if CASES[name].per_round:
        assert tuple(result(ask, "float64", name, "per round")) == CASES[name].per_round


@pytest.mark.parametrize("name", WITHOUT_FLOAT64)
def test_without_float64_a_call_falls_back_and_says_why(ask, name):
    found = matching_the_cpu(ask, "float32", name, 1e-2)
    assert set(found["evaluators"]) == {"autograd"}
    assert all("float64" in reason for reason in found["reasons"]), found["reasons"]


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
