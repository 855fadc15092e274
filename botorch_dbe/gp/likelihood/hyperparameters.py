"""A model's trainable parameters as one flat vector for each GP of its batch.

The optimizer moves the raw vectors. `Hyperparameters.at` applies the constraints and gives a
`Point`. Each quantity in the loss is a `Source`: called with the point, it returns its value and a
function that adds the loss's gradient by that value to the point's total.

Of the B GPs in the batch, k are evaluated at a time. Every array has them along its first axis.
"""

from collections.abc import Callable, Sequence
from inspect import getattr_static
from typing import Any

import numpy as np
import torch
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.likelihood.constraints import Link, read_constraint
from botorch_dbe.gp.pullbacks import zero_pullback
from botorch_dbe.gp.recognition import Unsupported
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

# A quantity at a point, and the function that takes the loss's derivatives by it.
Source = Callable[["Point"], tuple[Array, Callable[[Array], None]]]

# The properties that are no more than the constrained value of `raw_` and their name.
_CONSTRAINED = (
    *(kernels.Kernel.lengthscale, kernels.ScaleKernel.outputscale, kernels.LinearKernel.variance),
    *(kernels.IndexKernel.var, PositiveIndexKernel.covar_factor),
    *(ConstantMean.constant, HomoskedasticNoise.noise),
)


