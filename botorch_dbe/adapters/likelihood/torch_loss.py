"""What the losses in plain torch share: the model's own modules run under autograd."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters.likelihood.layout import Layout
from botorch_dbe.adapters.likelihood.loss import Loss
from botorch_dbe.adapters.likelihood.units import Units
from botorch_dbe.adapters.models.kernel_tree import parse_kernel
from botorch_dbe.gp.backend import HOST, NumpyBackend, backend_for, download
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock


class TorchLoss(Loss):
    """One loss for the whole model, which a subclass gives as a tensor in `objective`."""

    def __init__(self, owner: Any, parameters: Sequence[Parameter]) -> None:
        """The `mll` counts the priors of `owner`, which is itself or its model."""
        xp = backend_for(parameters[0].device)
        xp = NumpyBackend(home=xp.home) if xp.device == HOST else xp  # No compiled loop is used.
        self.hyper = Layout(parameters, torch.Size(), xp)
        self._priors = [found[1:4] for found in owner.named_priors()]

    @abstractmethod
    def objective(self) -> Tensor:
        """What the `mll` gives for the model as it is now, summed over any batch."""

    def __call__(
        self, rows: Sequence[int], raw: np.ndarray, gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        self.hyper.write(raw)
        with gpytorch_lock():
            try:
                loss = -self.objective().reshape(1)
            except torch.linalg.LinAlgError:  # The solver then takes a shorter step.
                return np.full(1, np.inf), np.zeros(raw.shape)
            if not gradient:
                return download(loss, None)[0], np.zeros(raw.shape)
            slopes = torch.autograd.grad(loss, self.hyper.parameters, materialize_grads=True)
        return download(loss, self.wide(self.hyper.flattened(slopes)))

    def log_prior(self, row: int, raw: np.ndarray) -> float:
        self.hyper.write(raw[None])
        with gpytorch_lock(), torch.no_grad():
            return float(self.of_priors())

    def of_priors(self, batch: Sequence[int] = ()) -> Tensor:
        """The priors' log density. One that lacks the `batch` counts once for each member."""
        each = (prior.log_prob(closure(module)) for module, prior, closure in self._priors)
        sums = (one.reshape(*one.shape[: len(batch)], -1).sum(-1) for one in each)
        return self.wide(sum(sums, self.hyper.parameters[0].new_zeros(batch)).sum())

    def wide(self, value: Any) -> Tensor:
        """A tensor or a lazy matrix, in float64 on the device of the linear algebra."""
        return to_dense(value).to(self.hyper.xp.device).double()

    def read_units(self, mll: Any, Y: Tensor, kernel: Any, Z: Tensor) -> Units:
        """For the targets Y, and the inputs Z of a `kernel`, which may be None."""
        d = Z.shape[-1]
        tree = None if kernel is None else parse_kernel(kernel, tuple(range(d)))
        return Units(mll, self.hyper, Y, tree, Z.reshape(1, -1, d), Z.requires_grad)
