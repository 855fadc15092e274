"""Process-wide settings that overlapping calls change together and the last one restores."""

import os
import threading
from collections.abc import Callable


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
