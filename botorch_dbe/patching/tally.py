"""The runner's summary: counts, times and slow paths of the redirected calls."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from threading import get_ident
from time import perf_counter
from typing import NamedTuple

_NOUNS = {
    "fit": ("fit", "fits"),
    "search": ("search", "searches"),
    "call": ("call", "calls"),
    "worker": ("worker process", "worker processes"),
}

_counting = ContextVar("counting", default=False)


class _Call(NamedTuple):
    kind: str  # "fit" or "search"
    process: int  # The id of the process that made it.
    seconds: float
    slow_paths: list[tuple[str, str]]  # Each is an evaluator, and the reason for it.


@dataclass(frozen=True)
class Tally:
    """A log of calls that several processes share.

    Each call is written as it ends, since a pool may kill its workers without notice. Each thread
    has its own file in `folder`, so that none needs a lock.
    """

    folder: Path

    @contextmanager
    def observe(self, kind: str) -> Iterator[None]:
        """Log the call inside the `with` block, as a "fit" or a "search"."""
        from botorch_dbe.engine.report import record  # It loads NumPy, which the runner must not.

        if _counting.get():  # One optimizer calls another: only the outer call counts.
            yield
            return
        token = _counting.set(True)
        began = perf_counter()
        with record() as reports:
            try:
                yield
            finally:
                _counting.reset(token)
                slow = {(r.evaluator, r.fallback_reason) for r in reports if r.fallback_reason}
                self._write(_Call(kind, os.getpid(), perf_counter() - began, sorted(slow)))

    def _write(self, call: _Call) -> None:
        path = self.folder / f"{call.process}-{get_ident()}.jsonl"
        # A worker may outlive the folder, or the disk may be full. Neither must cost the result.
        with suppress(OSError), path.open("a") as file:
            file.write(json.dumps(call) + "\n")

    def _read(self) -> Iterator[_Call]:
        for path in sorted(self.folder.glob("*.jsonl")):
            for line in path.read_text().splitlines():
                with suppress(json.JSONDecodeError):  # Its worker was killed while it wrote.
                    yield _Call(*json.loads(line))

    def lines(self, elapsed: float) -> list[str]:
        """The summary of a program that has run for `elapsed` seconds."""
        calls = list(self._read())
        if not calls:
            return ["this program called neither BoTorch's fit nor its optimizers"]
        totals = f"{_total(calls, 'fit')} and {_total(calls, 'search')}, of {elapsed:.2f} s in all"
        return [totals, *_worker_lines(calls), *_slow_path_lines(calls)]


def _total(calls: list[_Call], kind: str) -> str:
    seconds = [call.seconds for call in calls if call.kind == kind]
    return f"{_counted(len(seconds), kind)} in {sum(seconds):.2f} s"


def _worker_lines(calls: list[_Call]) -> list[str]:
    workers = Counter(call.process for call in calls if call.process != os.getpid())
    if not workers:
        return []
    share = f"{_counted(workers.total(), 'call')} in {_counted(len(workers), 'worker')}"
    return [f"that includes {share}, whose times may overlap"]


def _slow_path_lines(calls: list[_Call]) -> list[str]:
    counts = Counter((call.kind, *path) for call in calls for path in call.slow_paths)
    lines = [
        f"{_counted(count, kind)} {_path(kind, evaluator)}: {reason}"
        for (kind, evaluator, reason), count in counts.most_common()
    ]
    return lines or ["no call took a slow path"]


def _counted(count: int, kind: str) -> str:
    return f"{count} {_NOUNS[kind][count != 1]}"


def _path(kind: str, evaluator: str) -> str:
    by_botorch = (kind, evaluator) == ("fit", "autograd")
    return "went to BoTorch" if by_botorch else f"used the {evaluator} evaluator"
