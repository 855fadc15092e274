"""Counts, times and slow paths of the redirected calls. It keeps no report."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock
from time import perf_counter

from botorch_dbe.engine.report import Report, record

_NOUNS = {"fit": ("fit", "fits"), "search": ("search", "searches")}

_counting = ContextVar("counting", default=False)


class Tally:
    def __init__(self) -> None:
        self._lock, self._began = Lock(), perf_counter()
        self._calls: Counter[str] = Counter()
        self._seconds: dict[str, float] = defaultdict(float)
        self._slow: Counter[tuple[str, str, str]] = Counter()

    @contextmanager
    def observe(self, kind: str) -> Iterator[None]:
        if _counting.get():  # One optimizer calls another: only the outer call counts.
            yield
            return
        token, began = _counting.set(True), perf_counter()
        with record() as reports:
            try:
                yield
            finally:
                _counting.reset(token)
                self._add(kind, perf_counter() - began, reports)

    def _add(self, kind: str, seconds: float, reports: list[Report]) -> None:
        slow = {(kind, r.evaluator, r.fallback_reason) for r in reports if r.fallback_reason}
        with self._lock:
            self._calls[kind] += 1
            self._seconds[kind] += seconds
            self._slow.update(slow)

    def lines(self) -> list[str]:
        with self._lock:
            if not self._calls:
                return ["this process called neither BoTorch's fit nor its optimizers"]
            parts = [
                f"{_counted(self._calls[kind], kind)} in {self._seconds[kind]:.2f} s"
                for kind in _NOUNS
            ]
            slow = [
                f"{_counted(count, kind)} {_path(kind, evaluator)}: {reason}"
                for (kind, evaluator, reason), count in self._slow.most_common()
            ]
        total = f"{' and '.join(parts)}, of {perf_counter() - self._began:.2f} s in all"
        return [total, *(slow or ["no call took a slow path"])]


def _counted(count: int, kind: str) -> str:
    return f"{count} {_NOUNS.get(kind, ('call', 'calls'))[count != 1]}"


def _path(kind: str, evaluator: str) -> str:
    by_botorch = (kind, evaluator) == ("fit", "autograd")
    return "went to BoTorch" if by_botorch else f"used the {evaluator} evaluator"
