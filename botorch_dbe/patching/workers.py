"""Carries the runner's patch into the worker processes of a program.

`multiprocessing` copies a process's `_config` into each `Process` that it makes, and a worker that
starts afresh unpickles that copy. The workers of joblib, Dask and `concurrent.futures` are such
processes. We add an entry that patches whoever unpickles it. A forked worker has the patch already.

The environment stays as it is, so other programs that are started know nothing of us.
"""

from dataclasses import dataclass
from multiprocessing import current_process
from typing import Any

from botorch_dbe.patching.import_hook import after_botorch_loads
from botorch_dbe.patching.swap import observers
from botorch_dbe.patching.switch import patch
from botorch_dbe.patching.tally import Tally


def patch_with_workers(tally: Tally) -> None:
    """Patch this process and all its future workers for good, and log their calls in `tally`."""
    config = current_process()._config  # type: ignore[attr-defined]
    config["botorch_dbe"] = _patch_this_process(tally)


@dataclass(frozen=True)
class _PatchWhenUnpickled:
    tally: Tally

    def __reduce__(self) -> tuple[Any, ...]:
        return _patch_this_process, (self.tally,)


def _patch_this_process(tally: Tally) -> _PatchWhenUnpickled:
    if tally.observe not in observers:
        observers.append(tally.observe)
        after_botorch_loads(patch)
    return _PatchWhenUnpickled(tally)  # For this process's own workers.
