"""A model's trainable parameters as one vector for each GP of its batch, and what is read from it.

Of the B GPs, k are evaluated at a time. Every array has them along its first axis.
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
    def __init__(self, parameters: Sequence[Parameter], batch: torch.Size, xp: Backend) -> None:
        self.parameters, self.batch, self.count, self.xp = parameters, batch, batch.numel(), xp
        if self.count > 1 and any(one.shape[: len(batch)] != batch for one in parameters):
            raise Unsupported("the outputs of a batched model share a parameter")
        ends = np.cumsum([0, *(one.numel() // self.count for one in parameters)]).tolist()
        self.size, self._places = ends[-1], list(map(slice, ends, ends[1:]))
        self._place = {id(one): place for one, place in zip(parameters, self._places)}
        self._constraints: dict[int, Any] = {}
        self._links: dict[Link, Array] = {}  # With the mask of the entries that it applies to.
        self._offset, self._factor = self.zeros(), self.zeros() + 1.0
        self.under_autograd = False

    def zeros(self) -> Array:
        return self.xp.zeros((self.count, self.size))

    def read(self) -> np.ndarray:
        """`B x size`."""
        return self.joined(self.parameters).cpu().double().numpy()

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([one.detach().reshape(self.count, -1) for one in tensors], 1)

    def write(self, raw: np.ndarray) -> None:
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
        """Where the attribute is among a point's `values`, if it has a closed form."""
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
        if (found := self.place(module, name)) is None:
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

        if not (first := each()).requires_grad:
            fixed = self.xp.from_torch(first)
            return lambda point: (fixed[point.rows], zero_pullback)
        self.under_autograd = True

        def by_autograd(point: Point) -> tuple[Array, Callable[[Array], None]]:
            with gpytorch_lock():
                tensor = each()[point.rows]
            return self.xp.from_torch(tensor), lambda by: point.seeds.append((tensor, by))

        return by_autograd

    def at(self, rows: Sequence[int], raw: np.ndarray) -> "Point":
        xp = self.xp
        chosen: Any = slice(None) if list(rows) == list(range(self.count)) else list(rows)
        if self.under_autograd:
            whole = raw if isinstance(chosen, slice) else self.read()
            whole[chosen] = raw
            self.write(whole)
        values = given = xp.from_numpy(raw)
        slopes: Array = 1.0
        for link, mask in self._links.items():
            value, slope = link(xp, given)
            values = xp.where(mask, self._offset[chosen] + self._factor[chosen] * value, values)
            slopes = xp.where(mask, self._factor[chosen] * slope, slopes)
        return Point(self, chosen, values, slopes)


class Point:
    """One evaluation: the constrained `values`, and the derivatives that are being gathered."""

    def __init__(self, owner: Hyperparameters, rows: Any, values: Array, slopes: Array) -> None:
        self._owner, self._slopes, self.rows, self.values = owner, slopes, rows, values
        self.by_values = owner.xp.zeros(values.shape)
        self.seeds: list[tuple[Tensor, Array]] = []

    def gradient(self) -> Array:
        """By the raw parameters."""
        owner, gradient = self._owner, self.by_values * self._slopes
        if not self.seeds:
            return gradient
        tensors = [tensor for tensor, _ in self.seeds]
        seeds = [owner.xp.to_torch(by).sum_to_size(tensor.shape) for tensor, by in self.seeds]
        by = torch.autograd.grad(tensors, owner.parameters, seeds, materialize_grads=True)
        return gradient + owner.xp.from_torch(owner.joined(by))[self.rows]
