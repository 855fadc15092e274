"""From raw parameters to hyperparameters: offset + factor * link(raw)."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.utils.constraints import LogTransformedInterval, NonTransformedInterval
from gpytorch.constraints import GreaterThan, Interval, Positive

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.recognition import known_kind, learns

Link = Callable[[Backend, Array], tuple[Array, Array]]  # The value and its slope.


def _softplus(xp: Backend, raw: Array) -> tuple[Array, Array]:
    return xp.logaddexp(raw, 0.0 * raw), xp.expit(raw)


def _sigmoid(xp: Backend, raw: Array) -> tuple[Array, Array]:
    value = xp.expit(raw)
    return value, value * (1.0 - value)


def _exp(xp: Backend, raw: Array) -> tuple[Array, Array]:
    value = xp.exp(raw)
    return value, value


def _link(function: Any) -> Link | None:
    if type(function) is torch.nn.Softplus and (function.beta, function.threshold) == (1, 20):
        return _softplus
    known = {torch.nn.functional.softplus: _softplus, torch.sigmoid: _sigmoid, torch.exp: _exp}
    return known.get(function)


def read_constraint(constraint: Any) -> tuple[Link | None, Any, Any] | None:
    """The link, or None for the identity, with the offset and factor. None if it is unknown."""
    kinds = (Interval, GreaterThan, Positive, LogTransformedInterval, NonTransformedInterval)
    kind = None if constraint is None else known_kind(constraint, kinds)
    if constraint is None or (kind is not None and not constraint.enforced):
        return None, 0.0, 1.0
    if kind is None or learns(constraint) or (link := _link(constraint._transform)) is None:
        return None
    lower, upper = constraint
    if kind is Interval:
        return link, lower, upper - lower
    return link, lower if kind is GreaterThan else 0.0, 1.0
