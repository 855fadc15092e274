"""`require_memory` refuses what can never fit, and nothing else."""

import sys

import pytest

from botorch_dbe.argument_checks import require_memory


@pytest.mark.parametrize("size", [0, 1000, 2**28])
def test_memory_that_the_machine_has_is_granted(size):
    require_memory("q", size)


@pytest.mark.parametrize("size", [10**16, 10**400], ids=["petabytes", "beyond floats"])
def test_the_error_names_the_argument_the_need_and_the_remedy(size):
    with pytest.raises(MemoryError, match=r"`q` is too large.* 10,000,.* GB.* GB\. Reduce `q`"):
        require_memory("q", size)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2 * 10**8, -1))
    with pytest.raises(MemoryError, match=r"0\.3 GB.*ulimit -v.* 0\.2 GB"):
        require_memory("raw_samples", 3 * 10**8)
