"""One joint optimization: the three stages, a second pass if need be, and the report."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from time import perf_counter
from typing import Any

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import SearchWarning, warn
from botorch_dbe.gp.backend import runs_compiled
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.delegation import delegate
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.finish import Candidates, finish
from botorch_dbe.pipeline.nearby import best_row
from botorch_dbe.pipeline.search import Search, search
from botorch_dbe.pipeline.starting import find_starts
from botorch_dbe.pipeline.waves import search_in_waves
from botorch_dbe.runtime.quiet import muted


def optimize_step(call: Arguments, acqf: Any, deadline: Deadline) -> Candidates:
    step = _Step(call, Evaluation(acqf, call.domain, call.options, call.randomness), deadline)
    candidates = step.run_pass(retry=False)
    first = step.latest
    again = first.thin and call.retry and any(one.wanted for one in call.levels)
    again = again and not deadline.passed
    if failures := first.failures():
        remedy = "Trying again from new starts." if again else "Other starts may do better."
        warn(f"No restart ended normally ({failures}). {remedy}", SearchWarning)
    if again:
        candidates = candidates.better_of(step.run_pass(retry=True), partial(best_row, call, acqf))
        if failures and (failures := step.latest.failures()):
            message = f"No restart of the second try ended normally either ({failures})."
            warn(f"{message} The best point of both tries stands.", SearchWarning)
    publish(step.report())
    return candidates


class _Step:
    def __init__(self, call: Arguments, evaluation: Evaluation, deadline: Deadline) -> None:
        self._call, self._evaluation, self._deadline = call, evaluation, deadline
        self._timings: dict[str, float] = {}
        self._searches: list[Search] = []

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        began = perf_counter()
        yield
        self._timings[name] = self._timings.get(name, 0.0) + perf_counter() - began

    def run_pass(self, retry: bool) -> Candidates:
        call, evaluation = self._call, self._evaluation
        first, second = find_starts, search
        if call.stages is not None:
            first, second = call.stages.starts, call.stages.search
        elif call.gen_candidates is not None:
            second = delegate
        elif call.mixed and self._deadline.end < inf:
            second = search_in_waves
        with evaluation.threads():
            with self._stage("starts"):
                starts = first(call, evaluation, self._deadline, retry)
            with self._stage("search"):
                found = second(call, evaluation, starts, self._deadline)
            with self._stage("check"):
                candidates = finish(call, evaluation, found.ends, self._deadline)
                with muted():
                    confirmed = evaluation.confirm(candidates.X, candidates.values)
        if not confirmed:
            return self.run_pass(retry)
        self._searches.append(found)
        return candidates

    @property
    def latest(self) -> Search:
        return self._searches[-1]

    def report(self) -> Report:
        chosen = self._evaluation.chosen
        name = "autograd" if chosen is None else chosen.name
        return Report(
            evaluator=name,
            compiled=runs_compiled(name, self._call.domain.device),
            fallback_reason="the caller's hooks ran every stage"
            if chosen is None
            else chosen.reason,
            batch_sizes=[size for found in self._searches for size in found.batch_sizes],
            timings=self._timings,
            restarts=[result for found in self._searches for result in found.results],
        )
