"""GPyTorch's parameter constraints in closed form: value = offset + factor * link(raw)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import known_kind, learns
from botorch_dbe.gp.density.program import Node

Link = Callable[[Node], Node]


class Constraint(NamedTuple):
    """The map from a raw parameter to its value. Tensors broadcast against the parameter."""

    link: Link | None  # None for the identity.
    offset: Any = 0.0
    factor: Any = 1.0


def _link(function: Any) -> Link | None:
    if type(function) is torch.nn.Softplus and (function.beta, function.threshold) == (1, 20):
        return Node.softplus
    softplus = torch.nn.functional.softplus
    return {softplus: Node.softplus, torch.sigmoid: Node.sigmoid, torch.exp: Node.exp}.get(function)


def read_constraint(constraint: Any) -> Constraint | None:
    """The closed form of a GPyTorch constraint, or None if it has none."""
    if constraint is None:
        return Constraint(link=None)
    kinds = (
        compat.Interval,
        compat.GreaterThan,
        compat.Positive,
        compat.LogTransformedInterval,
        compat.NonTransformedInterval,
    )
    kind = known_kind(constraint, kinds)
    if kind is None:
        return None
    if not constraint.enforced:
        return Constraint(link=None)
    if learns(constraint):
        return None
    link = _link(constraint._transform)
    if link is None:
        return None
    lower, upper = constraint
    if kind is compat.Interval:
        return Constraint(link, offset=lower, factor=upper - lower)
    if kind is compat.GreaterThan:
        return Constraint(link, offset=lower)
    return Constraint(link)
