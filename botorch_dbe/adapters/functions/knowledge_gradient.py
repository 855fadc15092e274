"""Reads the knowledge gradient and that of the hypervolume, with their fidelities and costs."""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.knowledge_gradient import (
    FantasyGroups,
    GainUtility,
    GainValues,
    Observation,
    ValueFunction,
    covered_area,
    knowledge_gradient,
    mean_gain,
    observed_first,
    per_cost,
    weighted_mean,
)
from botorch_dbe.adapters import compat
from botorch_dbe.adapters.functions.affine import read_affine
from botorch_dbe.adapters.functions.sampling import read_base_samples, read_member_samples
from botorch_dbe.adapters.models.reading import read_scalarization, submodels
from botorch_dbe.adapters.models.transforms import active_transforms
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.adapters.sliced_hypervolume import (
    HYPERVOLUME_KINDS,
    covered,
    goes_by_slices,
    mean_utility,
)
from botorch_dbe.adapters.values import jitters_for, read_points, scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.runtime.gpytorch_lock import holds_gpytorch

_WITH_FIDELITIES = (
    compat.qMultiFidelityKnowledgeGradient,
    compat.qMultiFidelityHypervolumeKnowledgeGradient,
)
_WEIGHTINGS = (compat.IdentityMCMultiOutputObjective, compat.WeightedMCMultiOutputObjective)


def read_knowledge_gradient(acqf: Any, surrogate: Surrogate, points: int) -> MomentFunction:
    """Of the `points`, the last are the fantasies': one for each, or `num_pareto`."""
    _require_plain(acqf, surrogate)
    of_hypervolume = isinstance(acqf, HYPERVOLUME_KINDS)
    xp, size = surrogate.xp, acqf.num_pareto if of_hypervolume else 1
    q = points - acqf.num_fantasies * size
    if q <= 0:
        raise Unsupported("there is no point besides those of the fantasies")
    pending = read_points(acqf.X_pending, "X_pending", xp)
    groups = _read_groups(acqf, surrogate, q, q + (0 if pending is None else len(pending)), size)
    outputs = surrogate.with_observation_noise().outputs()
    current = 0.0 if acqf.current_value is None else scalar(acqf.current_value, "current_value")
    width = groups.count * (groups.observed + groups.size) ** 2
    if of_hypervolume:
        value_function = _read_hypervolume(acqf, surrogate, current)
        observations = _read_decoupled(acqf, surrogate, q, groups.observed)
        width = max(width, acqf.num_fantasies * size ** (len(acqf.ref_point) - 1))
    else:
        value_function = _read_mean(acqf, len(outputs), current)
        bases = read_base_samples(acqf, surrogate, outputs, groups.observed)
        observations = [Observation(base) for base in bases]
    utility, jitters = _read_utility(acqf, surrogate), jitters_for(surrogate.dtype)
    function = knowledge_gradient(groups, q, observations, value_function, utility, jitters)
    return MomentFunction(outputs, function, pending, width, point_map=groups)


def _require_plain(acqf: Any, surrogate: Surrogate) -> None:
    if getattr(acqf, "valfunc_cls", None) is not None:
        raise Unsupported("the knowledge gradient has a value function of its own")
    if surrogate.joint is not None:
        raise Unsupported("the fantasies are those of correlated outputs")
    if surrogate.copies > 1:
        raise Unsupported("an input transform turns each point into several")
    for model in submodels(acqf.model):
        transforms = active_transforms(getattr(model, "input_transform", None))
        if not all(transform.transform_on_fantasize for transform in transforms):
            raise Unsupported("an input transform is off for fantasies")


def _read_mean(acqf: Any, outputs: int, current: float) -> ValueFunction:
    if acqf.objective is not None:
        raise Unsupported("the knowledge gradient has a Monte Carlo objective")
    if isinstance(acqf.model, compat.ModelListGP):
        raise Unsupported("the fantasies are those of a list")
    weights, offset = read_scalarization(acqf.posterior_transform) or ([1.0], 0.0)
    if len(weights) != outputs:
        raise Unsupported("the posterior transform does not have one weight per output")
    return weighted_mean(weights, offset - current)


def _read_hypervolume(acqf: Any, surrogate: Surrogate, current: float) -> ValueFunction:
    """The hypervolume of each fantasy's means at its own points."""
    if not (acqf.use_posterior_mean and goes_by_slices(acqf)):
        raise Unsupported("the hypervolume is sampled or logarithmic, or has too many objectives")
    if acqf.objective is not None and not known_kind(acqf.objective, _WEIGHTINGS):
        raise Unsupported("the hypervolume has an objective that is not a plain weighting")
    if acqf.objective is None and len(acqf.ref_point) == len(surrogate.processes) == 2:
        reference = surrogate.xp.from_torch(acqf.ref_point)
        return covered_area(surrogate.xp, reference, acqf.num_pareto, -current)

    def volumes(means: Tensor) -> Tensor:
        return covered(acqf, means.unflatten(1, (acqf.num_fantasies, -1)))

    of_means = surrogate.member.by_autograd(volumes)

    def gains(means: Sequence[Array]) -> tuple[Array, Callable[[Array], Sequence[Array]]]:
        values, pullback = of_means(surrogate.xp.stack(means, -1))
        return values - current, lambda by: list(surrogate.xp.moveaxis(pullback(by), -1, 0))

    return gains


