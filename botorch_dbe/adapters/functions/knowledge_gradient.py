"""Reads the knowledge gradient, with its fidelities and its costs."""

from functools import partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from botorch_dbe.acquisition.closed_form import MomentFunction
from botorch_dbe.acquisition.fantasy_groups import FantasyGroups, observed_first
from botorch_dbe.acquisition.knowledge_gradient import (
    GainUtility,
    GainValues,
    knowledge_gradient,
    mean_gain,
    per_cost,
)
from botorch_dbe.adapters import known
from botorch_dbe.adapters.functions.affine import read_affine
from botorch_dbe.adapters.functions.sampling import read_base_samples
from botorch_dbe.adapters.models.reading import read_scalarization
from botorch_dbe.adapters.models.transforms import active_transforms
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.adapters.values import jitters_for, read_points, scalar
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Array
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.surrogate import Scalarization, Surrogate
from botorch_dbe.runtime.gpytorch_lock import holds_gpytorch


def read_knowledge_gradient(acqf: Any, surrogate: Surrogate, points: int) -> MomentFunction:
    """Of the `points`, the last `num_fantasies` are the fantasies'."""
    _require_plain(acqf, surrogate)
    xp, q = surrogate.xp, points - acqf.num_fantasies
    if q <= 0:
        raise Unsupported("there is no point besides those of the fantasies")
    pending = read_points(acqf.X_pending, "X_pending", xp)
    groups = _read_groups(acqf, surrogate, q, q + (0 if pending is None else len(pending)))
    outputs = surrogate.with_observation_noise().outputs()
    bases = read_base_samples(acqf, surrogate, outputs, groups.observed)
    weights, offset = read_scalarization(acqf.posterior_transform) or ([1.0], 0.0)
    if len(weights) != len(outputs):
        raise Unsupported("the posterior transform does not have one weight per output")
    if acqf.current_value is not None:
        offset -= scalar(acqf.current_value, "current_value")
    utility, jitters = _read_utility(acqf, surrogate), jitters_for(surrogate.dtype)
    function = knowledge_gradient(
        groups, q, bases, Scalarization(weights, offset), utility, jitters
    )
    width = groups.count * (groups.observed + groups.size) ** 2
    return MomentFunction(outputs, function, pending, width, point_map=groups)


def _require_plain(acqf: Any, surrogate: Surrogate) -> None:
    if acqf.objective is not None:
        raise Unsupported("the knowledge gradient has a Monte Carlo objective")
    if getattr(acqf, "valfunc_cls", None) is not None:
        raise Unsupported("the knowledge gradient has a value function of its own")
    if isinstance(acqf.model, known.ModelListGP) or surrogate.joint is not None:
        raise Unsupported("the fantasies are those of a list, or of correlated outputs")
    if surrogate.copies > 1:
        raise Unsupported("an input transform turns each point into several")
    transforms = active_transforms(getattr(acqf.model, "input_transform", None))
    if not all(transform.transform_on_fantasize for transform in transforms):
        raise Unsupported("an input transform is off for fantasies")


def _read_groups(acqf: Any, surrogate: Surrogate, q: int, observed: int) -> FantasyGroups:
    xp, fantasies = surrogate.xp, acqf.num_fantasies
    if not isinstance(acqf, known.qMultiFidelityKnowledgeGradient):
        return FantasyGroups(xp, fantasies, observed, observed_first(xp, q, fantasies, None))
    no_expansion = signature(known.qMultiFidelityKnowledgeGradient).parameters["expand"].default
    readable = acqf.expand is no_expansion and acqf.project is not None and surrogate.one_call
    if readable and (affine := _affine_projection(acqf, surrogate)):
        return FantasyGroups(xp, fantasies, observed, observed_first(xp, q, fantasies, affine))

    def expanded_and_projected(X: Tensor) -> Tensor:
        """As `observed_first`, with `expand` and `project` in the shapes that they expect."""
        candidates, own, pending = X.tensor_split([q, q + fantasies], 1)
        expanded = acqf.expand(torch.cat([candidates, pending], 1))
        if acqf.project is not None:
            own = acqf.project(own.transpose(0, 1)[:, :, None]).squeeze(2).transpose(0, 1)
        return torch.cat([expanded, own], 1)

    ordered = surrogate.member.by_autograd(expanded_and_projected)
    some = xp.zeros((1, observed + fantasies, surrogate.d)) + 0.5
    return FantasyGroups(xp, fantasies, ordered(some)[0].shape[1] - fantasies, ordered)


def _affine_projection(acqf: Any, surrogate: Surrogate) -> tuple[Array, Array] | None:
    """W and c, if `project` demonstrably maps x to x W + c, as BoTorch's own does."""
    d, xp = surrogate.d, surrogate.xp

    def features(X: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        return acqf.project(X).unbind(-1)

    columns = read_affine(features, surrogate, acqf.num_fantasies, 1, d, constants=True)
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
    if not _has_affine_cost(utility):
        return by_autograd
    model = utility.cost_model
    weights = (
        xp.from_torch(model.weights.to(surrogate.dtype)) @ xp.eye(surrogate.d)[model.fidelity_dims]
    )
    return per_cost(xp, weights, float(model.fixed_cost), by_autograd)


def _has_affine_cost(utility: Any) -> bool:
    if not known_kind(utility, [known.InverseCostWeightedUtility]) or utility._log:
        return False
    model = utility.cost_model
    transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
    plain = utility._use_mean and known_kind(utility.cost_objective, [known.IdentityMCObjective])
    return bool(plain and known_kind(model, [known.AffineFidelityCostModel]) and not transformed)


def _called(acqf: Any, member: BatchMember, gains: Array, X: Array) -> GainValues:
    """The caller's own utility, under autograd. Its two arguments travel as one array."""
    xp, count = member.xp, gains.shape[1]

    def mean_utility(packed: Tensor) -> Tensor:
        deltas, candidates = packed[:, :count].T, packed[:, count:].reshape(X.shape)
        utility = acqf.cost_aware_utility(X=candidates, deltas=deltas, sampler=acqf.cost_sampler)
        return utility.mean(0)

    packed = xp.concatenate([gains, X.reshape(len(X), -1)], -1)
    values, to_packed = member.by_autograd(mean_utility)(packed)

    def pullback() -> tuple[Array, Array]:
        by_packed: Array = to_packed(xp.ones_like(values))
        return by_packed[:, :count], by_packed[:, count:].reshape(X.shape)

    return values, pullback
