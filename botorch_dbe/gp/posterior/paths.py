"""Sample paths of a GP's posterior, as BoTorch has drawn them, with their gradients.

By Matheron's rule a path is mean(z) + prior(z) + k(z, Z) v: a draw from the prior, and an update
that is a kernel expansion around the training or inducing points Z. Nothing here is random.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.pullbacks import Differentiable, Pullback, added


@dataclass(frozen=True)
class FourierSums:
    """S paths that share F frequencies, on transformed inputs with d features.

    They are draws from the prior. BoTorch draws the frequencies w, and for each path the weights a
    and b of f(z) = Σ a sin(w z) + b cos(w z). We write that as Σ amplitude cos(w z - phase), so
    that a value takes one trigonometric function for each frequency, and a gradient one more.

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


@dataclass(frozen=True)
class ProcessPaths:
    """S paths of one GP: one output of one member of a batch. A path is offset + scale f.

    Attributes:
        input_map: The input transforms.
        prior: The draws from the prior.
        kernel: From transformed points to their `k x 1 x (n + 1)` kernel values.
        weights: `S x (n + 1)`: v, and a zero for a point's kernel value with itself.
        prior_mean: The part of the prior mean that is not constant, if any.
        offsets: `S`, the constant mean after the outcome transform.
        scale: The outcome transform's scale.
    """

    input_map: Differentiable
    prior: FourierSums
    kernel: Differentiable
    weights: Array
    prior_mean: Differentiable | None
    offsets: Array
    scale: float

    def __call__(self, X: Array, paths: Array) -> tuple[Array, Pullback]:
        """`k` values of `k x 1 x d` points, each on the path that its entry of `paths` names."""
        Z, to_points = self.input_map(X)
        prior, through_prior = self.prior(Z, paths)
        K, through_kernel = self.kernel(Z)
        weights = self.weights[paths]
        f = prior + (K[:, 0] * weights).sum(-1)
        through_mean = None
        if self.prior_mean is not None:
            mean, through_mean = self.prior_mean(Z)
            f = f + mean[:, 0]

        def pullback(by: Array) -> Array | None:
            # by_f = scale by, and by_K = by_f v
            by_f = self.scale * by
            by_Z = added(through_prior(by_f), through_kernel((by_f[:, None] * weights)[:, None]))
            if through_mean is not None:
                by_Z = added(by_Z, through_mean(by_f[:, None]))
            return to_points(by_Z)

        return self.offsets[paths] + self.scale * f, pullback

    def on_every_path(self, X: Array) -> Array:
        """The `S x k` values of `k x 1 x d` points."""
        Z, _ = self.input_map(X)
        f = self.prior.on_every_path(Z) + self.weights @ self.kernel(Z)[0][:, 0].T
        if self.prior_mean is not None:
            f = f + self.prior_mean(Z)[0][:, 0]
        return self.offsets[:, None] + self.scale * f


@dataclass(frozen=True)
class SamplePaths:
    """S paths for each of a model's m outputs, and for each member of its batch or ensemble.

    Attributes:
        xp: The array backend.
        dtype: The model's own dtype.
        outputs: For each output, the paths of each member.
        untransforms: Outcome transforms that are not affine, each with the outputs that it undoes.
    """

    xp: Backend
    dtype: torch.dtype
    outputs: Sequence[Sequence[ProcessPaths]]
    untransforms: Sequence[tuple[slice, Differentiable]]

    @property
    def chunk(self) -> int:
        """How many points fit the backend's memory budget."""
        first = self.outputs[0][0]
        width = max(first.prior.phases.shape[1], first.weights.shape[1])
        return max(self.xp.chunk_elements // width, 16)

    def __call__(self, X: Array, paths: Array, members: Any = None) -> tuple[Array, Pullback]:
        """The `k x m` values of `k x 1 x d` points, each on its own path only.

        `paths` has the `k` numbers of their paths. If the model has members, `members` has the
        `k x m` numbers of those. It is a NumPy array, whatever the backend.
        """
        xp = self.xp
        Y = xp.zeros((len(X), len(self.outputs)))
        parts = []
        for j, output in enumerate(self.outputs):
            for process, rows, own in self._by_member(output, paths, members, j):
                Y[rows, j], back = process(X[rows], own)
                parts.append((rows, j, back))
        untransformed = []
        for columns, untransform in self.untransforms:
            Y[:, columns], back = untransform(1.0 * Y[:, columns])  # A copy, which it may keep.
            untransformed.append((columns, back))

        def pullback(by: Array) -> Array:
            for columns, back in untransformed:
                by = 1.0 * by
                by[:, columns] = back(by[:, columns])
            by_X = xp.zeros(X.shape)
            for rows, j, back in parts:
                by_X[rows] = added(by_X[rows], back(by[rows, j]))
            return by_X

        return Y, pullback

    def on_every_path(self, X: Array) -> Array:
        """The `S x members x k x m` values of `k x 1 x d` points."""
        xp = self.xp
        each = [xp.stack([one.on_every_path(X) for one in output], 1) for output in self.outputs]
        values = xp.stack(each, -1)
        Y = values.reshape(-1, len(each))
        for columns, untransform in self.untransforms:
            Y[:, columns], _ = untransform(1.0 * Y[:, columns])
        return Y.reshape(values.shape)

    def _by_member(
        self, output: Sequence[ProcessPaths], paths: Array, members: Any, j: int
    ) -> list[tuple[ProcessPaths, Any, Array]]:
        """The members that have points for output j, with the rows and the paths of those."""
        if len(output) == 1:
            return [(output[0], slice(None), paths)]
        present = np.unique(members[:, j]).tolist()
        rows = [self.xp.from_numpy(np.flatnonzero(members[:, j] == i)) for i in present]
        return [(output[i], at, paths[at]) for i, at in zip(present, rows)]
