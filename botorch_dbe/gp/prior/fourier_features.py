"""Draws from a GP's prior, as weighted sums of random Fourier features.

BoTorch draws F frequencies w, and for each path the weights a and b of
f(z) = Σ a sin(w z) + b cos(w z). We write that as Σ amplitude cos(w z - phase), so that a value
takes one trigonometric function for each frequency, and a gradient one more.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from botorch_dbe.adapters.known import (
    ChainedTransform,
    FeatureSelector,
    InverseLengthscaleTransform,
    KernelFeatureMap,
    OutputscaleTransform,
    SineCosineTransform,
)
from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.batch_member import BatchMember
from botorch_dbe.gp.pullbacks import Pullback
from botorch_dbe.gp.recognition import Unsupported, recognise

_LINEAR = (InverseLengthscaleTransform, FeatureSelector)
_KNOWN = (*_LINEAR, ChainedTransform, OutputscaleTransform, SineCosineTransform)


@dataclass(frozen=True)
class FourierSums:
    """S paths that share F frequencies, on transformed inputs with d features.

    Attributes:
        xp: The array backend.
        frequencies: `d x F`, with the lengthscales divided out.
        amplitudes: `S x F`.
        phases: `S x F`.
        variance: The prior variance that the features stand for.
    """

    xp: Backend
    frequencies: Array
    amplitudes: Array
    phases: Array
    variance: float

    def __call__(self, Z: Array, paths: Array) -> tuple[Array, Pullback]:
        """`k` values of `k x 1 x d` points, each on the path that its entry of `paths` names."""
        xp = self.xp
        if xp.loops:
            return self._compiled(Z, paths)
        amplitudes = self.amplitudes[paths]
        angles = Z[:, 0] @ self.frequencies
        angles -= self.phases[paths]
        # torch's sine and cosine are vectorized in float64, and NumPy's are not.
        cosines = xp.from_torch(xp.to_torch(angles).cos())

        def pullback(by: Array) -> Array:
            # df/dz = -Σ amplitude sin(w z - phase) w
            sines = xp.from_torch(xp.to_torch(angles).sin())
            sines *= amplitudes
            return (-by[:, None] * (sines @ self.frequencies.T))[:, None]

        return (cosines[:, None] @ amplitudes[..., None])[:, 0, 0], pullback

    def _compiled(self, Z: Array, paths: Array) -> tuple[Array, Pullback]:
        """The same through `native/fourier.h`, which gets the gradients almost for free."""
        given = (Z[:, 0], paths.astype(np.float64), self.frequencies, self.amplitudes, self.phases)
        values, gradients = np.empty(len(Z)), np.empty((len(Z), Z.shape[-1]))
        threads = torch.get_num_threads()
        self.xp.loops.fourier_sums(*map(np.ascontiguousarray, given), values, gradients, threads)
        return values, lambda by: (by[:, None] * gradients)[:, None]

    def on_every_path(self, Z: Array) -> Array:
        """The `S x k` values of `k x 1 x d` points. The paths share their sines and cosines."""
        xp = self.xp
        angles = xp.to_torch(Z[:, 0] @ self.frequencies)
        a, b = self.amplitudes * xp.sin(self.phases), self.amplitudes * xp.cos(self.phases)
        return a @ xp.from_torch(angles.sin()).T + b @ xp.from_torch(angles.cos()).T


def read_fourier_sums(features: Any, weights: Array, member: BatchMember, d: int) -> FourierSums:
    """The sums of BoTorch's feature map `features` with `S x 2F` weights, the sines' first."""
    recognise(features, "feature map", [KernelFeatureMap])
    xp, count = member.xp, features.weight.shape[-2]
    before, after = _steps(features.input_transform), _steps(features.output_transform)
    scalings = [OutputscaleTransform] * (len(after) - 1)
    linear = features.bias is None and all(kind in _LINEAR for kind, _ in before)
    if not linear or [kind for kind, _ in after] != [SineCosineTransform, *scalings]:
        raise Unsupported("the paths' features are not sines and cosines of the inputs")
    # A linear map is known by what it makes of the identity.
    basis = torch.eye(d, dtype=features.weight.dtype, device=features.weight.device)
    for _, step in before:
        basis = step(basis)
    scale = after[0][1].scale
    if scale is not None and scale.numel() != 1:
        raise Unsupported("the paths' features each have a scale of their own")
    factor = 1.0 if scale is None else float(scale)
    for _, step in after[1:]:
        factor *= float(member.of(step.kernel.outputscale)) ** 0.5
    a, b = factor * weights[:, :count], factor * weights[:, count:]
    return FourierSums(
        xp=xp,
        frequencies=member.of(basis @ features.weight.mT, d, count),
        amplitudes=xp.sqrt(a * a + b * b),
        phases=xp.arctan2(a, b),
        variance=count * factor**2,
    )


def _steps(transform: Any) -> list[tuple[type, Any]]:
    """The kind and the module of each step of a feature map's transform, in the order they act."""
    if transform is None:
        return []
    kind = recognise(transform, "transform of features", _KNOWN)
    if kind is ChainedTransform:
        return [step for link in reversed(transform.transforms) for step in _steps(link)]
    return [(kind, transform)]
