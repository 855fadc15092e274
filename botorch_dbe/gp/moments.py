"""The moments stage: a GP's posterior mean and covariance in closed form, and their pullback.

A pullback takes the derivatives of the acquisition value with respect to a step's results, and
returns those with respect to its inputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.kernels import Profile, matern12


class Moments(NamedTuple):
    """One output at `b x q` points, or the derivatives with respect to it."""

    mean: Array  # b x q
    covariance: Array  # b x q x q
    # b x q x p: the covariance with the p standard normal variables behind a baseline's samples.
    loadings: Array | None = None


Pullback = Callable[[Moments], Array]


@dataclass(frozen=True)
class Process:
    """An exact GP, with transforms, lengthscales and output scale folded into its constants.

    With z = x * scale + shift and the row k = profile(|z - anchors|²),
        mean = offset + k weights,  covariance = prior k(z, z') - (k root) (k' root)ᵀ.
    """

    xp: Backend
    profile: Profile
    scale: Array  # d; zero where the kernel ignores an input
    shift: Array  # d
    anchors: Array  # n x d: the scaled training inputs
    offset: float
    prior: float
    weights: Array  # n
    root: Array  # n x r
    # (n + p) x p, once a baseline's p points have joined the anchors: loadings = k to_loadings.
    to_loadings: Array | None = None

    @cached_property
    def _expanded(self) -> tuple[Array, Array, Array]:
        """For |z - a|² = -2 z a + |a|² + z² 1. On few rows a product is quicker than `sum`."""
        ones = self.xp.ones_like(self.scale)[:, None]
        return -2.0 * self.anchors.T, (self.anchors * self.anchors).sum(-1), ones

    @cached_property
    def _anchors_and_ones(self) -> Array:
        return self.xp.concatenate([self.anchors, self.xp.ones_like(self.anchors[:, :1])], 1)

    def _row(self, z: Array) -> tuple[Array, Callable[[], Array]]:
        cross, norms, ones = self._expanded
        r2 = z @ cross
        r2 += norms
        r2 += (z * z) @ ones
        return self.profile(self.xp, r2)

    def times(self, factor: float) -> "Process":
        return replace(
            self,
            offset=factor * self.offset,
            prior=factor**2 * self.prior,
            weights=factor * self.weights,
            root=factor * self.root,
        )

    def with_baseline(self, points: Array, inverse_root: Array) -> "Process":
        """Also give loadings = cov(x, points) L⁻ᵀ, for `p x d` points and `inverse_root` L⁻¹."""
        z = points * self.scale + self.shift
        explained = self.root @ (self._row(z)[0] @ self.root).T
        return replace(
            self,
            anchors=self.xp.concatenate([self.anchors, z]),
            to_loadings=self.xp.concatenate(
                [-explained @ inverse_root.T, self.prior * inverse_root.T]
            ),
        )

    def round_off(self, epsilon: float) -> tuple[float, float]:
        """By how much a mean and a variance may be off, if computed with precision `epsilon`."""
        in_kernel = 8 * epsilon * (1 + float(self._expanded[1].mean()))
        if self.profile is matern12:  # Linear in the distance, which is the root of the error.
            in_kernel **= 0.5
        norm = self.xp.linalg.norm
        in_loadings = 0.0 if self.to_loadings is None else float(norm(self.to_loadings))
        in_mean = abs(self.offset) + float(norm(self.weights)) + in_loadings
        in_variance = self.prior + self.prior**0.5 * (float(norm(self.root)) + in_loadings)
        return in_kernel * in_mean, in_kernel * in_variance

    def __call__(self, X: Array) -> tuple[Moments, Pullback]:
        b, q, d = X.shape
        n = len(self.weights)
        points = X * self.scale + self.shift
        z = points.reshape(b * q, d)
        row, slope = self._row(z)
        k = row if self.to_loadings is None else row[:, :n]
        mean = (k @ self.weights + self.offset).reshape(b, q)
        v = self.xp.product(k, self.root).reshape(b, q, -1)
        if q == 1:
            covariance = self.prior - v @ v.mT
        else:
            gram = points @ points.mT
            norms = gram.diagonal(0, -2, -1)  # From the same product, so that r² is 0 there.
            within, within_slope = self.profile(
                self.xp, norms[:, None] + norms[..., None] - 2 * gram
            )
            covariance = self.prior * within - v @ v.mT
        loadings = (
            None
            if self.to_loadings is None
            else self.xp.product(row, self.to_loadings).reshape(b, q, -1)
        )

        def pullback(by: Moments) -> Array:
            # With S = by.covariance + its transpose: by_v = -S v, and by_k = by_v rootᵀ +
            # by.mean weightsᵀ. Each kernel entry then adds by_k g (anchor - z) to by_z.
            both = by.covariance + by.covariance.mT
            minus_by_v = (both * v if q == 1 else both @ v).reshape(b * q, -1)
            by_k = by.mean.reshape(-1, 1) * self.weights - self.xp.product(minus_by_v, self.root.T)
            if self.to_loadings is None or by.loadings is None:
                by_row = by_k
            else:
                by_row = self.xp.product(by.loadings.reshape(b * q, -1), self.to_loadings.T)
                by_row[:, :n] += by_k
            by_row *= slope()
            sums = by_row @ self._anchors_and_ones
            by_z = (sums[:, :d] - sums[:, d:] * z).reshape(b, q, d)
            if q > 1:
                pull = self.prior * both * within_slope()
                by_z += pull @ points - pull.sum(-1)[..., None] * points
            return by_z * self.scale

        return Moments(mean, covariance, loadings), pullback


@dataclass(frozen=True)
class Output:
    """One output of a posterior: a process, or a sum of independent ones."""

    parts: Sequence[Process]

    @property
    def width(self) -> int:
        """The length of a point's longest kernel row."""
        return max(len(part.anchors) for part in self.parts)

    def with_baseline(self, points: Array, inverse_root: Array) -> "Output":
        return Output([part.with_baseline(points, inverse_root) for part in self.parts])

    def __call__(self, X: Array) -> tuple[Moments, Pullback]:
        if len(self.parts) == 1:
            return self.parts[0](X)
        moments, pullbacks = zip(*(part(X) for part in self.parts))
        total = Moments(*(None if terms[0] is None else sum(terms) for terms in zip(*moments)))
        return total, lambda by: sum(pullback(by) for pullback in pullbacks)


@dataclass(frozen=True)
class Nudged(Output):
    """An output whose means and variances are moved by multiples of their round-off."""

    epsilon: float
    multiples: tuple[float, float]

    def __call__(self, X: Array) -> tuple[Moments, Pullback]:
        (mean, covariance, loadings), pullback = super().__call__(X)
        for part in self.parts:
            in_mean, in_variance = part.round_off(self.epsilon)
            mean = mean + self.multiples[0] * in_mean
            covariance = covariance + self.multiples[1] * in_variance * part.xp.eye(X.shape[1])
        return Moments(mean, covariance, loadings), pullback
