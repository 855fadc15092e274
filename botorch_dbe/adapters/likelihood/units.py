"""What the training data say about the size of each hyperparameter, before any fit."""

from typing import Any

import numpy as np
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood.layout import Layout
from botorch_dbe.adapters.models.kernel_tree import KernelNode, expanded
from botorch_dbe.adapters.recognition import known_kind
from botorch_dbe.gp.backend import Array, as_array

NOISE_SHARE = 0.3  # Of the outcomes' variance, at a start that may explain only a part of it.
_LENGTHSCALE_SHARE = 0.2  # Of the inputs' diameter. It is the mode of BoTorch's default prior.
_INDUCING_WIDTH = 0.2  # Of a span, for one point. A seventh or five times that takes more steps.
_STEEP = 2e-4  # The width of a prior's edge, as a share of its place. Beyond it lies no real gain.
_FAINT = 0.05  # Smaller correlations say nothing about a distance.
_UNCORRELATED = 40.0  # So many lengthscales apart, every stationary kernel is below 1e-17.


class Units:
    """The scales of the data of B GPs with p hyperparameters each.

    Attributes:
        observations: The number of each GP's targets.
        variances: The variance of each GP's targets.
        typical: `B x p` values that suit the data, and NaN where we know of none.
        shortest: `B x p`. Below it a lengthscale gives the same loss. It is 0 for all others.
        largest: `B x p` values that a prior makes as good as upper bounds, or else inf.
        widths: `B x p`, the solver's unit for each value that has no constraint.
        has_latent_points: Whether the fit places points, which gives it many local optima.
        has_lengthscale_prior: Whether any lengthscale has a prior.
    """

    def __init__(
        self, gp: Any, hyper: Layout, Y: Tensor, kernel: KernelNode | None, Z: Array, learns_Z: bool
    ) -> None:
        """Y has the targets, and Z the `B x n x d` inputs of the `kernel` when the fit starts."""
        targets = as_array(Y).reshape(hyper.count, -1)
        self.observations = targets.shape[1]
        self.variances = targets.var(1)
        self.typical = np.full((hyper.count, hyper.size), np.nan)
        self.shortest, self.widths = self.typical.copy(), np.ones(self.typical.shape)
        self.largest = np.full(self.typical.shape, np.inf)
        self.has_latent_points = False
        self.has_lengthscale_prior = any("lengthscale" in name for name, *_ in gp.named_priors())
        self._places = dict(zip(map(id, hyper.parameters), hyper.places))
        self._inputs = as_array(Z)
        self._gaps_decide = not learns_Z and not self.has_lengthscale_prior
        modules = list(gp.modules())
        with np.errstate(all="ignore"):
            variance = self.variances[:, None]
            if kernel is not None:
                self._read_kernel(kernel, (1.0 - NOISE_SHARE) * variance)
            for module in modules:
                if isinstance(module, compat.HomoskedasticNoise):
                    self._set(self.typical, module.raw_noise, NOISE_SHARE * variance)
            self.typical[~(self.typical > 0.0)] = np.nan  # A constant column has no scale.
        for module in modules:
            if isinstance(module, compat.ConstantMean):
                self._set(self.typical, module.raw_constant, targets.mean(1)[:, None])
        self.shortest[~np.isfinite(self.shortest)] = 0.0

    def read_inducing_points(self, Z: Tensor) -> None:
        """Each of m points explains 1/m of the data, so the loss is that much flatter in it."""
        if (place := self._places.get(id(Z))) is not None:
            spans = np.ptp(self._inputs[0], 0)
            width = _INDUCING_WIDTH * np.where(spans > 0.0, spans, 1.0) * np.sqrt(Z.shape[-2])
            self.widths[:, place] = np.resize(width, Z.numel())

    def read_latent_points(self, points: Tensor, kernel: Any, Y: Tensor) -> None:
        """Places `t x k` points so that an RBF kernel has about the correlations of Y's t rows."""
        if id(points) not in self._places:
            return
        with np.errstate(all="ignore"):
            correlations = np.nan_to_num(np.atleast_2d(np.corrcoef(as_array(Y))))
        # Classical scaling: centred, -distance² / 2 = log(correlation) is the points' Gram matrix.
        centring = np.eye(len(Y)) - 1.0 / len(Y)
        sizes, axes = np.linalg.eigh(centring @ np.log(correlations.clip(_FAINT)) @ centring)
        found, k = as_array(points), min(points.shape)
        found[:, :k] = (axes * np.sqrt(sizes.clip(0.0)))[:, ::-1][:, :k]
        lengthscale = as_array(kernel.lengthscale) if kernel.has_lengthscale else 1.0
        self._set(self.typical, points, (found * lengthscale).reshape(1, -1))
        self.has_latent_points = True

    def read_wall(self, kernel: Any) -> None:
        """A line search cannot follow the steep edge of a box prior on a `ScaleKernel`."""
        prior: Any = getattr(kernel, "outputscale_prior", None)
        is_box = known_kind(prior, [compat.SmoothedBoxPrior]) and prior._transform is None
        if is_box and (prior.sigma <= _STEEP * prior.b).all():
            self._set(self.largest, kernel.raw_outputscale, as_array(prior.b).reshape(1, -1))

    def _set(self, table: np.ndarray, parameter: Any, values: np.ndarray) -> None:
        """An entry that serves several features, or several kernels, gets their least value."""
        if (place := self._places.get(id(parameter))) is not None:
            if values.shape[1] != place.stop - place.start:
                values = np.fmin.reduce(values, 1, keepdims=True)
            table[:, place] = np.fmin(table[:, place], values)

    def _read_kernel(self, node: KernelNode, variance: np.ndarray) -> bool:
        """Returns whether the kernel has a factor that takes on the `B x 1` `variance`."""
        node, one = expanded(node), np.ones(variance.shape)
        if node.form == "scale":
            self._set(self.typical, node.module.raw_outputscale, variance)
            self._read_kernel(node.children[0], one)
            return True
        if node.children:
            taken = False
            for child in node.children:
                left = one if taken and node.form == "product" else variance
                taken |= self._read_kernel(child, left)
            return taken
        Z = self._inputs[..., list(node.columns)]
        if node.form == "linear":
            squares = np.square(Z).mean(1).sum(1, keepdims=True)
            self._set(self.typical, node.module.raw_variance, variance / squares)
        elif node.form in ("stationary", "module") and node.module.has_lengthscale:
            self._read_lengthscales(node, Z)
        return node.form == "linear"

    def _read_lengthscales(self, node: KernelNode, Z: np.ndarray) -> None:
        parameter, spans = node.module.raw_lengthscale, np.ptp(Z, 1)
        diameters = spans * np.sqrt(spans.shape[1])
        if parameter.shape[-1] != spans.shape[1]:
            diameters = np.linalg.norm(spans, axis=1, keepdims=True)
        self._set(self.typical, parameter, _LENGTHSCALE_SHARE * diameters)
        if self._gaps_decide and node.form == "stationary" and not any(node.module.named_priors()):
            gaps = np.diff(np.sort(Z, 1), axis=1)
            least = gaps.min(1, where=gaps > 0.0, initial=np.inf)
            self._set(self.shortest, parameter, least / _UNCORRELATED)
