"""The speed table's rows for optimizing an acquisition function, and what all rows share.

A row prepares one call for a seed and a side, which is BoTorch's or ours.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.optim.initializers import gen_batch_initial_conditions
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from torch import Tensor

import botorch_dbe
from botorch_dbe.benchmarks import models, problems
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.problems import Fitted
from botorch_dbe.optim.mixed import optimize_acqf_mixed_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled


@dataclass(frozen=True)
class Call:
    """`run` is what is timed. `score` turns its result into an acquisition value."""

    run: Callable[[], Any]
    score: Callable[[Any], float]


class Row(Protocol):
    """A row of the speed table."""

    @property
    def label(self) -> str: ...

    def prepare(self, ours: bool, seed: int) -> Call: ...


@dataclass(frozen=True)
class Workload:
    """One optimization of an acquisition function on a fitted model.

    Attributes:
        name: The start of the row's label.
        make: Builds the acquisition function from the fitted model and a seed.
        sizes: The numbers of observations, features, restarts and raw samples.
        arguments: Further keywords for the optimizer. They also decide which optimizer runs.
        outputs: The model's number of outputs.
        build: Builds the model from its data.
        data_seed: The seed of the observations.
    """

    name: str
    make: Callable[[Fitted, int], Any]
    sizes: tuple[int, int, int, int]
    arguments: dict[str, Any] = field(default_factory=dict)
    outputs: int = 1
    build: models.Build = models.plain
    data_seed: int = 0

    @property
    def label(self) -> str:
        n, d = self.sizes[:2]
        return self.name if (n, d) == (50, 6) else f"{self.name}, {n:,} points in {d} dimensions"

    @property
    def gp(self) -> Fitted:
        return problems.fitted(*self.sizes[:2], self.outputs, self.build, self.data_seed)

    def prepare(self, ours: bool, seed: int) -> Call:
        gp = self.gp
        _, d, restarts, raw = self.sizes
        torch.manual_seed(seed)
        acqf = self.make(gp, seed)
        gp.model.prediction_strategy = None  # As after a fit.
        arguments = {"q": 1, "num_restarts": restarts, "raw_samples": raw, **self.arguments}
        pair: Any = (optimize_acqf, optimize_acqf_decoupled)
        if "fixed_features_list" in arguments:
            pair = (optimize_acqf_mixed, optimize_acqf_mixed_decoupled)
        if "discrete_dims" in arguments:
            pair = (
                optimize_acqf_mixed_alternating,
                botorch_dbe.optimize_acqf_mixed_alternating_decoupled,
            )
        if "nonlinear_inequality_constraints" in arguments and not ours:
            arguments |= {"ic_generator": gen_batch_initial_conditions, "generator": _in_the_ball}
        run = partial(pair[ours], acqf, unit_cube(d), **arguments)

        def score(result: Any) -> float:
            torch.manual_seed(seed)  # A new function: a sequential batch changes BoTorch's.
            judge = self.make(gp, seed) if arguments.get("sequential") else acqf
            return judge(result[0][None]).item()

        return Call(run, score)


def _ball(x: Tensor) -> Tensor:
    return 0.16 - (x - 0.55).square().sum(-1)


def _in_the_ball(n: int, q: int, seed: int | None) -> Tensor:
    """BoTorch needs feasible starts. It gets them at next to no cost, while we find our own."""
    direction = torch.nn.functional.normalize(torch.randn(n, q, 6, dtype=torch.float64), dim=-1)
    return 0.55 + 0.4 * direction * torch.rand(n, q, 1, dtype=torch.float64) ** (1 / 6)


LINEAR = {"inequality_constraints": [(torch.arange(6), -torch.ones(6, dtype=torch.float64), -2.0)]}
_NONLINEAR = {"nonlinear_inequality_constraints": [(_ball, True)]}
_LEVELS = {"fixed_features_list": [{0: i / 3, 1: j / 2} for i in range(4) for j in range(3)]}
_CATEGORY = {"fixed_features": {5: 0.5}}
_TREE = {"return_full_tree": True}
_SEQUENTIAL = {"q": 3, "sequential": True}
_TEN = {"q": 10, "options": {"maxiter": 3}}

# Observations, features, restarts and raw samples.
_SMALL = (50, 6, 10, 512)
_AX = (50, 6, 20, 1024)
_LARGE = (300, 20, 20, 1024)
_MATERN = (300, 20, 10, 512)

_NEI = problems.q_log_nei
_NEHVI = problems.q_log_nehvi
_INTEGERS = {"discrete_dims": {j: np.linspace(0, 1, 5 + j).tolist() for j in (3, 4, 5)}}

WORKLOADS = {
    "logei": Workload("LogEI", problems.log_ei, _SMALL),
    "logei-300": Workload("LogEI, Matérn", problems.log_ei, _MATERN, build=models.matern),
    "logei-1000": Workload("LogEI", problems.log_ei, (1000, 20, 10, 512)),
    "qlognei": Workload("qLogNEI", _NEI, _AX),
    "qlognei-300": Workload("qLogNEI", _NEI, _LARGE),
    "qlognei-outcome": Workload(
        "qLogNEI, an outcome constraint", problems.constrained_q_log_nei, _AX, outputs=2
    ),
    "uncached": Workload("qLogNEI, no cached root", problems.uncached_q_log_nei, _AX),
    "qlogei": Workload("qLogEI, a joint batch of 4", problems.q_log_ei, _SMALL, {"q": 4}),
    "qei": Workload("qEI, a joint batch of 2", problems.q_ei, _SMALL, {"q": 2}),
    "kg": Workload("Knowledge gradient", problems.knowledge_gradient, _SMALL, _TREE),
    "gibbon": Workload("GIBBON", problems.gibbon, _SMALL),
    "own": Workload("A function of your own", problems.users_own, (100, 6, 10, 512)),
    "qlognehvi": Workload("qLogNEHVI, 2 objectives", _NEHVI, _AX, outputs=2),
    "qlognehvi-3": Workload("qLogNEHVI, 3 objectives", _NEHVI, _AX, outputs=3),
    "qlognehvi-4": Workload("qLogNEHVI, 4 objectives", _NEHVI, (20, 6, 20, 1024), outputs=4),
    "qlognehvi-sequential": Workload(
        "qLogNEHVI, 3 objectives, 3 points in turn", _NEHVI, _AX, _SEQUENTIAL, outputs=3
    ),
    "qlognehvi-sequential-30": Workload(
        "qLogNEHVI, 3 objectives, 3 points in turn", _NEHVI, (30, 6, 20, 1024), _SEQUENTIAL, 3
    ),
    "qlognehvi-joint": Workload(
        "qLogNEHVI, 2 objectives, a joint batch of 10", _NEHVI, (50, 6, 2, 8), _TEN, outputs=2
    ),
    "parego": Workload("qLogNParEGO, 5 objectives", problems.parego, _AX, outputs=5),
    "multi-task": Workload("qLogNEI, 3 tasks", _NEI, _AX, build=models.multi_task),
    "categorical": Workload(
        "qLogNEI, a categorical input", _NEI, _AX, _CATEGORY, build=models.categorical
    ),
    "saas": Workload("qLogNEI, a SAAS ensemble", _NEI, (50, 12, 20, 1024), build=models.saas),
    "warp": Workload("qLogNEI, warped inputs", _NEI, _AX, build=models.warped),
    "kernel": Workload("qLogNEI, a kernel of your own", _NEI, _AX, build=models.rational_quadratic),
    "qlognei-linear": Workload("qLogNEI, a linear constraint", _NEI, _AX, LINEAR),
    "qlognei-nonlinear": Workload("qLogNEI, a nonlinear constraint", _NEI, _AX, _NONLINEAR),
    "kg-linear": Workload(
        "Knowledge gradient, a linear constraint",
        problems.knowledge_gradient,
        (50, 6, 4, 128),
        _TREE | LINEAR,
    ),
    "mixed": Workload("LogEI, 12 listed combinations", problems.log_ei, _SMALL, _LEVELS),
    "integers": Workload("qLogNEI, 3 integer parameters", _NEI, _AX, _INTEGERS),
    "integers-linear": Workload("qLogNEI, 3 integers and a budget", _NEI, _AX, _INTEGERS | LINEAR),
    "opaque": Workload("A function with no fast path", problems.opaque, _SMALL),
    "opaque-timeout": Workload(
        "A function with no fast path, a time limit", problems.opaque, _AX, {"timeout_sec": 60}
    ),
    "opaque-linear": Workload(
        "A function with no fast path, a linear constraint", problems.opaque, _AX, LINEAR
    ),
}
