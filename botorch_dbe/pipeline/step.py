"""One joint optimization: the three stages, a second pass if need be, and the report."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import SearchWarning, warn
from botorch_dbe.pipeline.acquisition import Acquisition
from botorch_dbe.pipeline.delegation import delegate
from botorch_dbe.pipeline.finish import Candidates, finish
from botorch_dbe.pipeline.job import Job
from botorch_dbe.pipeline.search import Search, search
from botorch_dbe.pipeline.starting import find_starts
from botorch_dbe.runtime.quiet import muted


def optimize_step(job: Job, acqf: Any, deadline: Deadline) -> Candidates:
    step = _Step(job, Acquisition(acqf, job.domain, job.options, job.randomness), deadline)
    candidates = step.run_pass(retry=False)
    first = step.latest
    again = first.thin and job.retry and any(one.wanted for one in job.levels)
    again = again and not deadline.passed
    if failures := first.failures():
        remedy = "Trying again from new starts." if again else "Other starts may do better."
        warn(f"No restart ended normally ({failures}). {remedy}", SearchWarning)
    if again:
        candidates = candidates.better_of(step.run_pass(retry=True))
        if failures and (failures := step.latest.failures()):
            message = f"No restart of the second try ended normally either ({failures})."
            warn(f"{message} The best point of both tries stands.", SearchWarning)
    publish(step.report())
    return candidates


class _Step:
    def __init__(self, job: Job, acquisition: Acquisition, deadline: Deadline) -> None:
        self._job, self._acquisition, self._deadline = job, acquisition, deadline
        self._timings: dict[str, float] = {}
        self._searches: list[Search] = []

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        began = perf_counter()
        yield
        self._timings[name] = self._timings.get(name, 0.0) + perf_counter() - began

    def run_pass(self, retry: bool) -> Candidates:
        job, acquisition = self._job, self._acquisition
        with acquisition.threads():
            with self._stage("starts"):  # It may take half of the time, at most.
                starts = find_starts(job, acquisition, self._deadline.share(2), retry)
            with self._stage("search"):
                local = search if job.gen_candidates is None else delegate
                found = local(job, acquisition, starts, self._deadline)
            with self._stage("check"):
                candidates = finish(job, acquisition, found.ends)
                with muted():
                    confirmed = acquisition.confirm(candidates.X, candidates.values)
        if not confirmed:
            return self.run_pass(retry)
        self._searches.append(found)
        return candidates

    @property
    def latest(self) -> Search:
        return self._searches[-1]

    def report(self) -> Report:
        chosen = self._acquisition.chosen
        return Report(
            evaluator="autograd" if chosen is None else chosen.level,
            fallback_reason="the caller's hooks ran every stage"
            if chosen is None
            else chosen.reason,
            batch_sizes=[size for found in self._searches for size in found.batch_sizes],
            timings=self._timings,
            restarts=[result for found in self._searches for result in found.results],
        )
