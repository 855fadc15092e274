"""The speed table's row for Thompson sampling with sample paths."""

from typing import Any

import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.optim import optimize_acqf

from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.problems import fitted
from botorch_dbe.benchmarks.workloads import Call


def _thompson(seed: int) -> Call:
    """With the same seed both sides draw the same paths, so their values can be compared."""
    model = without_caches(fitted(40, 6, seed=seed).model)

    def run() -> Any:
        acqf = PathwiseThompsonSampling(model)
        candidates, _ = optimize_acqf(acqf, unit_cube(6), q=4, num_restarts=10, raw_samples=512)
        return acqf, candidates

    @torch.no_grad()
    def score(result: Any) -> float:
        acqf, candidates = result
        return float(acqf(candidates))

    return Call(run, score)


PATH_WORKLOADS = {"thompson": PatchedWorkload("PathwiseThompsonSampling, q = 4", 3, _thompson)}
