"""Adds pending points to an acquisition function for a sequential batch, and restores it after."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.box_decomposition import compiled_box_decompositions
from botorch_dbe.adapters.module_state import ModuleState
from botorch_dbe.runtime.gpytorch_lock import lock_for, modules_of


def require_pending_support(acqf: Any) -> None:
    method = getattr(acqf, "set_X_pending", None)
    function = getattr(method, "__func__", method)
    if function in (None, compat.AnalyticAcquisitionFunction.set_X_pending):
        raise UnsupportedError(
            f"`acq_function` is a {type(acqf).__name__}, which takes no pending points, so it "
            "cannot choose q > 1 points in turn. Pass q=1, or a Monte Carlo one such as qLogEI."
        )
    own_pending(acqf)  # If this BoTorch keeps them elsewhere, that shows before any search.


def own_pending(acqf: Any) -> Tensor | None:
    """The points that the caller has made pending."""
    noisy: bool = isinstance(acqf, compat.qLogNoisyExpectedImprovement)
    if noisy and acqf.incremental:
        # It keeps them at the end of its baseline, and `set_X_pending` would drop them.
        pending = acqf.X_baseline[..., acqf._X_baseline.shape[-2] :, :]
        return pending if pending.numel() else None
    return getattr(acqf, "X_pending", None)


@contextmanager
def pending_restored(acqf: Any) -> Iterator[Callable[[Tensor], None]]:
    """Yields a function that makes the given points pending, besides the function's own."""
    own = own_pending(acqf)

    def make_pending(points: Tensor | None) -> None:
        with lock_for(acqf), ExitStack() as stack:
            for module in modules_of(acqf):
                stack.enter_context(compiled_box_decompositions(module))
            acqf.set_X_pending(points)

    def add(points: Tensor) -> None:
        make_pending(points if own is None else torch.cat([own, points.to(own)], dim=-2))

    with ExitStack() as stack:
        # Functions with a cached baseline prune or extend it, which `set_X_pending` does not undo.
        for module in modules_of(acqf):
            if isinstance(module, compat.CachedCholeskyMCSamplerMixin):
                parts = module, module.sampler, getattr(module, "base_sampler", None)
                stack.callback(ModuleState(one for one in parts if one is not None).restore)
        if not isinstance(acqf, compat.CachedCholeskyMCSamplerMixin):
            stack.callback(make_pending, own)
        yield add
