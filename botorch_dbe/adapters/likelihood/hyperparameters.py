"""A model's trainable parameters as the variables of the exact loss's `Program`.

The optimizer moves the raw vectors, which are the first variables of the program. A part of the
model that has no closed form is *traced*: its own modules compute it, its entries are more
variables of the program, and autograd takes the gradient by them back to the raw parameters.

Of the B GPs in the batch, k are evaluated at a time. Every array has them along its first axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.layout import Layout, read_constraint
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.density.program import Node, Program
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock

# The properties that are no more than the constrained value of `raw_` and their name.
_CONSTRAINED = (
    *(compat.Kernel.lengthscale, compat.ScaleKernel.outputscale, compat.LinearKernel.variance),
    *(compat.IndexKernel.var, compat.PositiveIndexKernel.covar_factor),
    *(
        compat.ConstantMean.constant,
        compat.HomoskedasticNoise.noise,
        compat.LinearTruncatedFidelityKernel.power,
    ),
    *(compat.DownsamplingKernel.power, compat.DownsamplingKernel.offset),
    *(compat.ExponentialDecayKernel.power, compat.ExponentialDecayKernel.offset),
)


class Hyperparameters(Layout):
    """The parameters and their constrained values, as nodes of a program.

    Attributes:
        program: The steps from the variables to the loss, to which each reader adds its own.
    """

    def __init__(self, parameters: Sequence[Parameter], batch: torch.Size, xp: Backend) -> None:
        super().__init__(parameters, batch, xp)
        self.program = Program(xp)
        self._raw = {
            id(one): self.program.variable(one.numel() // self.count) for one in parameters
        }
        self._values: dict[tuple[int, int], Node | None] = {}  # By parameter and constraint.
        self._traced: list[Callable[[], Tensor]] = []
        self.under_autograd = False  # Until a part is traced.

    def closed_form(self, module: Any, name: str) -> tuple[Node, Parameter] | None:
        """A module's attribute as a row, and its raw parameter. None if it has no closed form."""
        parameter, constraint = module._parameters.get(name), None
        attribute = getattr(type(module), name, None)
        if any(attribute is one for one in _CONSTRAINED):
            parameter = module._parameters.get(f"raw_{name}")
            constraint = module._modules.get(f"raw_{name}_constraint")
        if id(parameter) not in self._raw:
            return None
        key = id(parameter), id(constraint)
        if key not in self._values:
            self._values[key] = self._constrained(parameter, constraint)
        value = self._values[key]
        return None if value is None else (value, parameter)

    def _constrained(self, parameter: Parameter, constraint: Any) -> Node | None:
        raw, form = self._raw[id(parameter)], read_constraint(constraint)
        if form is None:
            return None
        if form.link is None:
            return raw
        factor, offset = self.spread(form.factor, parameter), self.spread(form.offset, parameter)
        return getattr(raw, form.link)() * factor + offset

    def value(self, module: Any, name: str, ndim: int) -> Node:
        """An attribute with `ndim` axes besides the batch's, as a row."""
        found = self.closed_form(module, name)
        if found is None:
            return self.traced(lambda: getattr(module, name)[..., None].flatten(-ndim - 1), 1)
        return found[0]

    def traced(self, function: Callable[[], Tensor], ndim: int) -> Node:
        """What the model's own modules compute, with `ndim` axes besides the batch's."""
        batch, count = self.batch, self.count  # With `self` in it, `each` would close a cycle.

        def each() -> Tensor:
            tensor = function()
            shape = tensor.shape[tensor.ndim - ndim :]
            matrix = (1, 1, *shape)[-2:]
            return tensor.expand(batch + shape).reshape(count, *matrix)

        first = each()
        if not first.requires_grad:
            return self.program.constant(self.xp.from_torch(first))
        self._traced.append(each)
        self.under_autograd = True
        return self.program.variable(*first.shape[1:])

    def variables(
        self, rows: Sequence[int], raw: np.ndarray
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The program's variables at the `k x size` raw values of the GPs in `rows`.

        The pullback goes from the gradient by the variables to that by the raw values.
        """
        xp = self.xp
        if not self._traced:
            return xp.from_numpy(raw), lambda by: by
        chosen: Any = slice(None) if list(rows) == list(range(self.count)) else list(rows)
        whole = raw if isinstance(chosen, slice) else self.read()
        whole[chosen] = raw
        self.write(whole)
        with gpytorch_lock():
            tensors = [each()[chosen] for each in self._traced]

        def pullback(by: Array) -> Array:
            sizes = [one.shape[1] * one.shape[2] for one in tensors]
            parts = xp.for_model(by[:, self.size :]).split(sizes, 1)
            by_tensors = [part.reshape(one.shape) for part, one in zip(parts, tensors)]
            found = torch.autograd.grad(
                tensors, self.parameters, by_tensors, materialize_grads=True
            )
            return by[:, : self.size] + xp.from_torch(self.flattened(found))[chosen]

        entries = [xp.from_torch(one).reshape(len(raw), -1) for one in tensors]
        return xp.concatenate([xp.from_numpy(raw), *entries], 1), pullback