class Hyperparameters:
    """The layout of the parameters in a `B x size` array, and their constraints.

    Attributes:
        parameters: The trainable parameters, in the order of their columns.
        batch: The model's batch shape.
        count: The number B of GPs in the batch.
        size: The number of entries for each GP.
        under_autograd: Whether any source calls the model's own modules. If so, each evaluation
            writes its raw values into the model.
    """

    def __init__(self, parameters: Sequence[Parameter], batch: torch.Size, xp: Backend) -> None:
        self.parameters, self.xp = parameters, xp
        self.batch, self.count = batch, batch.numel()
        if self.count > 1 and any(one.shape[: len(batch)] != batch for one in parameters):
            raise Unsupported("the outputs of a batched model share a parameter")
        ends = np.cumsum([0, *(one.numel() // self.count for one in parameters)]).tolist()
        self.size = ends[-1]
        self._places = list(map(slice, ends, ends[1:]))
        self._place = {id(one): place for one, place in zip(parameters, self._places)}
        self._constraints: dict[int, Any] = {}
        self._links: dict[Link, Array] = {}  # With the mask of the entries that it applies to.
        self._offset, self._factor = self.zeros(), self.zeros() + 1.0
        self.under_autograd = False

    def zeros(self) -> Array:
        return self.xp.zeros((self.count, self.size))

    def read(self) -> np.ndarray:
        """The model's present raw values, as `B x size`."""
        return self.joined(self.parameters).cpu().double().numpy()

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([one.detach().reshape(self.count, -1) for one in tensors], 1)

    def write(self, raw: np.ndarray) -> None:
        """Copies `B x size` raw values into the model's parameters."""
        whole = torch.from_numpy(raw).to(self.parameters[0].device)
        with torch.no_grad():
            for parameter, place in zip(self.parameters, self._places):
                parameter.copy_(whole[:, place].reshape(parameter.shape))

    def spread(self, value: Any, parameter: Tensor) -> Array:
        """What broadcasts against a parameter, in the layout of its place."""
        if not isinstance(value, Tensor):
            return value
        if value.numel() == 1:
            return value.item()
        return self.xp.from_torch(value.expand(parameter.shape).reshape(self.count, -1))

    def place(self, module: Any, name: str) -> tuple[slice, Parameter] | None:
        """The columns of a module's attribute in a point's `values`, and its raw parameter.

        This also registers its constraint. None if the attribute has no closed form.
        """
        parameter, constraint = module._parameters.get(name), None
        if any(getattr_static(type(module), name, None) is one for one in _CONSTRAINED):
            parameter = module._parameters.get(f"raw_{name}")
            constraint = module._modules.get(f"raw_{name}_constraint")
        place, form = self._place.get(id(parameter)), read_constraint(constraint)
        if place is None or form is None:
            return None
        if self._constraints.setdefault(id(parameter), constraint) is not constraint:
            return None
        link, offset, factor = form
        if link is not None:
            mask: Array = self._links.setdefault(link, self.xp.zeros(self.size) > 0)
            mask[place] = True
            self._offset[:, place] = self.spread(offset, parameter)
            self._factor[:, place] = self.spread(factor, parameter)
        return place, parameter

    def source(self, module: Any, name: str, ndim: int) -> Source:
        """An attribute with `ndim` axes besides the batch's, as `k x size`."""
        found = self.place(module, name)
        if found is None:
            return self.traced(lambda: getattr(module, name)[..., None].flatten(-ndim - 1), 1)
        place = found[0]

        def closed(point: Point) -> tuple[Array, Callable[[Array], None]]:
            def add(by: Array) -> None:
                shared = place.stop - place.start < by.shape[1]
                point.by_values[:, place] += by.sum(1)[:, None] if shared else by

            return point.values[:, place], add

        return closed

    def traced(self, function: Callable[[], Tensor], ndim: int) -> Source:
        """What the model's own modules compute, with `ndim` axes besides the batch's."""

        def each() -> Tensor:
            tensor = function()
            shape = tensor.shape[tensor.ndim - ndim :]
            return tensor.expand(self.batch + shape).reshape(self.count, *shape).double()

        first = each()
        if not first.requires_grad:
            fixed = self.xp.from_torch(first)
            return lambda point: (fixed[point.rows], zero_pullback)
        self.under_autograd = True

        def by_autograd(point: Point) -> tuple[Array, Callable[[Array], None]]:
            with gpytorch_lock():
                tensor = each()[point.rows]

            def add(by: Array) -> None:
                point.grad_outputs.append((tensor, by))

            return self.xp.from_torch(tensor), add

        return by_autograd

    def at(self, rows: Sequence[int], raw: np.ndarray) -> "Point":
        """Starts an evaluation of the GPs in `rows`, at their `k x size` raw values."""
        xp = self.xp
        chosen: Any = slice(None) if list(rows) == list(range(self.count)) else list(rows)
        if self.under_autograd:
            whole = raw if isinstance(chosen, slice) else self.read()
            whole[chosen] = raw
            self.write(whole)
        values = given = xp.from_numpy(raw)
        derivatives: Array = 1.0
        for link, mask in self._links.items():
            value, derivative = link(xp, given)
            values = xp.where(mask, self._offset[chosen] + self._factor[chosen] * value, values)
            derivatives = xp.where(mask, self._factor[chosen] * derivative, derivatives)
        return Point(self, chosen, values, derivatives)


class Point:
    """One evaluation of the loss, which gathers the gradient as the sources report to it.

    Attributes:
        rows: The k GPs that are evaluated, as an index into the batch.
        values: `k x size`, the parameters after their constraints.
        by_values: `k x size`, the gradient by `values` so far.
        grad_outputs: Each tensor that was computed under autograd, with the gradient by it.
    """

    def __init__(
        self, owner: Hyperparameters, rows: Any, values: Array, derivatives: Array
    ) -> None:
        self._owner = owner
        self._derivatives = derivatives
        self.rows = rows
        self.values = values
        self.by_values = owner.xp.zeros(values.shape)
        self.grad_outputs: list[tuple[Tensor, Array]] = []

    def gradient(self) -> Array:
        """`k x size`: by_raw = by_values d(values)/d(raw), plus what autograd finds."""
        owner = self._owner
        gradient = self.by_values * self._derivatives
        if not self.grad_outputs:
            return gradient
        tensors = [tensor for tensor, _ in self.grad_outputs]
        grad_outputs = [
            owner.xp.to_torch(by).sum_to_size(tensor.shape) for tensor, by in self.grad_outputs
        ]
        by = torch.autograd.grad(tensors, owner.parameters, grad_outputs, materialize_grads=True)
        return gradient + owner.xp.from_torch(owner.joined(by))[self.rows]
