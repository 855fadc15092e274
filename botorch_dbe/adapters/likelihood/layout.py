"""A model's trainable parameters as one flat vector for each GP, and their constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.recognition import known_kind, learns
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import Backend

_LINKS = {torch.nn.functional.softplus: "softplus", torch.sigmoid: "sigmoid", torch.exp: "exp"}


class Layout:
    """The places of the parameters in a `B x size` array, with a row for each GP of a `batch`.

    With an empty `batch` there is one row, and the parameters may have any shapes.

    Attributes:
        parameters: The trainable parameters, in the order of their columns.
        xp: The backend on which the loss runs.
        count: The number B of GPs in the batch.
        size: The number of entries for each GP.
        places: The columns of each parameter.
        under_autograd: Whether an evaluation of the loss writes its raw values to the model.
    """

    under_autograd = True

    def __init__(self, parameters: Sequence[Parameter], batch: torch.Size, xp: Backend) -> None:
        self.parameters, self.xp = parameters, xp
        self.batch, self.count = batch, batch.numel()
        if self.count > 1 and any(one.shape[: len(batch)] != batch for one in parameters):
            raise Unsupported("the outputs of a batched model share a parameter")
        ends = np.cumsum([0, *(one.numel() // self.count for one in parameters)]).tolist()
        self.size = ends[-1]
        self.places = list(map(slice, ends, ends[1:]))

    def read(self) -> np.ndarray:
        """The model's present raw values, as `B x size`."""
        return self.flattened(self.parameters).cpu().double().numpy()

    def flattened(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors in the parameters' shapes, as `B x size`. It is on the CPU if any of them is."""
        rows = [one.detach().reshape(self.count, -1) for one in tensors]
        if any(one.is_cpu for one in rows):  # As are the bounds of a constraint registered late.
            rows = [one.cpu() for one in rows]
        return torch.cat(rows, 1)

    def write(self, raw: np.ndarray) -> None:
        """Copies `B x size` raw values into the model's parameters."""
        whole = self.xp.for_model(self.xp.from_numpy(raw))
        with torch.no_grad():
            for parameter, place in zip(self.parameters, self.places):
                parameter.copy_(whole[:, place].reshape(parameter.shape))

    def spread(self, value: Any, parameter: Tensor) -> Any:
        """What broadcasts against a parameter, as a number or a `B x 1 x size` NumPy array."""
        if not isinstance(value, Tensor):
            return value
        if value.numel() == 1:
            return value.item()
        each = value.detach().expand(parameter.shape).reshape(self.count, 1, -1)
        return each.cpu().double().numpy()


class Constraint(NamedTuple):
    """value = offset + factor * link(raw). Tensors broadcast against the parameter."""

    link: str | None  # A value of `_LINKS`, or None for the identity.
    offset: Any = 0.0
    factor: Any = 1.0


def _link(function: Any) -> str | None:
    if type(function) is torch.nn.Softplus and (function.beta, function.threshold) == (1, 20):
        return "softplus"
    return _LINKS.get(function)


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
