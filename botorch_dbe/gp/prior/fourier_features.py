"""Draws from a GP's prior, as weighted sums of random Fourier features.

BoTorch draws F frequencies w, and for each path the weights a and b of
f(z) = Σ a sin(w z) + b cos(w z). We write that as Σ amplitude cos(w z - phase), so that a value
takes one trigonometric function for each frequency, and a gradient one more.
"""

from dataclasses import dataclass

import numpy as np
import torch

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Pullback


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
