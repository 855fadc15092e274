"""The model, the best trial and the acquisition function for outcomes without noise."""

from dataclasses import replace
from math import inf
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.kernels import DefaultMaternKernel
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.generators.torch_base import TorchOptConfig
from ax.generators.utils import filter_constraints_and_fixed_features, get_observed
from botorch.acquisition.analytic import (
    AnalyticAcquisitionFunction,
    LogConstrainedExpectedImprovement,
    LogExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_dbe.ax.fit import FusedMarginalLogLikelihood

Constraints = tuple[Tensor, Tensor] | None  # Ax's (A, b), for A y <= b.
# With more noise, the improvement expected at the best trial itself makes the search repeat it.
_MIN_NOISE = 1e-9


def noiseless_spec(default: SurrogateSpec, metrics: list[str]) -> SurrogateSpec:
    """`default`, with a Matérn kernel and a noise that may become tiny for each of `metrics`."""
    config = ModelConfig(
        name="noiseless",
        covar_module_class=DefaultMaternKernel,
        likelihood_class=GaussianLikelihood,
        likelihood_options={
            "noise_prior": LogNormalPrior(0.0, 3.0),
            "noise_constraint": GreaterThan(_MIN_NOISE, transform=None, initial_value=1e-2),
        },
        mll_class=FusedMarginalLogLikelihood,
    )
    return replace(default, metric_to_model_configs={metric: [config] for metric in metrics})


class NoiselessSurrogate(Surrogate):
    """Ax's `Surrogate`, which takes the observations as exact.

    Ax weighs a trial by its probability of feasibility. Good trials lie so close to a constraint's
    bound that the model is unsure of them, although their outcomes leave no doubt.
    """

    def best_in_sample_point(
        self,
        search_space_digest: SearchSpaceDigest,
        torch_opt_config: TorchOptConfig,
        options: Any = None,
    ) -> tuple[Tensor, float]:
        """The feasible point with the best observed objective. If there is none, Ax's choice."""
        config = torch_opt_config
        X = filter_constraints_and_fixed_features(
            get_observed(self.Xs, config.objective_weights, config.outcome_constraints),
            search_space_digest.bounds,
            config.linear_constraints,
            config.fixed_features,
        )
        Y = self.observed_outcomes(X)
        feasible = _feasible(Y, config.outcome_constraints)
        if not feasible.any():
            return super().best_in_sample_point(search_space_digest, config, options)
        value, index = (Y[feasible] @ config.objective_weights[0]).max(0)
        return X[feasible][index].cpu(), value.item()

    def observed_outcomes(self, X: Tensor) -> Tensor:
        """`n x d` observed points -> `n x m` outcomes. A metric that a point lacks gets 0."""
        points, columns = list(map(tuple, X.tolist())), []
        for dataset in self.training_data:
            for values in dataset.Y.T.tolist():
                seen = dict(zip(map(tuple, dataset.X.tolist()), values))
                columns.append([seen.get(point, 0.0) for point in points])
        return X.new_tensor(columns).T


def analytic_function(
    model: Any, X: Tensor, Y: Tensor, weights: Tensor, constraints: Constraints
) -> AnalyticAcquisitionFunction | None:
    """LogEI times the probability of feasibility, or that alone until a point is feasible.

    Args:
        model: A model with m independent outputs.
        X: The `n x d` observed points.
        Y: Their `n x m` outcomes.
        weights: The m weights of the outcomes in the objective.
        constraints: The outcome constraints.

    Returns:
        None where BoTorch has no such function, as for a weighted sum of outcomes.
    """
    (objective, *others), limits = weights.nonzero()[:, 0].tolist(), _limits(constraints)
    if others or limits is None or objective in limits or (not limits and len(weights) > 1):
        return None
    feasible, maximize = _feasible(Y, constraints), bool(weights[objective] > 0)
    if not feasible.any():
        return LogProbabilityOfFeasibility(model, limits)
    with torch.no_grad():
        means = model.posterior(X[feasible]).mean[:, objective]
    best_f = means.max() if maximize else means.min()
    if limits:
        return LogConstrainedExpectedImprovement(model, best_f, objective, limits, maximize)
    return LogExpectedImprovement(model, best_f, maximize=maximize)


def _feasible(Y: Tensor, constraints: Constraints) -> Tensor:
    if constraints is None:
        return Y.new_ones(len(Y), dtype=torch.bool)
    A, b = constraints
    return (Y @ A.T <= b.T).all(-1)


def _limits(constraints: Constraints) -> dict[int, Any] | None:
    """The lower and upper limit of each constrained outcome; None if a constraint joins several."""
    limits: dict[int, Any] = {}
    for row, bound in zip(*constraints) if constraints else ():
        j, *others = row.nonzero()[:, 0].tolist()
        if others:
            return None
        lower, upper = limits.get(j, (-inf, inf))
        limit = (bound / row[j]).item()
        limits[j] = (lower, min(upper, limit)) if row[j] > 0 else (max(lower, limit), upper)
    return {j: tuple(None if abs(one) == inf else one for one in two) for j, two in limits.items()}
