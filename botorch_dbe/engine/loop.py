"""The event loop of the restarts' tasks.

The driver steps it by hand, so it also works where `asyncio.run` cannot: inside a running loop.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextvars import Context
from typing import Any


class SteppedLoop(asyncio.AbstractEventLoop):
    """Runs asyncio tasks that wait for plain futures only: no selector, timer or thread.

    It counts as the running loop only during `run_ready`. In between, the caller's own loop
    (Jupyter's, say) is in place, and so are the caller's thread and signal handlers.
    """

    def __init__(self) -> None:
        self._ready: deque[tuple[Context, Callable[..., object], tuple[Any, ...]]] = deque()

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        self._ready.append((context, callback, args))

    def get_debug(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Nothing to log: the driver raises its tasks' exceptions itself."""

    def run_ready(self) -> None:
        """Run until every task has ended or waits for a future."""
        outer = asyncio._get_running_loop()
        # From Python 3.14 a thread has one current task, not one for each loop.
        outer_task = None if outer is None else asyncio.current_task(outer)
        ready = self._ready
        try:
            if outer is not None and outer_task is not None:
                asyncio._leave_task(outer, outer_task)
            asyncio._set_running_loop(self)
            while ready:
                context, callback, args = ready.popleft()
                context.run(callback, *args)
        finally:
            asyncio._set_running_loop(outer)
            if outer is not None and outer_task is not None and not asyncio.current_task(outer):
                asyncio._enter_task(outer, outer_task)
