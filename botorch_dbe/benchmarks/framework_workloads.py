"""The speed table's rows for `patch()`: one recommendation of a framework, with the fit."""

from contextlib import nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import torch

from botorch_dbe.benchmarks.workloads import Call
from botorch_dbe.patching import patch


@dataclass(frozen=True)
class FrameworkWorkload:
    """One recommendation of a framework, with or without `patch()`.

    Attributes:
        name: The start of the row's label.
        package: The name by which the framework is imported.
        case: The kind of problem; `frameworks.py` lists them.
        n: The number of observations.
    """

    name: str
    package: str
    case: str = "default"
    n: int = 40

    @property
    def label(self) -> str:
        return f"{self.name}, with patch()"

    def prepare(self, ours: bool, seed: int) -> Call:
        # Imported here, since it needs pandas, which only the frameworks bring.
        from botorch_dbe.benchmarks.frameworks import session

        ready = session(self.package, self.case, self.n, seed)

        def run() -> dict[str, Any]:
            torch.manual_seed(seed)
            with patch() if ours else nullcontext():
                return ready.recommend()

        def score(point: dict[str, Any]) -> float:
            torch.manual_seed(seed)  # Both sides are scored on the same base samples.
            return ready.value(point)

        return Call(run, score)


_ROWS = {
    "ax-patch": FrameworkWorkload("Ax", "ax"),
    "baybe": FrameworkWorkload("BayBE", "baybe"),
    "baybe-task": FrameworkWorkload("BayBE, a task parameter", "baybe", "task"),
    "bofire": FrameworkWorkload("BoFire", "bofire"),
    "bofire-categorical": FrameworkWorkload("BoFire, a categorical input", "bofire", "categorical"),
    "xopt": FrameworkWorkload("Xopt", "xopt"),
    "optuna": FrameworkWorkload("Optuna's BoTorchSampler", "optuna_integration"),
}
FRAMEWORK_WORKLOADS = {name: row for name, row in _ROWS.items() if find_spec(row.package)}
