"""Runs one joint optimization: its three stages, a second try if need be, and its report."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from botorch_dbe.adapters.acquisition_info import AcquisitionInfo
from botorch_dbe.engine.deadline import NEVER, Deadline
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.engine.results import StopReason
from botorch_dbe.errors import SearchWarning, warn
from botorch_dbe.evaluators.check import Mismatch
from botorch_dbe.evaluators.choice import report_on
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish.choice import best_row
from botorch_dbe.pipeline.restarts import Candidates, Points, SearchResult
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.runtime.same_as_botorch import follows_botorch
from botorch_dbe.runtime.warning_filters import muted

_MAX_MOVES = 2
_MIN_GAIN = 1e-3  # As a share of the value.


def optimize_step(
    call: Arguments, stages: Stages, info: AcquisitionInfo, deadline: Deadline
) -> Candidates:
    """Runs the stages, and once more from new starts if too few restarts end normally."""
    step = _Step(stages, Evaluation(info, call, stages.choose), deadline)
    candidates, search = step.run_pass(call)
    has_new_starts = any(level.num_new_starts for level in call.levels)
    again = search.too_few_normal and call.retry and has_new_starts and not deadline.passed
    failures = search.failures()
    if failures:
        remedy = "Trying again from new starts." if again else "Other starts may do better."
        warn(f"No restart ended normally ({failures}). {remedy}", SearchWarning)
    if again:
        second, search = step.run_pass(replace(call, is_retry=True, adds_starts=False))
        candidates = candidates.better_of(second, partial(best_row, call, info))
        if failures and (second_failures := search.failures()):
            message = f"No restart of the second try ended normally either ({second_failures})."
            warn(f"{message} The best point of both tries stands.", SearchWarning)
    publish(step.report(call, candidates))
    return candidates


class _Step:
    """Runs the stages, and gathers the timings and search results of all passes for the report."""

    def __init__(self, stages: Stages, evaluation: Evaluation, deadline: Deadline) -> None:
        self._stages, self._evaluation, self._deadline = stages, evaluation, deadline
        self._timings: dict[str, float] = {}
        self._searches: list[SearchResult] = []
        # What a pass keeps for going on after a failed check.
        self._starts: Points
        self._reasons: list[StopReason] = []
        self._rounded: list[SearchResult] = []

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        began = perf_counter()
        try:
            yield
        finally:
            self._timings[name] = self._timings.get(name, 0.0) + perf_counter() - began

    def run_pass(self, call: Arguments) -> tuple[Candidates, SearchResult]:
        """Runs the three stages. If their values prove wrong, they go on by slower means."""
        with self._evaluation.threads():
            return self._evaluation.checked(partial(self._stages_after, call)), self._searches[-1]

    def _stages_after(self, call: Arguments, mismatch: Mismatch | None) -> Candidates:
        stages, evaluation, deadline = self._stages, self._evaluation, self._deadline
        if mismatch is None or not mismatch.nearly_right or follows_botorch():
            starts = self._new_starts(call)
        else:
            starts = self._revalued(self._starts)
            self._rounded = [replace(one, ends=self._revalued(one.ends)) for one in self._rounded]
        with self._timed("search"):
            found = stages.search(call, evaluation, starts, deadline).or_normal(self._reasons)
            if call.adds_starts and evaluation.saves_time:
                found = self._searched_again(call, found)
                self._rounded = stages.rounded(call, evaluation, found.ends, deadline)
        # If a check fails, we go on from the ends. Given starts keep to their limit of iterations.
        if call.adds_starts:
            rows = found.ends.usual_and_best()
            self._starts, self._reasons = found.ends.take(rows), [found.reasons[i] for i in rows]
        with self._timed("check"):
            # Apart, since their values are real and those of the others only relaxed.
            parts = [found, SearchResult.concatenate(self._rounded)] if self._rounded else [found]
            each = [stages.finish(call, evaluation, one.ends, deadline) for one in parts]
            candidates = Candidates.concatenate(each)
            evaluation.check(candidates.X, candidates.values)
            evaluation.check_rows(candidates, deadline)
        self._searches.append(SearchResult.concatenate(parts))
        return candidates

    def _new_starts(self, call: Arguments) -> Points:
        stages, evaluation, deadline = self._stages, self._evaluation, self._deadline
        self._rounded, self._reasons = [], []
        with self._timed("starts"):
            starts = stages.starts(call, evaluation, deadline)
            if call.adds_starts and evaluation.saves_time and not deadline.passed:
                added = stages.added(call, evaluation, starts, deadline.share(4))
                starts = Points.concatenate([starts, added])
            self._starts = starts
            if deadline.end < np.inf:  # No time may be left for this test at the end.
                evaluation.check_rows(starts, deadline)
        return starts

    def _revalued(self, starts: Points) -> Points:
        """With the values of the evaluator that has taken over."""
        with self._timed("starts"), muted():
            values = self._evaluation.scores(starts.X, NEVER, optional=starts.added)
        return replace(starts, values=values)

    def _searched_again(self, call: Arguments, found: SearchResult) -> SearchResult:
        """With further searches from moved ends, for as long as those gain."""
        evaluation, deadline = self._evaluation, self._deadline
        for _ in range(_MAX_MOVES):
            best = np.fmax.reduce(found.ends.values)
            if deadline.passed or not np.isfinite(best):
                break
            moved = self._stages.moved(call, evaluation, found.ends, deadline.share(2))
            if not len(moved.X):
                break
            more = self._stages.search(call, evaluation, moved, deadline)
            found = SearchResult.concatenate([found, more])
            if not more.ends.values.max() - best > _MIN_GAIN * abs(best):
                break
        return found

    def report(self, call: Arguments, candidates: Candidates) -> Report:
        results = [pair for one in self._searches for pair in zip(one.results, one.ends.added)]
        best = best_row(call, self._evaluation.info, candidates.X, candidates.scores)
        unused = replace(self._evaluation.autograd, reason="the caller's hooks ran every stage")
        return report_on(
            self._evaluation.chosen or unused,
            batch_sizes=[size for found in self._searches for size in found.batch_sizes],
            timings=self._timings,
            restarts=[result for result, added in results if not added],
            added_restarts=[result for result, added in results if added],
            added_gain=candidates.added_gain,
            value=float(candidates.scores[best]),
        )
