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
    qNegIntegratedPosteriorVariance,
)
from botorch.acquisition.multi_objective import qHypervolumeKnowledgeGradient
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import ModelListGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.test_functions import AugmentedHartmann
from torch import Tensor

from botorch_dbe.benchmarks import problems
from botorch_dbe.benchmarks.models import unit_cube
from botorch_dbe.benchmarks.patched import PatchedWorkload, without_caches
from botorch_dbe.benchmarks.workloads import Call

_FIDELITIES = (0.5, 0.75, 1.0)


def _searched(build: Callable[[], Any], d: int, q: int, restarts: int, raw: int) -> Call:
    """Builds a function and optimizes it. The score is that function's value at the answer."""

    def run() -> tuple[Any, Tensor]:
        acqf = build()
        optimize = botorch.optim.optimize_acqf
        return acqf, optimize(acqf, unit_cube(d), q, restarts, raw, return_full_tree=True)[0]

    return Call(run, lambda result: result[0](result[1][None]).item())


def _multi_fidelity_model(seed: int) -> Any:
    """Hartmann's function in 6 dimensions with a fidelity, at 24 points."""
    X = torch.rand(24, 7, dtype=torch.float64, generator=torch.manual_seed(seed))
    X[:, 6] = X.new_tensor(_FIDELITIES).repeat(8)
    Y = AugmentedHartmann(negate=True)(X)[:, None]
    build = partial(SingleTaskMultiFidelityGP, data_fidelities=[6])
    return without_caches(problems.fit(X, Y, build))


def _cost_aware(model: Any, fantasies: int) -> Any:
    """As in BoTorch's multi-fidelity tutorials, with the search for the current value."""
    at_target = FixedFeatureAcquisitionFunction(PosteriorMean(model), 7, [6], [1.0])
    _, current_value = botorch.optim.optimize_acqf(at_target, unit_cube(6), 1, 10, 1024)
    cost = AffineFidelityCostModel({6: 1.0}, fixed_cost=5.0)
    return qMultiFidelityKnowledgeGradient(
        model,
        fantasies,
        current_value=current_value,
        cost_aware_utility=InverseCostWeightedUtility(cost),
        project=partial(project_to_target_fidelity, target_fidelities={6: 1.0}, d=7),
    )


def _multi_fidelity(fantasies: int, q: int, restarts: int, raw: int, seed: int) -> Call:
    build = partial(_cost_aware, _multi_fidelity_model(seed), fantasies)
    return _searched(build, 7, q, restarts, raw)


def _listed_fidelities(seed: int) -> Call:
    model = _multi_fidelity_model(seed)
    levels = [{6: fidelity} for fidelity in _FIDELITIES]

    def run() -> tuple[Tensor, Tensor]:
        acqf = _cost_aware(model, 32)
        return botorch.optim.optimize_acqf_mixed(acqf, unit_cube(7), 2, 4, levels, 128)

    return Call(run, lambda result: result[1].item())


def _list_of_two(seed: int) -> tuple[Any, Tensor]:
    X, Y = problems.observations(20, 3, 2, seed)
    Y = (Y - Y.mean(0)) / Y.std(0)
    return without_caches(ModelListGP(*(problems.fit(X, y) for y in Y.split(1, -1)))), Y


def _hypervolume(decoupled: bool, seed: int) -> Call:
    model, Y = _list_of_two(seed)
    mask: Any = torch.tensor([[True, False]]) if decoupled else None
    build = partial(qHypervolumeKnowledgeGradient, model, Y.amin(0), X_evaluation_mask=mask)
    return _searched(build, 3, 1, 4, 128)


def _with_objective(seed: int) -> Call:
    model, _ = _list_of_two(seed)
    objective = GenericMCObjective(lambda Y, X=None: Y[..., 0] - Y[..., 1].square())
    return _searched(partial(qKnowledgeGradient, model, 16, objective=objective), 3, 1, 10, 256)


def _integrated_variance(seed: int) -> Call:
    model = without_caches(problems.fit(*problems.observations(50, 6, 1, seed)))
    points = torch.rand(256, 6, dtype=torch.float64)
    return _searched(partial(qNegIntegratedPosteriorVariance, model, points), 6, 2, 10, 512)


_MFKG = "Multi-fidelity knowledge gradient"
LOOKAHEAD_WORKLOADS = {
    "mfkg": PatchedWorkload(
        f"{_MFKG}, 32 fantasies, q = 2", 10, partial(_multi_fidelity, 32, 2, 10, 512)
    ),
    "mfkg-mixed": PatchedWorkload("The same with 3 listed fidelities", 10, _listed_fidelities),
    "mfkg-tutorial": PatchedWorkload(
        f"{_MFKG}, 128 fantasies, q = 4", None, partial(_multi_fidelity, 128, 4, 10, 512), seeds=1
    ),
    "hvkg": PatchedWorkload("Hypervolume knowledge gradient", 6, partial(_hypervolume, False)),
    "hvkg-decoupled": PatchedWorkload("The same, decoupled", 6, partial(_hypervolume, True)),
    "kg-objective": PatchedWorkload(
        "Knowledge gradient, an objective of two outputs", 5, _with_objective
    ),
    "nipv": PatchedWorkload("Integrated variance, q = 2", 15, _integrated_variance),
}
