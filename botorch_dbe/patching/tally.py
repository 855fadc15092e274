"""Counts the redirected calls: in memory for a patch, and in files for the runner's processes."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from pathlib import Path
from threading import RLock, get_ident
from time import perf_counter

from botorch_dbe.patching.summary import Call, Totals

# The tallies for which a call is open.
_counting: ContextVar[tuple[object, ...]] = ContextVar("counting", default=())


@contextmanager
def _observed(tally: object, kind: str, log: Callable[[Call], None]) -> Iterator[None]:
    """Give `log` the call inside the `with` block, as a "fit" or a "search"."""
    from botorch_dbe.engine.report import record  # It loads NumPy, which the runner must not.

    if tally in _counting.get():  # One optimizer calls another: only the outer call counts.
        yield
        return
    token = _counting.set((*_counting.get(), tally))
    began = perf_counter()
    with record() as reports:
        try:
            yield
        finally:
            _counting.reset(token)
            slow = {(r.evaluator, r.fallback_reason) for r in reports if r.fallback_reason}
            log(Call(kind, os.getpid(), began, perf_counter(), sorted(slow)))


class RunningTally:
    """The totals of all threads of this process. A patch reads them as it begins and ends."""

    def __init__(self) -> None:
        self._totals = Totals()
        self.forget_open_calls()

    def forget_open_calls(self) -> None:
        """For a forked child, in which the other threads never end theirs."""
        self._lock = RLock()
        self._open: set[object] = set()
        self._totals.elapsed = perf_counter()

    def forget_slow_paths(self) -> None:
        """This makes room for new reasons, once no patch needs the earlier ones."""
        with self._lock:
            self._totals.slow_paths.clear()

    @contextmanager
    def observe(self, kind: str) -> Iterator[None]:
        call = object()
        try:
            with self._up_to_date():
                self._open.add(call)
            with _observed(self, kind, self._count):
                yield
        finally:
            with self._up_to_date():
                self._open.discard(call)

    def read(self) -> Totals:
        """A copy of the totals. Only the difference between two of them has a meaning."""
        with self._up_to_date():
            return self._totals.since(Totals())

    def _count(self, call: Call) -> None:
        with self._lock:
            self._totals.count(call)

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        with self._lock:
            now = perf_counter()
            if self._open:
                self._totals.busy += now - self._totals.elapsed
            self._totals.elapsed = now
            yield


@dataclass(frozen=True)
class Tally:
    """A log of calls that several processes share.

    Each call is written as it ends, since a pool may kill its workers without notice. Each thread
    has its own file in `folder`, so that none needs a lock.
    """

    folder: Path

    def observe(self, kind: str) -> AbstractContextManager[None]:
        return _observed(self, kind, self._write)

    def _write(self, call: Call) -> None:
        path = self.folder / f"{call.process}-{get_ident()}.jsonl"
        # A worker may outlive the folder, or the disk may be full. Neither must cost the result.
        with suppress(OSError), path.open("a") as file:
            file.write(json.dumps(call) + "\n")

    def _read(self) -> Iterator[Call]:
        for path in sorted(self.folder.glob("*.jsonl")):
            for line in path.read_text().splitlines():
                with suppress(json.JSONDecodeError):  # Its worker was killed while it wrote.
                    yield Call(*json.loads(line))

    def lines(self, elapsed: float) -> list[str]:
        """The summary of a program that has run for `elapsed` seconds."""
        calls = sorted(self._read(), key=lambda call: call.began)
        totals, covered = Totals(elapsed), -inf
        for call in calls:
            totals.count(call)
            totals.busy += max(call.ended - max(call.began, covered), 0.0)
            covered = max(covered, call.ended)
        return totals.lines(Counter(call.process for call in calls if call.process != os.getpid()))
