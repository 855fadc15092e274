"""The rows of the speed table. A row prepares one call for a side and a seed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import torch
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from botorch_dbe.benchmarks import models, problems
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.problems import Fitted
from botorch_dbe.mixed import optimize_acqf_mixed_decoupled
from botorch_dbe.optimize import optimize_acqf_decoupled


@dataclass(frozen=True)
class Call:
    """`run` is what is timed. `score` turns its result into an acquisition value."""

    run: Callable[[], Any]
    score: Callable[[Any], float]


class Row(Protocol):
    @property
    def label(self) -> str: ...

    @property
    def floor(self) -> float | None: ...

    def prepare(self, ours: bool, seed: int) -> Call: ...


@dataclass(frozen=True)
class Workload:
    """`floor` is the ratio that we set out to reach. `sizes` are n, d, restarts and raw samples."""

    name: str
    floor: float | None
    make: Callable[[Fitted, int], Any]
    sizes: tuple[int, int, int, int]
    arguments: dict[str, Any] = field(default_factory=dict)
    outputs: int = 1
    build: models.Build = models.plain

    @property
    def label(self) -> str:
        return "{}, n={}, d={}, {}/{}".format(self.name, *self.sizes)

    @property
    def gp(self) -> Fitted:
        return problems.fitted(*self.sizes[:2], self.outputs, self.build)

    def prepare(self, ours: bool, seed: int) -> Call:
        gp, (_, d, restarts, raw) = self.gp, self.sizes
        torch.manual_seed(seed)
        acqf = self.make(gp, seed)
        gp.model.prediction_strategy = None  # As after a fit.
        arguments = {"q": 1, "num_restarts": restarts, "raw_samples": raw, **self.arguments}
        pair: Any = (optimize_acqf, optimize_acqf_decoupled)
        if "fixed_features_list" in arguments:
            pair = (optimize_acqf_mixed, optimize_acqf_mixed_decoupled)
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
_CATEGORY, _TREE = {"fixed_features": {5: 0.5}}, {"return_full_tree": True}
_SMALL, _AX = (50, 6, 10, 512), (50, 6, 20, 1024)

WORKLOADS = {
    "logei": Workload("LogEI", 15, problems.log_ei, _SMALL),
    "logei-300": Workload(
        "LogEI, Matérn-5/2", 10, problems.log_ei, (300, 20, 10, 512), build=models.matern
    ),
    "logei-1000": Workload("LogEI", 2.5, problems.log_ei, (1000, 20, 10, 512)),
    "opaque": Workload("Opaque", 0.95, problems.opaque, _SMALL),
    "opaque-timeout": Workload("Opaque, timeout", 1.2, problems.opaque, _AX, {"timeout_sec": 60}),
    "qlognei": Workload("qLogNEI", 16, problems.q_log_nei, _AX),
    "qlognei-300": Workload("qLogNEI", 14, problems.q_log_nei, (300, 20, 20, 1024)),
    "qlognei-outcome": Workload(
        "qLogNEI, outcome constraint", 12, problems.constrained_q_log_nei, _AX, outputs=2
    ),
    "qlogei": Workload("qLogEI, joint q=4", 20, problems.q_log_ei, _SMALL, {"q": 4}),
    "qlognehvi": Workload("qLogNEHVI", 25, problems.q_log_nehvi, _AX, outputs=2),
    "qlognehvi-3": Workload("qLogNEHVI, 3 objectives", 25, problems.q_log_nehvi, _AX, outputs=3),
    "qlognehvi-4": Workload(
        "qLogNEHVI, 4 objectives", None, problems.q_log_nehvi, (20, 6, 20, 1024), outputs=4
    ),
    "qlognehvi-sequential": Workload(
        "qLogNEHVI, 3 objectives, sequential q=3",
        15,
        problems.q_log_nehvi,
        _AX,
        {"q": 3, "sequential": True},
        outputs=3,
    ),
    "qlognehvi-joint": Workload(
        "qLogNEHVI, joint q=10, 3 iterations",
        3,
        problems.q_log_nehvi,
        (50, 6, 2, 8),
        {"q": 10, "options": {"maxiter": 3}},
        outputs=2,
    ),
    "own": Workload("A user's own function", 1.5, problems.users_own, (100, 6, 10, 512)),
    "qlognei-linear": Workload("qLogNEI, linear constraint", 20, problems.q_log_nei, _AX, LINEAR),
    "opaque-linear": Workload("Opaque, linear constraint", 8, problems.opaque, _AX, LINEAR),
    "qlognei-nonlinear": Workload(
        "qLogNEI, nonlinear constraint", None, problems.q_log_nei, _AX, _NONLINEAR
    ),
    "mixed": Workload("LogEI, mixed, 12 levels", 10, problems.log_ei, _SMALL, _LEVELS),
    "multi-task": Workload("qLogNEI, 3 tasks", 8, problems.q_log_nei, _AX, build=models.multi_task),
    "categorical": Workload(
        "qLogNEI, categorical", 8, problems.q_log_nei, _AX, _CATEGORY, build=models.categorical
    ),
    "saas": Workload("qLogNEI, SAAS", 6, problems.q_log_nei, (50, 12, 20, 1024), build=models.saas),
    "warp": Workload("qLogNEI, warped", 5, problems.q_log_nei, _AX, build=models.warped),
    "kernel": Workload(
        "qLogNEI, unknown kernel", 3, problems.q_log_nei, _AX, build=models.rational_quadratic
    ),
    "qei": Workload("qEI, joint q=2", 8, problems.q_ei, _SMALL, {"q": 2}),
    "uncached": Workload("qLogNEI, cache_root=False", 6, problems.uncached_q_log_nei, _AX),
    "parego": Workload("qLogNParEGO, 5 objectives", 6, problems.parego, _AX, outputs=5),
    "kg": Workload("Knowledge gradient", 10, problems.knowledge_gradient, _SMALL, _TREE),
    "kg-linear": Workload(
        "Knowledge gradient, linear constraint",
        10,
        problems.knowledge_gradient,
        (50, 6, 4, 128),
        _TREE | LINEAR,
    ),
    "gibbon": Workload("GIBBON", 2, problems.gibbon, _SMALL),
}
