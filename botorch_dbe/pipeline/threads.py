"""One torch thread for problems so small that waking the others costs more than they save."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.models import SingleTaskGP
from threadpoolctl import ThreadpoolController

from botorch_dbe.evaluators.heads import HEADS

_SMALL = 200  # Observations. Measured: a tenth faster at 50, and a little slower at 300.


@cache
def _openmp() -> ThreadpoolController:
    """The runtimes whose limit holds for the calling thread only, so that calls may overlap."""
    return ThreadpoolController().select(prefix=["libgomp", "libiomp", "libomp"])


def threads_for(acqf: Any) -> AbstractContextManager[object]:
    """The limit under which to optimize `acqf`."""
    if type(acqf) not in HEADS or not isinstance(acqf, AnalyticAcquisitionFunction):
        return nullcontext()
    targets: Any = acqf.model.train_targets if type(acqf.model) is SingleTaskGP else None
    if targets is None or targets.numel() >= _SMALL:
        return nullcontext()
    # The question also makes torch set up a new thread now, before we note the limit to restore.
    return _openmp().limit(limits=1) if torch.get_num_threads() > 1 else nullcontext()
