"""The limit of one BLAS thread, under which the solvers run."""

from functools import cache

import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded before the controller looks for it.
from threadpoolctl import ThreadpoolController

from botorch_dbe.runtime.shared_change import SharedChange


@cache
def _blas() -> ThreadpoolController:
    """Kept, because a new controller scans every loaded library, which takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


# The solvers' BLAS calls are too small to gain from threads, and idle ones spin against torch's.
single_blas_thread = SharedChange(lambda: _blas().limit(limits=1).restore_original_limits)
