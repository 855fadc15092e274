"""Whole optimization runs with the defaults and under `same_as_botorch()`, paired by seed."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from scipy.stats import binomtest

from botorch_dbe.benchmarks.quality_problems import PROBLEMS
from botorch_dbe.benchmarks.sweep import Workers, alone, sweep
from botorch_dbe.patching import patch
from botorch_dbe.runtime.same_as_botorch import same_as_botorch

DEFAULT, SAME = "default", "same_as_botorch"
_TIE = 0.01  # As a share of the larger regret.
_NEAR = 1e-3  # A point this close to an earlier one, in every feature, is a near repeat.


@dataclass(frozen=True)
class Run:
    """One optimization loop. Calling it returns the run itself, its points and their outcomes.

    Attributes:
        problem: A key of `PROBLEMS`.
        method: `DEFAULT` or `SAME`.
        points: The number of evaluations after the initial ones.
        seed: The seed of the initial points, the noise and the searches.
    """

    problem: str
    method: str
    points: int
    seed: int

    def __call__(self) -> tuple["Run", dict[str, Any]]:
        problem = PROBLEMS[self.problem]
        # The patch is for the quick box decompositions, which building qLogNEHVI needs.
        with alone(self.seed), patch(), same_as_botorch() if self.method == SAME else nullcontext():
            X = problem.initial(self.seed)
            initial, total = len(X), len(X) + self.points
            noise = problem.noise * torch.randn(total, 1, dtype=X.dtype)
            began = perf_counter()
            while len(X) < total:
                torch.manual_seed(1000 * self.seed + len(X))
                acqf = problem.acquisition_function(X, problem.outcomes(X) + noise[: len(X)])
                X = torch.cat([X, problem.search(acqf)])[:total]
            seconds = perf_counter() - began
            Y = problem.outcomes(X)
            scores = [problem.score(Y[:n]) for n in range(initial, total + 1)]
        return self, {"X": X.tolist(), "Y": (Y + noise).tolist(), "scores": scores, "s": seconds}


def whole_runs(
    names: Sequence[str], points: int, seeds: int, folder: Path, workers: Workers
) -> Iterator[dict[str, Any]]:
    """A row for each problem, and then one for its kind. Wins are the defaults'."""
    runs = [Run(*one) for one in product(names, (DEFAULT, SAME), [points], range(seeds))]
    results = sweep(runs, folder, workers)
    for kind, group in groupby(names, lambda name: PROBLEMS[name].kind):
        rows = [_paired(name, {r: results[r] for r in runs if r.problem == name}) for name in group]
        yield from map(_with_sign_test, rows)
        total: dict[str, Any] = dict.fromkeys(rows[0]) | {"problem": f"All: {kind}"}
        for key in ("wins", "ties", "losses", "near repeats", "near repeats, same"):
            total[key] = sum(row[key] for row in rows)
        yield _with_sign_test(total)


def _paired(name: str, results: dict[Run, Any]) -> dict[str, Any]:
    """Where the optimum is not known, the best of all runs stands for it."""
    best = max(result["scores"][-1] for result in results.values())
    known = PROBLEMS[name].optimum
    optimum = best if known is None else max(best, known)
    regrets, repeats = {}, {}
    for method in (DEFAULT, SAME):
        own = [(run, result) for run, result in results.items() if run.method == method]
        regrets[method] = optimum - np.array([result["scores"] for _, result in own])
        repeats[method] = sum(_near_repeats(np.array(one["X"]), run.points) for run, one in own)
    ours, theirs = regrets[DEFAULT][:, -1], regrets[SAME][:, -1]
    wins, losses = int((ours < (1 - _TIE) * theirs).sum()), int((theirs < (1 - _TIE) * ours).sum())
    return {
        "problem": name,
        "wins": wins,
        "ties": len(ours) - wins - losses,
        "losses": losses,
        "median regret": float(np.median(ours)),
        "median regret, same": float(np.median(theirs)),
        "near repeats": repeats[DEFAULT],
        "near repeats, same": repeats[SAME],
        "regrets": {method: curves.tolist() for method, curves in regrets.items()},
    }


def _near_repeats(X: np.ndarray, last: int) -> int:
    """How many of the `last` points lie next to an earlier one."""
    near = abs(X[:, None] - X).max(-1) < _NEAR
    return int(np.tril(near, -1).any(1)[-last:].sum())


def _with_sign_test(row: dict[str, Any]) -> dict[str, Any]:
    """With the two-sided chance of so uneven a count, if neither method were better."""
    decided = row["wins"] + row["losses"]
    return row | {"p": float(binomtest(row["wins"], decided).pvalue) if decided else 1.0}
