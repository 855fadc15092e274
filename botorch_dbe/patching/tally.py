"""Counts the redirected calls, and words the totals.

A patch counts in memory, and the runner's processes in files.
"""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf
from operator import add, sub
from pathlib import Path
from threading import RLock, get_ident
from time import perf_counter
from typing import Any, NamedTuple, Self

MAX_REASONS = 100  # A reason may name a size or a value, so there is no end of them.

_NOUNS = {
    "fit": ("fit", "fits"),
    "search": ("search", "searches"),
    "call": ("call", "calls"),
    "worker": ("worker process", "worker processes"),
}
# The tallies for which a call is open.
_counting: ContextVar[tuple[object, ...]] = ContextVar("counting", default=())


class Call(NamedTuple):
    kind: str  # "fit" or "search"
    process: int  # The id of the process that made it.
    began: float  # By `perf_counter`, which a machine's processes share.
    ended: float
    slow_paths: list[tuple[str, str]]  # Each is an evaluator, and the reason for it.


class Summary(str):
    """Text that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)

    @classmethod
    def of(cls, lines: list[str]) -> Self:
        return cls("\n".join(f"botorch_dbe: {line}" for line in lines))


@dataclass
class Totals:
    """Sums over calls. `busy` is the part of the `elapsed` seconds in which any was running."""

    elapsed: float = 0.0
    busy: float = 0.0
    calls: Counter[str] = field(default_factory=Counter)  # By kind, as is the next.
    nanoseconds: Counter[str] = field(default_factory=Counter)
    slow_paths: Counter[tuple[str, str]] = field(default_factory=Counter)  # By kind and sentence.

    def count(self, call: Call) -> None:
        self.calls[call.kind] += 1
        self.nanoseconds[call.kind] += round(1e9 * (call.ended - call.began))
        for evaluator, reason in call.slow_paths:
            by_botorch = (call.kind, evaluator) == ("fit", "autograd")
            path = "went to BoTorch" if by_botorch else f"used the {evaluator} evaluator"
            key = call.kind, f"{path}: {reason}"
            if key not in self.slow_paths and len(self.slow_paths) >= MAX_REASONS:
                key = call.kind, f"{path}: other reasons"
            self.slow_paths[key] += 1

    def plus(self, later: "Totals") -> "Totals":
        return self._combined(add, later)

    def since(self, earlier: "Totals") -> "Totals":
        return self._combined(sub, earlier)

    def _combined(self, operation: Callable[[Any, Any], Any], other: "Totals") -> "Totals":
        return Totals(*map(operation, vars(self).values(), vars(other).values()))

    def lines(self, in_workers: Counter[int] | None = None) -> list[str]:
        """The summary. `in_workers` has the number of calls that each worker process made."""
        if not self.calls:
            return ["this program called neither BoTorch's fit nor its optimizers"]
        fits, searches = (
            f"{_counted(self.calls[kind], kind)} in {self.nanoseconds[kind] / 1e9:.2f} s"
            for kind in ("fit", "search")
        )
        share = self.busy / self.elapsed if self.busy < self.elapsed else 1.0
        lines = [f"{fits} and {searches} took {share:.0%} of {self.elapsed:.2f} s in all"]
        if in_workers:
            calls, workers = in_workers.total(), len(in_workers)
            part = f"{_counted(calls, 'call')} in {_counted(workers, 'worker')}"
            lines.append(f"that includes {part}, whose times may overlap")
        slow = [f"{_counted(n, kind)} {path}" for (kind, path), n in self.slow_paths.most_common()]
        return lines + (slow or ["no call took a slow path"])


def _counted(count: int, kind: str) -> str:
    return f"{count} {_NOUNS[kind][count != 1]}"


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
