"""Carries a patch into the worker processes of a program.

`multiprocessing` copies a process's `_config` into each `Process` that it makes, and a worker that
starts afresh unpickles that copy. The workers of joblib, Dask and `concurrent.futures` are such
processes. We add an entry that patches whoever unpickles it. A forked worker has the patch already.

The environment stays as it is, so other programs that are started know nothing of us.
"""

from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing import active_children, current_process
from typing import Any

_PREFIX = "botorch_dbe."


def start_workers_with(name: str, action: Callable[[], None] | None) -> None:
    """Have each future worker, and each of theirs, call `action` as it starts. None ends that.

    `action` must be picklable, and harmless to repeat. It replaces an earlier one of this `name`.
    """
    config = vars(current_process())["_config"]
    if action is None:
        config.pop(_PREFIX + name, None)
    else:
        config[_PREFIX + name] = _CalledWhenUnpickled(action)


def count_earlier_workers() -> int:
    """The running children of this process that were started with no action of ours."""
    configs = (vars(child)["_config"] for child in active_children())
    return sum(not any(key.startswith(_PREFIX) for key in config) for config in configs)


@dataclass(frozen=True)
class _CalledWhenUnpickled:
    action: Callable[[], None]

    def __reduce__(self) -> tuple[Any, ...]:
        return _call, (self.action,)


def _call(action: Callable[[], None]) -> _CalledWhenUnpickled:
    action()
    return _CalledWhenUnpickled(action)  # For this process's own workers.
