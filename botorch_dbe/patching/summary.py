"""The totals of a run's fits and searches, and the sentences that tell them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import add, sub
from typing import Any, NamedTuple, Self

MAX_REASONS = 100  # A reason may name a size or a value, so there is no end of them.

_NOUNS = {
    "fit": ("fit", "fits"),
    "search": ("search", "searches"),
    "call": ("call", "calls"),
    "worker": ("worker process", "worker processes"),
}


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
