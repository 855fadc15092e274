"""Smaller questions: growth with size, lengthscale scaling, and which optima are reached."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import median
from typing import Any

import numpy as np
import torch
from botorch.optim import optimize_acqf

from botorch_dbe.benchmarks import problems
from botorch_dbe.benchmarks.lookahead_workloads import ONE_SHOT_STUDY
from botorch_dbe.benchmarks.measure import peak_megabytes, timed
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.problems import fitted
from botorch_dbe.benchmarks.workloads import LINEAR, WORKLOADS
from botorch_dbe.engine.report import record
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.runtime.same_as_botorch import same_as_botorch

_TIE = 1e-3  # In the logarithm of an improvement, or as a share: a tenth of a percent.


def tally(differences: list[float]) -> dict[str, Any]:
    gains = np.array(differences)
    return {
        "wins": int((gains > _TIE).sum()),
        "ties": int((np.abs(gains) <= _TIE).sum()),
        "losses": int((gains < -_TIE).sum()),
        "mean gain in value": float(gains.mean()),
    }


def growth(seeds: int) -> Iterator[dict[str, Any]]:
    """Our time and memory at ten times the restarts, the raw samples and the dimension."""
    for name in ("logei", "qlognei", "opaque", "qlognei-linear"):
        usual = WORKLOADS[name]
        n, d, restarts, raw = usual.sizes
        usual.prepare(True, 0).run()
        result: dict[str, Any] = {"workload": usual.label}
        for change, sizes in {
            "usual": usual.sizes,
            "restarts x 10": (n, d, 10 * restarts, raw),
            "raw x 10": (n, d, restarts, 10 * raw),
            "d x 10": (n, 10 * d, restarts, raw),
        }.items():
            row = replace(usual, sizes=sizes)
            seconds = median(timed(row.prepare(True, seed).run)[0] for seed in range(seeds))
            result[change] = {"ms": 1e3 * seconds, "MB": peak_megabytes(row.prepare(True, 0).run)}
        yield result


def scaling(seeds: int) -> Iterator[dict[str, Any]]:
    """LogEI with `scaling="lengthscale"` against "unit": the same starts, new data each seed."""
    for n, d in ((50, 6), (100, 20), (150, 40)):
        rounds: dict[str, list[int]] = {"unit": [], "lengthscale": []}
        gains = []
        for seed in range(seeds):
            acqf, values = problems.log_ei(fitted(n, d, seed=seed), seed), []
            for name in rounds:
                with record() as reports:
                    options = {"scaling": name, "seed": seed}
                    values.append(
                        optimize_acqf_decoupled(acqf, unit_cube(d), 1, 10, 512, options)[1]
                    )
                rounds[name].append(len(reports[0].batch_sizes))
            gains.append(float(values[1] - values[0]))  # type: ignore[operator]
        medians = {f"rounds, {name}": median(counts) for name, counts in rounds.items()}
        yield {"n": n, "d": d, **medians, **tally(gains)}


def optima(seeds: int) -> Iterator[dict[str, Any]]:
    """Decoupled against coupled SLSQP under a linear constraint, from the same 20 starts."""
    for name, make in (("LogEI", problems.log_ei), ("qLogNEI", problems.q_log_nei)):
        gains = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            acqf = make(fitted(50, 6, seed=seed), seed)
            call: Any = partial(
                dict, acq_function=acqf, bounds=unit_cube(6), q=1, num_restarts=20, **LINEAR
            )
            with same_as_botorch(), record(paths=True) as reports:
                ours: Any = optimize_acqf_decoupled(**call(raw_samples=1024))[1]
            starts = torch.tensor(np.array([np.asarray(r.path)[0] for r in reports[0].restarts]))
            gains.append(float(ours - optimize_acqf(**call(batch_initial_conditions=starts))[1]))
        yield {"function": name, **tally(gains)}


def integers(seeds: int) -> Iterator[dict[str, Any]]:
    """Our alternating optimizer's value against BoTorch's, with new data for each seed."""
    for name in ("integers", "integers-linear"):
        reached: dict[bool, list[float]] = {True: [], False: []}
        for seed, ours in product(range(seeds), reached):
            call = replace(WORKLOADS[name], data_seed=seed).prepare(ours, seed)
            reached[ours].append(call.score(call.run()))
        gains = np.subtract(reached[True], reached[False]).tolist()
        medians = {"our value": median(reached[True]), "BoTorch value": median(reached[False])}
        yield {"workload": WORKLOADS[name].label, **tally(gains), **medians}


def one_shot(seeds: int) -> Iterator[dict[str, Any]]:
    """The one-shot functions' values against BoTorch's, as shares of the larger of the two."""
    for row in ONE_SHOT_STUDY:
        gains = []
        for seed in range(seeds):
            calls = [row.prepare(ours, seed) for ours in (True, False)]
            ours, theirs = (call.score(call.run()) for call in calls)
            gains.append((ours - theirs) / max(abs(ours), abs(theirs), 1e-12))
        yield {"workload": row.label, **tally(gains), "median gain": median(gains)}
