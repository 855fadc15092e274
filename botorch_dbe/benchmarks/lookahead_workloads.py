"""The speed table's rows for functions that look ahead through fantasies."""

from collections.abc import Callable
from functools import partial
from typing import Any

import botorch.optim
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    InverseCostWeightedUtility,
    PosteriorMean,
    qKnowledgeGradient,
    qMultiFidelityKnowledgeGradient,
    qMultiStepLookahead,
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.multi_objective import qHypervolumeKnowledgeGradient
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import ModelListGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import AugmentedHartmann
from torch import Tensor

from botorch_dbe.benchmarks import problems
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_FIDELITIES = (0.5, 0.75, 1.0)


def _searched(build: Callable[[], Any], d: int, q: int, restarts: int, raw: int, seed: int) -> Call:
    """Builds a function and optimizes it. BoTorch builds it anew to score either side's answer."""

    def run() -> Tensor:
        optimize = botorch.optim.optimize_acqf
        return optimize(build(), unit_cube(d), q, restarts, raw, return_full_tree=True)[0]

    def score(X: Tensor) -> float:
        torch.manual_seed(seed)
        return build()(X[None]).item()

    return Call(run, score)


def _multi_fidelity_model(seed: int) -> Any:
    """Hartmann's function in 6 dimensions with a fidelity, at 24 points."""
    X = torch.rand(24, 7, dtype=torch.float64, generator=torch.manual_seed(seed))
    X[:, 6] = X.new_tensor(_FIDELITIES).repeat(8)
    Y = AugmentedHartmann(negate=True)(X)[:, None]
    build = partial(SingleTaskMultiFidelityGP, data_fidelities=[6])
    return without_caches(problems.fit(X, Y, build))


def _cost_aware(model: Any, fantasies: int, seed: int) -> Any:
    """As in BoTorch's multi-fidelity tutorials, with the search for the current value."""
    at_target = FixedFeatureAcquisitionFunction(PosteriorMean(model), 7, [6], [1.0])
    _, current_value = botorch.optim.optimize_acqf(at_target, unit_cube(6), 1, 10, 1024)
    cost = AffineFidelityCostModel({6: 1.0}, fixed_cost=5.0)
    return qMultiFidelityKnowledgeGradient(
        model,
        fantasies,
        SobolQMCNormalSampler(torch.Size([fantasies]), seed),
        current_value=current_value,
        cost_aware_utility=InverseCostWeightedUtility(cost),
        project=partial(project_to_target_fidelity, target_fidelities={6: 1.0}, d=7),
    )


def _multi_fidelity(fantasies: int, q: int, restarts: int, raw: int, seed: int) -> Call:
    build = partial(_cost_aware, _multi_fidelity_model(seed), fantasies, seed)
    return _searched(build, 7, q, restarts, raw, seed)


def _listed_fidelities(fantasies: int, restarts: int, raw: int, seed: int) -> Call:
    build = partial(_cost_aware, _multi_fidelity_model(seed), fantasies, seed)
    levels = [{6: fidelity} for fidelity in _FIDELITIES]

    def run() -> Tensor:
        return botorch.optim.optimize_acqf_mixed(build(), unit_cube(7), 2, restarts, levels, raw)[0]

    def score(X: Tensor) -> float:
        """The answer lacks the fantasies' points, so BoTorch searches for them."""
        torch.manual_seed(seed)
        return build().evaluate(X, bounds=unit_cube(7), num_restarts=4, raw_samples=64).item()

    return Call(run, score)


def _list_of_two(seed: int) -> tuple[Any, Tensor]:
    X, Y = problems.observations(20, 3, 2, seed)
    Y = (Y - Y.mean(0)) / Y.std(0)
    return without_caches(ModelListGP(*(problems.fit(X, y) for y in Y.split(1, -1)))), Y


def _hypervolume(decoupled: bool, seed: int) -> Call:
    model, Y = _list_of_two(seed)
    mask: Any = torch.tensor([[True, False]]) if decoupled else None
    build = partial(qHypervolumeKnowledgeGradient, model, Y.amin(0), X_evaluation_mask=mask)
    return _searched(build, 3, 1, 4, 128, seed)


def _penalized(Y: Tensor, X: Tensor | None = None) -> Tensor:
    return Y[..., 0] - Y[..., 1].square()


def _with_objective(fantasies: int, restarts: int, raw: int, seed: int) -> Call:
    model, _ = _list_of_two(seed)
    build = partial(qKnowledgeGradient, model, fantasies, objective=GenericMCObjective(_penalized))
    return _searched(build, 3, 1, restarts, raw, seed)


def _two_steps(seed: int) -> Call:
    model = _list_of_two(seed)[0].models[0]
    return _searched(partial(qMultiStepLookahead, model, [1], [4]), 3, 1 + 4, 4, 64, seed)


def _integrated_variance(seed: int) -> Call:
    model = without_caches(problems.fit(*problems.observations(50, 6, 1, seed)))
    points = torch.rand(256, 6, dtype=torch.float64)
    return _searched(partial(qNegIntegratedPosteriorVariance, model, points), 6, 2, 10, 512, seed)


_MFKG = "Multi-fidelity knowledge gradient"
LOOKAHEAD_WORKLOADS = {
    "mfkg": PatchedWorkload(
        f"{_MFKG}, 32 fantasies, q = 2", partial(_multi_fidelity, 32, 2, 10, 512), 3
    ),
    "mfkg-mixed": PatchedWorkload(
        "The same with 3 listed fidelities", partial(_listed_fidelities, 32, 4, 128), 3
    ),
    "mfkg-tutorial": PatchedWorkload(
        f"{_MFKG}, 128 fantasies, q = 4",
        partial(_multi_fidelity, 128, 4, 10, 512),
        slow_seeds=1,
    ),
    "hvkg": PatchedWorkload("Hypervolume knowledge gradient", partial(_hypervolume, False)),
    "hvkg-decoupled": PatchedWorkload("The same, decoupled", partial(_hypervolume, True)),
    "kg-objective": PatchedWorkload(
        "Knowledge gradient, an objective of two outputs",
        partial(_with_objective, 16, 10, 256),
        3,
    ),
    "nipv": PatchedWorkload("Integrated variance, q = 2", _integrated_variance, 3),
}

# Small enough for BoTorch to run many seeds.
ONE_SHOT_STUDY = [
    PatchedWorkload(_MFKG, partial(_multi_fidelity, 8, 2, 4, 128)),
    LOOKAHEAD_WORKLOADS["hvkg"],
    LOOKAHEAD_WORKLOADS["hvkg-decoupled"],
    PatchedWorkload("Knowledge gradient, an objective", partial(_with_objective, 4, 4, 64)),
    PatchedWorkload("Two steps of look-ahead", _two_steps),
]
