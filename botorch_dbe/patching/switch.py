"""`patch()` and its handle. BoTorch's functions are redirected as long as any patch is on."""

import os
import warnings
from contextlib import ExitStack
from threading import RLock
from typing import Self

from botorch_dbe.patching.import_hook import after_botorch_loads
from botorch_dbe.patching.swap import observers
from botorch_dbe.patching.tally import RunningTally, Summary, Totals
from botorch_dbe.patching.workers import count_earlier_workers, start_workers_with

_lock = RLock()
_active: set["Patch"] = set()
_applied = ExitStack()
_tally = RunningTally()
observers.append(_tally.observe)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_tally.forget_open_calls)


class Patch:
    """What `patch()` returns. It ends with its `with` block, or with `undo()`."""

    def __init__(self, workers: bool = False) -> None:
        self._workers = workers
        self._totals = Totals()  # Up to the last time that it ended.
        self._start = Totals()  # The process's, when it last began.

    def __enter__(self) -> Self:
        # This loads torch. Under the runner that starts another patch, so it comes before the lock.
        from botorch_dbe.patching.table import SWAPS

        with _lock:
            if not _active:
                with ExitStack() as stack:  # All of them, or none if one fails.
                    for swap in SWAPS:
                        stack.enter_context(swap.applied())
                    _applied.push(stack.pop_all())
                _tally.forget_slow_paths()
            if self not in _active:
                self._start = _tally.read()
            _active.add(self)
            self._update_workers()
        return self

    def __exit__(self, *error: object) -> None:
        self.undo()

    def undo(self) -> None:
        """End this patch. BoTorch is itself again once all have ended. A repeat does nothing."""
        with _lock:
            self._totals = self._so_far()
            _active.discard(self)
            if not _active:
                _applied.close()
            self._update_workers()

    def summary(self) -> str:
        """The fits and searches under this patch, their share of its time, and their slow paths.

        It covers all threads of this process, also after the patch has ended.
        """
        with _lock:
            return Summary.of(self._so_far().lines())

    def _so_far(self) -> Totals:
        if self not in _active:
            return self._totals
        return self._totals.plus(_tally.read().since(self._start))

    def _update_workers(self) -> None:
        if self._workers:
            wanted = any(one._workers for one in _active)
            start_workers_with("patch", patch_for_good if wanted else None)

    def __repr__(self) -> str:
        return f"<botorch_dbe patch, {'on' if self in _active else 'undone'}>"


# The patch that `%load_ext botorch_dbe` turns on.
notebook_patch = Patch()
# That of a worker, or of a program under the runner. Nothing ends it.
_lasting_patch = Patch()


def patch_for_good() -> None:
    """Patch this process as soon as it has loaded BoTorch."""
    after_botorch_loads(_lasting_patch.__enter__)


def patch(*, workers: bool = False) -> Patch:
    """Switch BoTorch's optimizers and fits to ours, in every thread of this process.

    It takes effect at once, before or after a framework is imported. Optimizers that we do not
    replace run on `accelerate`. Patches nest, and may end in any order.

    Args:
        workers: Also patch the worker processes that start while this patch is on, such as those of
            joblib, `multiprocessing` and `concurrent.futures`. They stay patched until they exit.
            Workers that are running already are not reached, and cause a warning.

    Returns:
        A handle. The patch lasts until the handle's `with` block ends or its `undo()` is called.
        Its `summary()` tells what share of that time the fits and searches took.

    Example:
        >>> import torch
        >>> from botorch.fit import fit_gpytorch_mll
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> from botorch_dbe import patch, record
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(dim=-1, keepdim=True))
        >>> with patch(), record() as reports:
        ...     mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> reports[0].evaluator
        'fused'
    """
    if not isinstance(workers, bool):
        raise ValueError(f"`workers` is {workers!r}. Pass True or False.")
    if workers and (count := count_earlier_workers()):
        warnings.warn(
            f"`patch(workers=True)` does not reach the child processes that are running already "
            f"({count}). Shut their pool down first. For joblib's, call "
            "`joblib.externals.loky.get_reusable_executor().shutdown()`.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Patch(workers).__enter__()
