"""A lock that lets one thread at a time compute with GPyTorch.

GPyTorch's settings belong to the process, and a posterior sets and resets several. Two posteriors
that overlap compute under each other's settings, and can leave them changed for good.

On a device, autograd would hand a backward pass to a thread of its own. If a step of that pass
asked for the lock, it would wait on a holder that waits on it. So the holder runs its own passes.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import gpytorch
import torch
from torch.nn import Module

# Seconds for which a thread waits on the holder. Then it goes ahead regardless, because the user's
# code in the holder may be waiting for this very thread.
_PATIENCE = 2.0


class _Ticket:
    """A thread's place in the queue. Its signals are locks, which cost far less than events.

    Attributes:
        begun: Released when the thread stops waiting.
        ended: Released when it leaves the block.
    """

    def __init__(self) -> None:
        self.begun, self.ended = threading.Lock(), threading.Lock()
        self.begun.acquire()
        self.ended.acquire()


class _FairLock:
    """A reentrant lock, granted in order of arrival so that no call starves another of its time."""

    def __init__(self) -> None:
        self._clear()
        self._thread = threading.local()
        if hasattr(os, "register_at_fork"):  # The threads in line are gone in the child.
            os.register_at_fork(after_in_child=self._clear)

    def _clear(self) -> None:
        self._joining = threading.Lock()
        self._last: _Ticket | None = None

    @contextmanager
    def hold(self) -> Iterator[None]:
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
            with torch.autograd.set_multithreading_enabled(False):  # For this thread only.
                yield
        finally:
            self._thread.inside = False
            mine.ended.release()


gpytorch_lock = _FairLock().hold


def modules_of(function: Any) -> list[Module]:
    """The torch modules in `function`, itself included. A plain callable has none."""
    return list(function.modules()) if isinstance(function, Module) else []


def holds_gpytorch(function: Any) -> bool:
    """Whether any of the modules in `function` is GPyTorch's."""
    return any(isinstance(module, gpytorch.Module) for module in modules_of(function))


def lock_for(function: Any) -> AbstractContextManager[None]:
    """The lock if `function` holds a GPyTorch module. Other functions may run side by side."""
    return gpytorch_lock() if holds_gpytorch(function) else nullcontext()
