"""Reports of optimizations, and the context manager that collects them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

from botorch_dbe.engine.results import RestartResult
from botorch_dbe.runtime.shared_change import set_to

_COLUMNS = ("restart", "value", "iterations", "evaluations", "stop reason")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report:
    """What happened in one optimization or fit, as collected by `record`.

    It prints as a table, in a terminal and in a notebook.

    Attributes:
        kind: "search" or "fit".
        evaluator: "fused", "lean" or "autograd"; "function" for `minimize_batched`.
        fallback_reason: Why no faster evaluator was used, or None.
        compiled: Whether a fast evaluator had the compiled loops; if not, it ran as array code.
        device: The type of the device on which the evaluator ran, such as "cpu" or "cuda".
        value: The function's own value at the step's best candidate, after any post-processing.
            None for a fit, a list or Thompson sampling.
        batch_sizes: The number of active restarts in each round.
        timings: Seconds per stage: "starts", "search" and "check", where they took place; or "fit".
        restarts: One `RestartResult` per restart.
        added_restarts: One for each restart from a start that we added to BoTorch's.
        added_gain: By how much the best of those beat all of `restarts`; None if it did not.
        rescue_gain: For a fit whose result came from a further start, the nats of log likelihood
            that this gained; else None.
        divergences: For a NUTS fit, how many trajectories diverged after the warm-up; else None.
        effective_sample_size: For a NUTS fit, how many independent draws the samples are worth
            before thinning, for the hyperparameter that mixes worst; else None.

    Example:
        >>> import numpy as np
        >>> from botorch_dbe import minimize_batched, record
        >>> def fun(x):  # k x n points -> k values, k x n gradients
        ...     return (x**2).sum(axis=1), 2 * x
        >>> with record() as reports:
        ...     results = minimize_batched(fun, np.eye(3))
        >>> report = reports[0]
        >>> report.evaluator, len(report.restarts), report.batch_sizes[0]
        ('function', 3, 3)
    """

    kind: str = "search"
    evaluator: str
    fallback_reason: str | None = None
    compiled: bool = False
    batch_sizes: list[int] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    restarts: list[RestartResult] = field(default_factory=list)
    # A report that was pickled without a field reads the default from the class.
    added_restarts: Sequence[RestartResult] = ()
    added_gain: float | None = None
    rescue_gain: float | None = None
    divergences: int | None = None
    effective_sample_size: float | None = None
    device: str = "cpu"
    value: float | None = None

    def _summary(self) -> list[str]:
        why = f" ({self.fallback_reason})" if self.fallback_reason else ""
        label = "fit" if self.kind == "fit" else "evaluator"
        lines = [f"{label}: {self.evaluator}{why}"]
        if self.value is not None:
            lines.append(f"value of the candidate: {self.value:.6g}")
        if self.batch_sizes:
            lines.append(f"rounds: {len(self.batch_sizes)}, evaluations: {sum(self.batch_sizes)}")
        if self.added_restarts:
            outcome = "none won" if self.added_gain is None else f"one won by {self.added_gain:.3g}"
            lines.append(f"added restarts: {len(self.added_restarts)}, {outcome}")
        if self.rescue_gain is not None:
            lines.append(f"rescued from another start, which gained {self.rescue_gain:.3g} nats")
        if self.effective_sample_size is not None:
            size = f"effective sample size: {self.effective_sample_size:.0f}"
            lines.append(f"divergences: {self.divergences}, {size}")
        if self.timings:
            stages = (f"{stage} {1e3 * seconds:.1f} ms" for stage, seconds in self.timings.items())
            lines.append("time: " + ", ".join(stages))
        if self.device != "cpu":
            lines[-1] += f", on {self.device}"
        elif self.evaluator in ("fused", "lean"):
            lines[-1] += ", on compiled loops" if self.compiled else ", on array code"
        return lines

    def _rows(self) -> list[tuple[str, ...]]:
        named = [(str(i), one) for i, one in enumerate(self.restarts)]
        named += [(f"added {i}", one) for i, one in enumerate(self.added_restarts)]
        rows = [
            (name, f"{r.value:.6g}", str(r.iterations), str(r.evaluations), r.stop_reason.value)
            for name, r in named
        ]
        return [_COLUMNS, *rows] if rows else []

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(self._summary() + table)

    def _repr_html_(self) -> str:
        def line(row: tuple[str, ...]) -> str:
            tag = "th" if row is _COLUMNS else "td"
            return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in row) + "</tr>"

        summary = "<br>".join(map(escape, self._summary()))
        return f"<p>{summary}</p><table>{''.join(map(line, self._rows()))}</table>"


class _Recorder(NamedTuple):
    """One open `record` block.

    Attributes:
        reports: The list that it yielded.
        paths: Whether it asked for the restarts' points.
        ax_fits: Whether it asked for the fits of our Ax step.
    """

    reports: list[Report]
    paths: bool
    ax_fits: bool


_recorders: ContextVar[tuple[_Recorder, ...]] = ContextVar("recorders", default=())


@contextmanager
def record(*, paths: bool = False, ax_fits: bool = False) -> Iterator[list[Report]]:
    """Collect a `Report` for each optimization and fit that this thread or task runs in the block.

    Args:
        paths: Also keep every point that each restart evaluates.
        ax_fits: Also report the fits that our Ax step makes by itself.

    Yields:
        The list that the reports are appended to, as each call ends.

    Example:
        >>> import numpy as np
        >>> from botorch_dbe import minimize_batched, record
        >>> def fun(x):  # k x n points -> k values, k x n gradients
        ...     return (x**2).sum(axis=1), 2 * x
        >>> with record(paths=True) as reports:
        ...     results = minimize_batched(fun, np.array([[3.0, 2.0]]))
        >>> reports[0].restarts[0].path[0].tolist()  # The path begins at the start.
        [3.0, 2.0]
    """
    reports: list[Report] = []
    with set_to(_recorders, (*_recorders.get(), _Recorder(reports, paths, ax_fits))):
        yield reports


def is_recording() -> bool:
    return bool(_recorders.get())


def wants_paths() -> bool:
    return any(recorder.paths for recorder in _recorders.get())


def publish(report: Report) -> None:
    """Append `report` to the list of every open `record` block."""
    for recorder in _recorders.get():
        recorder.reports.append(report)


@contextmanager
def reporting_only_to(wants: Callable[[_Recorder], bool]) -> Iterator[None]:
    """Hide the block's reports from each open `record` whose settings `wants` rejects."""
    with set_to(_recorders, tuple(filter(wants, _recorders.get()))):
        yield
