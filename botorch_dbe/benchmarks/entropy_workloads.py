"""The speed table's rows for entropy search: unchanged BoTorch code, without and under `patch()`.

The score is the value of the candidates under a function that both sides share.
"""

from typing import Any

import torch
from botorch import optim
from botorch.acquisition import qMaxValueEntropy, utils
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from torch import Tensor

from botorch_dbe.benchmarks import problems
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_SEARCH: dict[str, Any] = {"num_restarts": 10, "raw_samples": 512}


def _fitted(n: int, d: int, seed: int) -> Any:
    return without_caches(problems.fit(*problems.observations(n, d, seed=seed)))


def joint_entropy(seed: int, n: int = 30, d: int = 4) -> Call:
    model, bounds = _fitted(n, d, seed), unit_cube(d)

    def build() -> qJointEntropySearch:
        return qJointEntropySearch(model, *utils.get_optimal_samples(model, bounds, num_optima=32))

    def run() -> Tensor:
        return optim.optimize_acqf(build(), bounds, q=1, **_SEARCH)[0]

    def score(X: Tensor) -> float:
        torch.manual_seed(seed)
        return build()(X).item()

    return Call(run, score)


def max_value_entropy(seed: int, n: int = 30, d: int = 4) -> Call:
    model, bounds = _fitted(n, d, seed), unit_cube(d)
    candidate_set = torch.rand(1000, d, dtype=torch.float64)

    def run() -> Tensor:
        acqf = qMaxValueEntropy(model, candidate_set)
        return optim.optimize_acqf(acqf, bounds, q=2, sequential=True, **_SEARCH)[0]

    def score(X: Tensor) -> float:
        """The first point's gain, plus the second's while the first is pending."""
        torch.manual_seed(seed)
        acqf = qMaxValueEntropy(model, candidate_set)
        first = acqf(X[:1]).item()
        acqf.set_X_pending(X[:1])
        return first + acqf(X[1:]).item()

    return Call(run, score)


ENTROPY_WORKLOADS = {
    "jes": PatchedWorkload(
        "`get_optimal_samples` for 32 optima, then `qJointEntropySearch`", 5, joint_entropy
    ),
    "mes": PatchedWorkload("`qMaxValueEntropy`, 2 points in turn", 3, max_value_entropy),
}
