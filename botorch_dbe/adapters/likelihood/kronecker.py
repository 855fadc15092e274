"""The loss of `KroneckerMultiTaskGP`, `HigherOrderGP` and `LatentKroneckerGP`, in one form.

Each has its outcomes on a grid, with the covariance A₁ ⊗ … ⊗ Aₖ + I ⊗ Σ. The noise Σ = L Lᵀ is that
of the last axis. Multiplying that axis by L⁻¹ makes the noise white, and needs no rank of any Aᵢ.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.torch_loss import TorchLoss
from botorch_dbe.adapters.recognition import recognise
from botorch_dbe.gp.density.kronecker import log_density

Prior = tuple[list[Any], Any]  # The factors Aᵢ, and a mean that broadcasts to the grid.


def _multi_task(gp: Any, X: Tensor) -> Prior:
    kernel = gp.covar_module
    X_seen = X if kernel.active_dims is None else X.index_select(-1, kernel.active_dims)
    of_points = kernel.data_covar_module.forward(X_seen, X_seen)
    return [of_points, kernel.task_covar_module._eval_covar_matrix()], gp.mean_module(X)


def _higher_order(gp: Any, X: Tensor) -> Prior:
    inputs = [X, *gp.latent_parameters]
    return [kernel(one) for kernel, one in zip(gp.covar_modules, inputs)], X.new_zeros(())


def _latent(gp: Any, X: Tensor) -> Prior:
    T = gp.train_inputs[1]
    mean = gp.mean_module_X(X)[..., None] * gp.mean_module_T(T)[..., None, :]
    return [gp.covar_module_X(X), gp.covar_module_T(T)], mean


# Each model's prior at its transformed inputs, and the kernel of those.
MODELS: dict[type, tuple[Callable[[Any, Tensor], Prior], Callable[[Any], Any]]] = {
    compat.KroneckerMultiTaskGP: (_multi_task, lambda gp: gp.covar_module.data_covar_module),
    compat.HigherOrderGP: (_higher_order, lambda gp: gp.covar_modules[0]),
    compat.LatentKroneckerGP: (_latent, lambda gp: gp.covar_module_X),
}


class KroneckerLoss(TorchLoss):
    """`ExactMarginalLogLikelihood` of one of the `MODELS`."""

    def __init__(self, mll: Any, parameters: Sequence[Parameter]) -> None:
        super().__init__(mll.model, parameters)
        self._gp = gp = mll.model
        recognise(mll, "loss", [compat.ExactMarginalLogLikelihood])
        kind = recognise(gp, "model", MODELS)
        self._has_tasks = kind is compat.KroneckerMultiTaskGP
        noise = compat.MultitaskGaussianLikelihood if self._has_tasks else compat.GaussianLikelihood
        recognise(gp.likelihood, "likelihood", [noise])
        if self._has_tasks:
            recognise(gp.covar_module, "kernel", [compat.MultitaskKernel])
            recognise(gp.covar_module.task_covar_module, "kernel", [compat.IndexKernel])
        self._prior, kernel = MODELS[kind]
        X = gp.transform_inputs(gp.train_inputs[0])
        self._batch, grid = X.shape[:-2], [one.shape[-1] for one in self._prior(gp, X)[0]]
        observed = getattr(gp, "mask_valid", torch.ones(grid, dtype=torch.bool))
        self._missing = ~observed.to(self.hyper.xp.device).view(grid)
        targets = self.wide(gp.train_targets).reshape(*self._batch, -1)
        self._count = targets.shape[-1]
        self._Y = targets.new_zeros(*self._batch, *grid).masked_scatter(~self._missing, targets)
        self.units = self.read_units(mll, targets, kernel(gp), X)
        self.is_regression = not self._batch
        if kind is compat.HigherOrderGP and not self._batch:
            for axis, points in enumerate(gp.latent_parameters, 1):
                rows = self._Y.movedim(axis, 0).flatten(1)
                self.units.read_latent_points(points, gp.covar_modules[axis], rows)

    def objective(self) -> Tensor:
        gp, batch = self._gp, self._batch
        factors, mean = self._prior(gp, gp.transform_inputs(gp.train_inputs[0]))
        *factors, last = map(self.wide, factors)
        L = torch.linalg.cholesky(self._noise())
        whiten = torch.linalg.solve_triangular(L, self._identity(), upper=False)
        factors = [A.expand(*batch, -1, -1) for A in (*factors, whiten @ last @ whiten.mT)]
        rows = (self._Y - self.wide(mean)).flatten(len(batch), -2)
        residuals = (rows @ whiten.mT).view(self._Y.shape)
        # Whitening divides each cell's density by L's diagonal entry. Where cells are missing,
        # L is a multiple of the identity.
        log_scales = L.diagonal(0, -2, -1).log().mean(-1).expand(batch)
        total = self.of_priors(batch) - self._count * log_scales.sum()
        for i in np.ndindex(*batch):
            total = total + log_density([A[i] for A in factors], residuals[i], self._missing)
        return total / self._count

    def _identity(self) -> Tensor:
        return torch.eye(self._Y.shape[-1], dtype=torch.float64, device=self._Y.device)

    def _noise(self) -> Tensor:
        """Σ, with any batch dimensions."""
        likelihood, identity = self._gp.likelihood, self._identity()
        is_shared = not self._has_tasks or likelihood.has_global_noise
        shared = self.wide(likelihood.noise)[..., None] * identity if is_shared else 0 * identity
        if not self._has_tasks or not likelihood.has_task_noise:
            return shared
        own = (
            likelihood.task_noise_covar if likelihood.rank else likelihood.task_noises.diag_embed()
        )
        return shared + self.wide(own)
