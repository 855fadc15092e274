"""The value of the fantasies' gains, weighed against the cost of the candidates."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from botorch_dbe.adapters.known import (
    AffineFidelityCostModel,
    IdentityMCObjective,
    InverseCostWeightedUtility,
)
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported, known_kind
from botorch_dbe.runtime.gpytorch_lock import holds_gpytorch

# `b` values, and their pullback to the gains and, if they depend on them, to the candidates.
Result = tuple[Array, Callable[[], tuple[Array, Array | None]]]


def read_utility(acqf: Any, surrogate: Surrogate) -> Callable[[Array, Array], Result]:
    """The mean utility, from `b x num_fantasies` gains and `b x q x d` candidates."""
    xp, utility = surrogate.xp, getattr(acqf, "cost_aware_utility", None)
    if utility is None:
        return partial(_mean_gain, xp)
    if holds_gpytorch(utility) or surrogate.member.count is not None:
        raise Unsupported("the cost comes from a GP, or is weighed against an ensemble's gain")
    by_autograd = partial(_called, acqf, surrogate.member)
    if not _has_affine_cost(utility):
        return by_autograd
    model = utility.cost_model
    weights = (
        xp.from_torch(model.weights.to(surrogate.dtype)) @ xp.eye(surrogate.d)[model.fidelity_dims]
    )

    def per_cost(gains: Array, X: Array) -> Result:
        costs = X @ weights + float(model.fixed_cost)
        if (costs <= 0).any():
            return by_autograd(gains, X)  # For BoTorch's error.
        cost = costs.sum(-1)[:, None]
        # A gain is divided by the cost, and a loss is multiplied by it.
        factor = xp.where(gains > 0, 1.0 / cost, cost)
        utilities = factor * gains

        def pullback() -> tuple[Array, Array]:
            # d utility / d cost = -|utility| / cost
            by_cost = -abs(utilities).mean(-1)[:, None] / cost
            return factor / gains.shape[1], by_cost[..., None] * weights

        return utilities.mean(-1), pullback

    return per_cost


def _has_affine_cost(utility: Any) -> bool:
    if not known_kind(utility, [InverseCostWeightedUtility]) or utility._log:
        return False
    model = utility.cost_model
    transformed = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
    plain = utility._use_mean and known_kind(utility.cost_objective, [IdentityMCObjective])
    return bool(plain and known_kind(model, [AffineFidelityCostModel]) and not transformed)


def _mean_gain(xp: Backend, gains: Array, X: Array) -> Result:
    return gains.mean(-1), lambda: (xp.ones_like(gains) / gains.shape[1], None)


def _called(acqf: Any, member: BatchMember, gains: Array, X: Array) -> Result:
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
