"""The speed table's rows for a fit, and for a whole step. Each seed has data of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.optim.closures import get_loss_closure
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_dbe.benchmarks import models, other_gps, problems
from botorch_dbe.benchmarks.workloads import Call
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused
from botorch_dbe.optim.optimize import optimize_acqf_decoupled


def log_likelihood(model: Any) -> float:
    """GPyTorch's own, per observation and with the priors, summed over the outputs."""
    return value_of(ExactMarginalLogLikelihood(model.likelihood, model))


def value_of(mll: Any) -> float:
    with torch.no_grad():
        return -get_loss_closure(mll.train())().sum().item()


@dataclass(frozen=True)
class FitWorkload:
    """One fit of a new model.

    Attributes:
        label: The row's name in the table.
        n: The number of observations.
        d: The number of features.
        outputs: The number of outputs.
        build: Builds the model from its data.
        step: Whether to also build qLogNEI and optimize it, from 20 starts and 1,024 raw samples.
        slow_seeds: The number of seeds, for a row on which BoTorch takes about a minute or more.
    """

    label: str
    n: int = 50
    d: int = 6
    outputs: int = 1
    build: models.Build = models.plain
    step: bool = False
    slow_seeds: int | None = None

    def prepare(self, ours: bool, seed: int) -> Call:
        X, Y = problems.observations(self.n, self.d, self.outputs, seed)
        model = self.build(X, Y)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit: Any = fit_gpytorch_mll_fused if ours else fit_gpytorch_mll
        if not self.step:
            return Call(lambda: fit(mll).model, log_likelihood)

        def step() -> tuple[Any, Any]:
            fit(mll)
            torch.manual_seed(seed)
            acqf = problems.q_log_nei(problems.Fitted(X, Y, model), seed)
            optimize: Any = optimize_acqf_decoupled if ours else optimize_acqf
            return acqf, optimize(acqf, models.unit_cube(self.d), 1, 20, 1024)[0]

        return Call(step, lambda result: result[0](result[1][None]).item())


@dataclass(frozen=True)
class OtherFitWorkload:
    """One fit of a Kronecker, variational or pairwise GP. Either side stops after two minutes."""

    label: str
    make: Callable[[], other_gps.Case]
    slow_seeds: int | None = None

    def prepare(self, ours: bool, seed: int) -> Call:
        torch.manual_seed(seed)
        fit: Any = fit_gpytorch_mll_fused if ours else fit_gpytorch_mll
        return Call(partial(fit, self.make().mll, optimizer_kwargs={"timeout_sec": 120}), value_of)


OTHER_FIT_WORKLOADS = {
    "fit-kronecker": OtherFitWorkload(
        "Fit, Kronecker, 50 points and 4 tasks", partial(other_gps.kronecker, 50, 4), 3
    ),
    "fit-kronecker-100": OtherFitWorkload(
        "Fit, Kronecker, 100 points and 8 tasks", partial(other_gps.kronecker, 100, 8), 1
    ),
    "fit-higher-order": OtherFitWorkload(
        "Fit, higher-order, 30 × 10 × 10", partial(other_gps.higher_order, 30, 10, 10), 1
    ),
    "fit-latent": OtherFitWorkload(
        "Fit, latent Kronecker, 50 × 30", partial(other_gps.latent, 50, 30), 3
    ),
    "fit-latent-missing": OtherFitWorkload(
        "Fit, latent Kronecker, a fifth missing", partial(other_gps.latent, 50, 30, 0.2), 3
    ),
    "fit-variational": OtherFitWorkload(
        "Fit, variational, 500 points", partial(other_gps.variational, 500), 1
    ),
    "fit-bernoulli": OtherFitWorkload(
        "Fit, variational, 500 labels", partial(other_gps.variational, 500, binary=True), 3
    ),
    "fit-pairwise": OtherFitWorkload(
        "Fit, pairwise, 200 points and 300 comparisons", partial(other_gps.pairwise, 200, 300)
    ),
}
FIT_WORKLOADS = {
    "step": FitWorkload("A BoTorch loop", step=True),
    "step-300": FitWorkload("A BoTorch loop, 300 points in 20 dimensions", 300, 20, step=True),
    "fit": FitWorkload("Fit"),
    "fit-150": FitWorkload("Fit, 150 points in 10 dimensions", 150, 10),
    "fit-300": FitWorkload("Fit, 300 points in 20 dimensions", 300, 20),
    "fit-1000": FitWorkload("Fit, 1,000 points in 20 dimensions", 1000, 20),
    "fit-2000": FitWorkload("Fit, 2,000 points in 20 dimensions", 2000, 20, slow_seeds=3),
    "fit-wide": FitWorkload("Fit, 200 points in 100 dimensions", 200, 100),
    "fit-wider": FitWorkload("Fit, 300 points in 1,000 dimensions", 300, 1000, slow_seeds=1),
    "fit-robust": FitWorkload("Fit, relevance pursuit", build=models.robust, slow_seeds=1),
    "fit-outputs": FitWorkload("Fit, 3 outputs", outputs=3),
    "fit-multi-task": FitWorkload("Fit, 3 tasks", build=models.multi_task),
    "fit-categorical": FitWorkload("Fit, a categorical input", build=models.categorical),
    "fit-kernel": FitWorkload("Fit, a kernel of your own", build=models.rational_quadratic),
}
