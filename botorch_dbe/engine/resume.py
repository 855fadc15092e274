"""Lets restarts go on from where they stopped, within what is left of their limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.driver import Evaluate, run
from botorch_dbe.engine.restart import Problem
from botorch_dbe.engine.results import RestartResult, StopReason
from botorch_dbe.engine.settings import SolverSettings

# SciPy's tolerances suit a function that varies by about max(1, |f|), but not by this share of it.
_SMALL = 1e-2


def resume(
    evaluate: Evaluate,
    problems: Sequence[Problem],
    firsts: Sequence[RestartResult],
    settings: SolverSettings,
    deadline: Deadline,
    shift: float = 0.0,
    factor: float = 1.0,
) -> tuple[list[RestartResult], list[int]]:
    """Minimizes again from the ends `firsts`, with solvers that see factor · (f − shift).

    Returns:
        Each restart's two parts as one result, which ends at the better point, and the batch sizes.
    """
    left = remaining(settings, firsts)
    if left is None:
        return list(firsts), []

    def rescaled(active: Sequence[int], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(active, x)
        return factor * (values - shift), factor * gradients

    def from_end(problem: Problem, first: RestartResult) -> Problem:
        callback = problem.callback
        if callback is None:
            return replace(problem, x0=first.x)
        return replace(problem, x0=first.x, callback=lambda x, f: callback(x, shift + f / factor))

    def to_the_better_end(first: RestartResult, second: RestartResult) -> RestartResult:
        values = None if second.values is None else shift + second.values / factor
        second = replace(second, value=shift + second.value / factor, values=values)
        feasible = second.stop_reason is not StopReason.INFEASIBLE
        return merge_runs(
            first, second, second if feasible and second.value < first.value else first
        )

    seconds, sizes = run(rescaled, list(map(from_end, problems, firsts)), left, deadline)
    return list(map(to_the_better_end, firsts, seconds)), sizes


def another_run(
    evaluate: Evaluate,
    problem: Problem,
    spent: RestartResult,
    settings: SolverSettings,
    deadline: Deadline,
    most: float = np.inf,
) -> RestartResult | None:
    """A run of at `most` so many iterations, or None if `spent` and the deadline leave no room."""
    if deadline.passed or not (left := remaining(settings, [spent])):
        return None
    left = replace(left, options=left.options | {"maxiter": min(left.options["maxiter"], most)})
    (found,), _ = run(evaluate, [problem], left, deadline)
    return found


def remaining(settings: SolverSettings, spent: Sequence[RestartResult]) -> SolverSettings | None:
    """With the limits that all of the results `spent` leave, or None if they leave nothing."""
    options = dict(settings.options)
    if "maxiter" in options:
        options["maxiter"] -= max(one.iterations for one in spent)
    evaluations = settings.max_evaluations - max(one.evaluations for one in spent)
    if min(options.get("maxiter", 1), evaluations) < 1:
        return None
    return replace(settings, options=options, max_evaluations=evaluations)


def merge_runs(first: RestartResult, second: RestartResult, end: RestartResult) -> RestartResult:
    """The steps of two runs as one result, with the point of `end`, which is either of them."""

    def both(one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
        return None if one is None or other is None else np.concatenate([one, other])

    return replace(
        end,
        iterations=first.iterations + second.iterations,
        evaluations=first.evaluations + second.evaluations,
        # A line search that fails only in the second run must not cause a retry.
        stop_reason=end.stop_reason if end.stop_reason.normal else first.stop_reason,
        values=both(first.values, second.values),
        path=both(first.path, second.path),
    )


class RescalingSolver:
    """Runs the solvers so that a function in small units is solved as well as any other.

    SciPy's tolerances are absolute, and stop a restart at once on a function that varies by 1e-6.
    Such restarts go on with the function divided by its variation. So they first take SciPy's
    steps, and no tolerance is looser.

    Attributes:
        variation: The most that the function has been seen to vary, in all runs so far.
    """

    def __init__(self) -> None:
        self.variation = 0.0

    def observe(self, values: np.ndarray) -> None:
        finite = values[np.isfinite(values)]
        if len(finite):
            self.variation = max(self.variation, float(finite.max()) - float(finite.min()))

    def run(
        self,
        evaluate: Evaluate,
        problems: Sequence[Problem],
        settings: SolverSettings,
        deadline: Deadline,
    ) -> tuple[list[RestartResult], list[int]]:
        """Like the driver's `run`. A variable's range should be about 1."""
        first: list[tuple[np.ndarray, np.ndarray]] = []
        results, sizes = run(evaluate, problems, settings, deadline, first.append)
        for values, gradients in first:
            self.observe(np.append(gradients, 0.0))  # A slope is a change across the range.
            self.observe(np.append(values, [result.value for result in results]))
        rows = [i for i, one in enumerate(results) if one.stop_reason is StopReason.CONVERGED]
        least = min((results[i].value for i in rows), default=np.inf)
        if not rows or not 1e-300 < self.variation < _SMALL * max(1.0, abs(least)):
            return results, sizes

        def of_rows(active: Sequence[int], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            missing = max(len(problem.x0) for problem in problems) - x.shape[1]
            return evaluate([rows[i] for i in active], np.pad(x, ((0, 0), (0, missing))))

        stopped = [problems[i] for i in rows], [results[i] for i in rows]
        factor = max(1.0, 1.0 / self.variation)
        resumed, more = resume(of_rows, *stopped, settings, deadline, least, factor)
        for i, result in zip(rows, resumed):
            results[i] = result
        return results, sizes + more
