"""Changes that last for a `with` block: to a setting of the process, or to a context variable."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


@contextmanager
def set_to(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class SharedChange:
    """A context manager: the first to enter applies a change, the last to leave undoes it."""

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        """`apply` makes the change and returns the function that undoes it."""
        self._apply = apply
        self._holders = 0
        self._renew_lock()
        if hasattr(os, "register_at_fork"):  # A thread that held the lock is gone in the child.
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self.lock = threading.RLock()

    def __enter__(self) -> None:
        with self.lock:
            if self._holders == 0:
                self._undo = self._apply()
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self._holders -= 1
            if self._holders == 0:
                self._undo()
