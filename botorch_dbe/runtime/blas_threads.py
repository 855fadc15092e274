"""The limit of one BLAS thread, under which the solvers run."""

from collections.abc import Callable
from functools import cache

import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded before the controller looks for it.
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
