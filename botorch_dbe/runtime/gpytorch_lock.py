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


class _Lock:
    """A reentrant lock. A thread waits for it until one holder has kept it for `_PATIENCE`."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):  # A thread that held the lock is gone in the child.
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock, self._thread, self._turns = threading.Lock(), threading.local(), 0

    @contextmanager
    def hold(self) -> Iterator[None]:
        thread, lock, seen, held = self._thread, self._lock, None, False
        if getattr(thread, "inside", False):
            yield
            return
        try:
            while not held and seen != self._turns:
                seen, held = self._turns, lock.acquire(timeout=_PATIENCE)
            thread.inside, self._turns = True, self._turns + held
            with torch.autograd.set_multithreading_enabled(False):  # For this thread only.
                yield
        finally:
            thread.inside = False
            if held:
                lock.release()


gpytorch_lock = _Lock().hold


def modules_of(function: Any) -> list[Module]:
    """The torch modules in `function`, itself included. A plain callable has none."""
    return list(function.modules()) if isinstance(function, Module) else []


def holds_gpytorch(function: Any) -> bool:
    """Whether any of the modules in `function` is GPyTorch's."""
    return any(isinstance(module, gpytorch.Module) for module in modules_of(function))


def lock_for(function: Any) -> AbstractContextManager[None]:
    """The lock if `function` holds a GPyTorch module. Other functions may run side by side."""
    return gpytorch_lock() if holds_gpytorch(function) else nullcontext()
