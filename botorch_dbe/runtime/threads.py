"""Limits on threads: one for BLAS while the solvers run, and one for torch on small problems.

On those, waking torch's other threads costs more than they save.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded before the controller looks for it.
import torch
from threadpoolctl import ThreadpoolController

from botorch_dbe.runtime.shared_change import SharedChange


@cache
def _blas() -> ThreadpoolController:
    """Kept, because a new controller scans every loaded library, which takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


def _limit() -> Callable[[], None]:
    """Sets the limit, and returns the function that lifts it. Any thread may call that."""
    counts = [(library, library.get_num_threads()) for library in _blas().lib_controllers]
    for library, _ in counts:
        library.set_num_threads(1)
    _give_up_control()

    def lift() -> None:
        for library, count in counts:
            if library.get_num_threads() == 1:  # Otherwise another thread has set it since.
                library.set_num_threads(count)
        _give_up_control()

    return lift


def _give_up_control() -> None:
    """Since threadpoolctl 3.8, a thread that has set a limit silences all others until it ends a
    `with` block. This block changes nothing else."""
    with _blas().select(user_api=[]).limit():
        pass


# The solvers' BLAS calls are too small to gain from threads, and idle ones spin against torch's.
single_blas_thread = SharedChange(_limit)


@cache
def _openmp() -> ThreadpoolController:
    """The runtimes whose limit holds for the calling thread only, so that calls may overlap."""
    return ThreadpoolController().select(prefix=["libgomp", "libiomp", "libomp"])


def one_torch_thread() -> AbstractContextManager[object]:
    """Limit torch to one thread, for the calling thread only, until the block ends."""
    # Asking for the count also makes torch set up a new thread now, before its limit is saved.
    return _openmp().limit(limits=1) if torch.get_num_threads() > 1 else nullcontext()
