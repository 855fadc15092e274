"""How often a search along a real run ends below the best value that far larger searches find."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from botorch_dbe.benchmarks.quality_problems import PROBLEMS, Problem
from botorch_dbe.benchmarks.sweep import Workers, alone, sweep
from botorch_dbe.benchmarks.whole_runs import DEFAULT, SAME, Run
from botorch_dbe.patching import patch
from botorch_dbe.runtime.same_as_botorch import same_as_botorch

_TIE = 1e-6


@dataclass(frozen=True)
class Searches:
    """Searches of one acquisition function. Calling it returns itself and the values reached.

    Attributes:
        problem: A key of `PROBLEMS`.
        name: Tells its results from those of runs, and from those on other data.
        seed: The seed of the run and of the searches.
        X: The run's points so far.
        Y: Their outcomes.
    """

    problem: str
    name: str
    seed: int
    X: list[list[float]] = field(compare=False)
    Y: list[list[float]] = field(compare=False)

    def __call__(self) -> tuple["Searches", dict[str, float]]:
        problem = PROBLEMS[self.problem]
        X, Y = (torch.tensor(one, dtype=torch.float64) for one in (self.X, self.Y))
        with alone(self.seed), patch():
            acqf = problem.acquisition_function(X, Y)
            acqf(X[None, : problem.batch["q"]])  # It draws its base samples, which all then share.

            def reached(seed: int, times: int = 1, **more: Any) -> float:
                torch.manual_seed(seed)
                return acqf(problem.search(acqf, times, **more)[None]).item()

            values = {DEFAULT: reached(self.seed), "larger": reached(self.seed + 1000, 3)}
            with same_as_botorch():
                values[SAME] = reached(self.seed)
                for name, more in _references(problem, X).items():
                    values[name] = reached(self.seed + 2000, **more)
        return self, values


def _references(problem: Problem, X: torch.Tensor) -> dict[str, dict[str, Any]]:
    """The arguments of large searches that owe nothing to our added starts."""
    if problem.function.discrete_inds:
        return {"BoTorch's, larger": {"times": 5}}
    found = {"around the best": {"times": 5, "options": {"sample_around_best": True}}}
    if problem.batch["q"] == 1:
        beside = (X + 0.01 * torch.randn_like(X)).clamp(0, 1)
        found["from every observation"] = {"batch_initial_conditions": beside[:, None]}
    return found


def missed_maxima(
    names: Sequence[str], points: int, seeds: int, folder: Path, workers: Workers
) -> Iterator[dict[str, Any]]:
    """One function for each problem and seed, from a run of either method, a quarter to all in."""
    runs = [Run(n, (DEFAULT, SAME)[s % 2], points, s) for n in names for s in range(seeds)]
    searches = []
    for run, result in sweep(runs, folder, workers).items():
        n = len(result["X"]) - points * (run.seed // 2 % 4) // 4
        name = f"searches_{points}"
        searches.append(Searches(run.problem, name, run.seed, result["X"][:n], result["Y"][:n]))
    results = sweep(searches, folder, workers)
    for kind, group in groupby(searches, lambda one: PROBLEMS[one.problem].kind):
        yield _counts(kind, [results[one] for one in group])
    yield _counts("All", list(results.values()))


def _counts(kind: str, results: list[dict[str, float]]) -> dict[str, Any]:
    best = np.array([max(values.values()) for values in results])
    ours, theirs = (np.array([values[method] for values in results]) for method in (DEFAULT, SAME))
    return {
        "kind": kind,
        "searches": len(results),
        **{f"over {gap} below": int((ours < best - gap).sum()) for gap in (0.1, 1)},
        **{f"over {gap} below, same": int((theirs < best - gap).sum()) for gap in (0.1, 1)},
        "below same": int((ours < theirs - _TIE).sum()),
    }
