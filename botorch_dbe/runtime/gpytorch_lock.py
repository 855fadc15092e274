"""One thread at a time in GPyTorch.

Its settings belong to the process, and a posterior sets and resets several. Two posteriors that
overlap compute under each other's settings, and can leave them changed for good.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import gpytorch
from torch.nn import Module

# Seconds. After them the next turn begins regardless: the user's code may be waiting for it.
_PATIENCE = 2.0


class _Ticket:
    """Two signals for the next in line. They are locks, which cost far less than events."""

    def __init__(self) -> None:
        self.begun, self.ended = threading.Lock(), threading.Lock()
        self.begun.acquire()
        self.ended.acquire()


class _Line:
    """First come, first served: a plain lock would let one call starve another of its time."""

    def __init__(self) -> None:
        self._clear()
        self._thread = threading.local()
        if hasattr(os, "register_at_fork"):  # The threads in line are gone in the child.
            os.register_at_fork(after_in_child=self._clear)

    def _clear(self) -> None:
        self._joining = threading.Lock()
        self._last: _Ticket | None = None

    @contextmanager
    def gpytorch_lock(self) -> Iterator[None]:
        if getattr(self._thread, "inside", False):
            yield
            return
        mine = _Ticket()
        try:
            try:
                with self._joining:
                    ahead, self._last = self._last, mine
                if ahead is not None:
                    ahead.begun.acquire()
                    ahead.ended.acquire(timeout=_PATIENCE)
            finally:
                mine.begun.release()
            self._thread.inside = True
            yield
        finally:
            self._thread.inside = False
            mine.ended.release()


gpytorch_lock = _Line().gpytorch_lock


def modules_of(function: Any) -> list[Module]:
    """A plain callable has none."""
    return list(function.modules()) if isinstance(function, Module) else []


def lock_for(function: Any) -> AbstractContextManager[None]:
    """A turn if `function` holds a GP. Others may well run side by side."""
    modules = modules_of(function)
    return (
        gpytorch_lock()
        if any(isinstance(one, gpytorch.Module) for one in modules)
        else nullcontext()
    )
