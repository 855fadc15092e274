"""Clears the prediction caches of GPyTorch that would break the caller's next evaluation."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from botorch_dbe.adapters.known import AnalyticAcquisitionFunction, ExactGP
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock, modules_of


@contextmanager
def stale_caches_cleared(acqf: Any, dtype: torch.dtype) -> Iterator[None]:
    """On exit, clears the caches that were filled in another dtype than `dtype`.

    Given points of `dtype`, an analytic function converts its model, but not the caches.
    """
    modules = modules_of(acqf)
    uncached = [
        module
        for module in modules
        if isinstance(module, ExactGP)
        and module.prediction_strategy is None
        and module.train_inputs
        and module.train_inputs[0].dtype != dtype
    ]
    try:
        yield
    finally:
        if uncached and any(isinstance(one, AnalyticAcquisitionFunction) for one in modules):
            with gpytorch_lock():
                for module in uncached:
                    module.prediction_strategy = None
