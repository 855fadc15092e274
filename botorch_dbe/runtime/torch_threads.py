"""One torch thread for problems so small that waking the others costs more than they save."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


@cache
def _openmp() -> ThreadpoolController:
    """The runtimes whose limit holds for the calling thread only, so that calls may overlap."""
    return ThreadpoolController().select(prefix=["libgomp", "libiomp", "libomp"])


def one_torch_thread() -> AbstractContextManager[object]:
    """Limit torch to one thread, for the calling thread only, until the block ends."""
    # Asking for the count also makes torch set up a new thread now, before its limit is saved.
    return _openmp().limit(limits=1) if torch.get_num_threads() > 1 else nullcontext()