def _read_decoupled(acqf: Any, surrogate: Surrogate, q: int, p: int) -> list[Observation]:
    """Each member of a list has its own sampler, and its column of the `p x m` evaluation mask."""
    xp, m, members = surrogate.xp, len(surrogate.processes), submodels(acqf.model)
    if len(members) != m or not all(isinstance(one, compat.SingleTaskGP) for one in members):
        raise Unsupported("the list has a member that is no `SingleTaskGP` with one output")
    mask = acqf.construct_evaluation_mask(xp.for_model(xp.zeros((q, surrogate.d))))
    if mask is None:
        mask = torch.ones(p, m, dtype=torch.bool, device="cpu")
    listed = known_kind(acqf.sampler, [compat.ListSampler]) and len(acqf.sampler.samplers) == m
    if not listed or mask.shape != (p, m) or mask.dtype != torch.bool:
        raise Unsupported("the samplers or the evaluation mask do not fit the list and the points")
    observations = []
    for sampler, column in zip(acqf.sampler.samplers, mask.T.tolist()):
        base, rows = xp.zeros((p, acqf.num_fantasies, acqf.num_pareto)), np.flatnonzero(column)
        if len(rows):
            samples = read_member_samples(sampler, surrogate, len(rows))
            base[xp.as_indices(xp.from_list(rows))] += samples[..., None]
        observations.append(Observation(base.reshape(p, -1), xp.from_list(column)))
    return observations


def _read_groups(
    acqf: Any, surrogate: Surrogate, q: int, observed: int, size: int
) -> FantasyGroups:
    """Each fantasy has `size` points."""
    xp, count = surrogate.xp, acqf.num_fantasies * size
    if not isinstance(acqf, _WITH_FIDELITIES):
        return FantasyGroups(xp, count, observed, observed_first(xp, q, count, None))
    no_expansion = signature(compat.qMultiFidelityKnowledgeGradient).parameters["expand"].default
    expands = acqf.expand is not no_expansion and not isinstance(acqf, HYPERVOLUME_KINDS)
    readable = not expands and acqf.project is not None and surrogate.one_call
    if readable and (affine := _affine_projection(acqf, surrogate, size)):
        return FantasyGroups(xp, count, observed, observed_first(xp, q, count, affine))

    def expanded_and_projected(X: Tensor) -> Tensor:
        """As `observed_first`, with `expand` and `project` in the shapes that they expect."""
        candidates, own, pending = X.tensor_split([q, q + count], 1)
        first = torch.cat([candidates, pending], 1)
        if acqf.project is not None:
            by_fantasy = own.unflatten(1, (-1, size)).transpose(0, 1)
            own = acqf.project(by_fantasy).transpose(0, 1).reshape(own.shape)
        return torch.cat([acqf.expand(first) if expands else first, own], 1)

    ordered = surrogate.member.by_autograd(expanded_and_projected)
    some = xp.zeros((1, observed + count, surrogate.d)) + 0.5
    return FantasyGroups(xp, count, ordered(some)[0].shape[1] - count, ordered)


def _affine_projection(acqf: Any, surrogate: Surrogate, size: int) -> tuple[Array, Array] | None:
    """W and c, if `project` demonstrably maps x to x W + c, as BoTorch's own does."""
    d, xp = surrogate.d, surrogate.xp

    def features(X: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        return acqf.project(X).unbind(-1)

    columns = read_affine(features, surrogate, acqf.num_fantasies, size, d, constants=True)
    if columns is None or len(columns) != d:
        return None
    weights = [[dict(column.terms).get(i, 0.0) for column in columns] for i in range(d)]
    return xp.from_list(weights), xp.from_list([column.offset for column in columns])


def _read_utility(acqf: Any, surrogate: Surrogate) -> GainUtility:
    xp, utility = surrogate.xp, getattr(acqf, "cost_aware_utility", None)
    if utility is None:
        return partial(mean_gain, xp)
    if holds_gpytorch(utility) or surrogate.member.count is not None:
        raise Unsupported("the cost comes from a GP, or is weighed against an ensemble's gain")
    by_autograd = partial(_called, acqf, surrogate.member)
    if not _has_affine_cost(utility) or getattr(acqf, "X_evaluation_mask", None) is not None:
        return by_autograd
    model = utility.cost_model
    weights = (
        xp.from_torch(model.weights.to(surrogate.dtype)) @ xp.eye(surrogate.d)[model.fidelity_dims]
    )
    return per_cost(xp, weights, float(model.fixed_cost), by_autograd)


def _has_affine_cost(utility: Any) -> bool:
    if not known_kind(utility, [compat.InverseCostWeightedUtility]) or utility._log:
        return False
    model = utility.cost_model
    transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
    plain = utility._use_mean and known_kind(utility.cost_objective, [compat.IdentityMCObjective])
    return bool(plain and known_kind(model, [compat.AffineFidelityCostModel]) and not transformed)


def _called(acqf: Any, member: BatchMember, gains: Array, X: Array) -> GainValues:
    """The caller's own utility, under autograd. Its two arguments travel as one array."""
    xp, count = member.xp, gains.shape[1]

    def of_both(packed: Tensor) -> Tensor:
        return mean_utility(acqf, packed[:, :count].T, packed[:, count:].reshape(X.shape))

    packed = xp.concatenate([gains, X.reshape(len(X), -1)], -1)
    values, to_packed = member.by_autograd(of_both)(packed)

    def pullback() -> tuple[Array, Array]:
        by_packed: Array = to_packed(xp.ones_like(values))
        return by_packed[:, :count], by_packed[:, count:].reshape(X.shape)

    return values, pullback
