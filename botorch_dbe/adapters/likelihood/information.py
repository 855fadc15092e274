"""The average information of an exact GP: an estimate of its loss's Hessian for Newton steps.

With the noise in K, α = K⁻¹ r, and uⱼ = (dK / dθⱼ) α, the mean of the observed and the expected
information is uⱼᵀ K⁻¹ uₖ / 2. For a stationary kernel with the scale s, g = -2 dk/d(r²), and
z = x / lengthscale:

    by log s:               u = s k α
    by a log lengthscale:   uₐ = s Σ_b g_ab (z_a - z_b)² α_b
    by the log noise:       u = noise α

A constant mean has 1ᵀ K⁻¹ 1. The estimate only steers the steps: the loss decides where they end.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.layout import Layout
from botorch_dbe.adapters.models.kernel_tree import KernelNode
from botorch_dbe.gp.backend import Array, TorchBackend
from botorch_dbe.gp.prior.stationary import rbf


class AverageInformation:
    """For one GP on the `n x d` inputs X, with a stationary `kernel` that may be scaled.

    Attributes:
        is_complete: Whether it covers all parameters.
    """

    def __init__(self, gp: Any, hyper: Layout, kernel: KernelNode, X: Array) -> None:
        self._hyper, self._base = hyper, kernel.children[0] if kernel.form == "scale" else kernel
        self._X = hyper.xp.to_torch(X)[:, list(self._base.columns)]
        self._X = self._X - self._X.mean(0)
        self._places = dict(zip(map(id, hyper.parameters), hyper.places))
        self._owners = {"lengthscale": self._base.module} if self._base.form == "stationary" else {}
        if kernel.form == "scale":
            self._owners["outputscale"] = kernel.module
        for module in gp.modules():
            if isinstance(module, compat.HomoskedasticNoise) and module.raw_noise.numel() == 1:
                self._owners["noise"] = module
            elif isinstance(module, compat.ConstantMean):
                self._owners["constant"] = module
        covered = {id(getattr(module, f"raw_{name}")) for name, module in self._owners.items()}
        self.is_complete = "lengthscale" in self._owners and covered >= set(self._places)

    def __call__(self, raw: np.ndarray, *arrays: Array) -> np.ndarray:
        """`p x p`, by the `p` raw values, where the `arrays` are s k, α and W = K⁻¹ - α αᵀ."""
        gram, alpha, W = (self._hyper.xp.to_torch(one[0]) for one in arrays)
        found = {name: self._value_and_slope(name, raw) for name in self._owners}
        values = {name: value for name, (value, _) in found.items()}
        scale, z = values.get("outputscale", 1.0), self._X / values["lengthscale"]
        G = gram if self._base.radial is rbf else self._slopes(z).mul_(scale)  # s g
        sums = G @ (alpha[:, None] * torch.cat([torch.ones_like(z[:, :1]), z, z * z], 1))
        plain, linear, squared = sums.split([1, z.shape[1], z.shape[1]], 1)
        by_log = {
            "lengthscale": z * z * plain - 2 * z * linear + squared,
            "outputscale": (gram @ alpha)[:, None],
            "noise": values.get("noise", 0.0) * alpha[:, None],
        }
        U, of_mean = alpha.new_zeros(len(alpha), len(raw)), alpha.new_zeros(len(raw))
        for name, (value, slope) in found.items():
            if (place := self._place(name)) is None:
                continue
            if name == "constant":
                U[:, place], of_mean[place] = slope, 1.0
            else:
                U[:, place] = by_log[name].sum_to_size(len(alpha), len(value)) * slope / value
        whole = U.T @ (W @ U) + torch.outer(alpha @ U, alpha @ U)
        of_kernel = 1.0 - of_mean
        shares = 0.5 * torch.outer(of_kernel, of_kernel) + torch.outer(of_mean, of_mean)
        return (whole * shares).numpy(force=True)

    def _slopes(self, z: Tensor) -> Tensor:
        norms = z.square().sum(1)
        r2 = torch.addmm(norms, z, z.T, alpha=-2.0).add_(norms[:, None]).fill_diagonal_(0.0)
        return self._base.radial(TorchBackend(z.device), r2)[1]()

    def _place(self, name: str) -> slice | None:
        return self._places.get(id(getattr(self._owners[name], f"raw_{name}")))

    def _value_and_slope(self, name: str, raw: np.ndarray) -> tuple[Tensor, Tensor]:
        """A hyperparameter's entries, and their derivatives by the raw ones."""
        module, place = self._owners[name], self._place(name)
        parameter = getattr(module, f"raw_{name}")
        own = parameter.detach() if place is None else parameter.new_tensor(raw[place])
        own = own.reshape(parameter.shape).requires_grad_()
        constraint = module.constraint_for_parameter_name(f"raw_{name}")
        value = own if constraint is None else constraint.transform(own)
        (slope,) = torch.autograd.grad(value.sum(), own)
        return tuple(one.detach().flatten().to(self._X.device).double() for one in (value, slope))
