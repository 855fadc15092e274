"""Fitted models and acquisition functions that the benchmarks share."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    AnalyticAcquisitionFunction,
    qExpectedImprovement,
    qKnowledgeGradient,
    qLowerBoundMaxValueEntropy,
)
from botorch.acquisition.analytic import LogExpectedImprovement
from botorch.acquisition.logei import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.acquisition.objective import GenericMCObjective
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann, Levy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dbe.benchmarks.models import Build, plain
from botorch_dbe.fitting.fit import fit_gpytorch_mll_fused


def objective(X: Tensor) -> Tensor:
    """On the unit cube, to be maximized: Hartmann in 6 dimensions, and otherwise Levy."""
    d = X.shape[-1]
    return -(Hartmann()(X) if d == 6 else Levy(d)(20 * X - 10))


def fit(
    X: Tensor, Y: Tensor, build: Build = plain, start: Any = None, by: Any = fit_gpytorch_mll_fused
) -> Any:
    """`start` is an earlier model, whose hyperparameters the fit starts from."""
    model = build(X, Y)
    if start is not None:
        model.initialize(**{name: value.detach() for name, value in start.named_parameters()})
    if model.training:
        by(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@dataclass(frozen=True)
class Fitted:
    """A `model` that is fitted to `n x d` inputs `X` and `n x m` outcomes `Y`."""

    X: Tensor
    Y: Tensor
    model: Any


def observations(n: int, d: int, outputs: int = 1, seed: int = 0) -> tuple[Tensor, Tensor]:
    """At uniform points. Further outputs are the same function of shifted columns."""
    X = torch.rand(n, d, dtype=torch.float64, generator=torch.manual_seed(seed))
    return X, torch.stack([objective(X.roll(j, -1)) for j in range(outputs)], dim=-1)


@cache
def fitted(n: int, d: int, outputs: int = 1, build: Build = plain, seed: int = 0) -> Fitted:
    X, Y = observations(n, d, outputs, seed)
    return Fitted(X, Y, fit(X, Y, build))


def _sampler(samples: int, seed: int) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([samples]), seed=seed)


def log_ei(gp: Fitted, seed: int) -> Any:
    return LogExpectedImprovement(gp.model, gp.Y.max())


def q_log_ei(gp: Fitted, seed: int) -> Any:
    return qLogExpectedImprovement(gp.model, gp.Y.max(), _sampler(512, seed))


def q_log_nei(gp: Fitted, seed: int) -> Any:
    return qLogNoisyExpectedImprovement(gp.model, gp.X, _sampler(512, seed))


def uncached_q_log_nei(gp: Fitted, seed: int) -> Any:
    return qLogNoisyExpectedImprovement(gp.model, gp.X, _sampler(512, seed), cache_root=False)


def q_ei(gp: Fitted, seed: int) -> Any:
    return qExpectedImprovement(gp.model, gp.Y.max(), _sampler(512, seed))


def parego(gp: Fitted, seed: int) -> Any:
    return qLogNParEGO(gp.model, gp.X, sampler=_sampler(128, seed), prune_baseline=True)


def knowledge_gradient(gp: Fitted, seed: int) -> Any:
    return qKnowledgeGradient(gp.model, 32, _sampler(32, seed))


def gibbon(gp: Fitted, seed: int) -> Any:
    return qLowerBoundMaxValueEntropy(gp.model, torch.rand(1000, gp.X.shape[1], dtype=gp.X.dtype))


def _first_output(samples: Tensor, X: Tensor | None = None) -> Tensor:
    return samples[..., 0]


def constrained_q_log_nei(gp: Fitted, seed: int) -> Any:
    limit = gp.Y[:, 1].median()
    first = GenericMCObjective(_first_output)
    return qLogNoisyExpectedImprovement(
        gp.model, gp.X, _sampler(512, seed), first, constraints=[lambda Y: Y[..., 1] - limit]
    )


def q_log_nehvi(gp: Fitted, seed: int) -> Any:
    return qLogNoisyExpectedHypervolumeImprovement(
        gp.model, gp.Y.amin(0), gp.X, _sampler(128, seed), prune_baseline=True
    )


class _Opaque(AcquisitionFunction):
    """LogEI behind a closure, where no fast evaluator can see it."""

    def __init__(self, inner: Any) -> None:
        torch.nn.Module.__init__(self)
        self._call = lambda X: inner(X)

    def forward(self, X: Tensor) -> Tensor:
        return self._call(X)


def opaque(gp: Fitted, seed: int) -> Any:
    return _Opaque(log_ei(gp, seed))


class _OwnBound(AnalyticAcquisitionFunction):
    def forward(self, X: Tensor) -> Tensor:
        posterior: Any = self.model.posterior(X)
        return (posterior.mean + torch.log1p(2 * posterior.variance.sqrt())).reshape(X.shape[:-2])


def users_own(gp: Fitted, seed: int) -> Any:
    return _OwnBound(gp.model)
