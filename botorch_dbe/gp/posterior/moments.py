"""A GP's posterior mean and covariance in closed form, and their pullback.

A pullback takes the derivatives of the acquisition value with respect to a step's results, and
returns those with respect to its inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from botorch_dbe.gp.backend import Array, Backend
from botorch_dbe.gp.posterior import compiled_moments
from botorch_dbe.gp.prior.kernels import Kernel
from botorch_dbe.gp.prior.stationary import COMPILED
from botorch_dbe.gp.pullbacks import Differentiable, added


class Moments(NamedTuple):
    """One output at `b x q` points, or the derivatives with respect to it."""

    mean: Array  # b x q
    covariance: Array  # b x q x q
    # b x q x p: the covariance with the p standard normal variables behind a baseline's samples.
    loadings: Array | None = None


MomentsPullback = Callable[[Moments], Array]


# From mapped points to the rows [μ, v, loadings], the covariance, and the pullback to those points.
Projection = Callable[[Array], tuple[Array, Array, Callable[[Moments], Array | None]]]
_MOST_COMPILED = 640  # Anchors. Products with more stay with BLAS.


class RoundOff(NamedTuple):
    """Multiples of their round-off at precision `epsilon`, by which to move the moments."""

    epsilon: float
    mean: float
    variance: float


@dataclass(frozen=True)
class GaussianProcess:
    """An exact GP, with its outcome transform folded into its constants.

    With z = inputs(x) and the row k = kernel(z, anchors), let [μ, v, loadings] = k matrix. Then
        mean = offset + gain trend(z) + μ,  covariance = prior kernel(z, z') - v v'ᵀ.
    """

    xp: Backend
    input_map: Differentiable
    kernel: Kernel
    inputs: Array  # (n + p) x d: the mapped training inputs, and a baseline's p points
    matrix: Array  # (n + p) x (1 + r + p)
    offset: float
    prior_variance: float
    outcome_scale: float
    prior_mean: Differentiable | None
    noise: Callable[
        [], Differentiable | None
    ]  # Read on demand. Its variance is `gain²` times this.
    baseline: int = 0
    observed: Differentiable | None = None  # The noise, if it is added.
    round_off_shift: RoundOff | None = None

    @cached_property
    def _rows(self) -> Differentiable:
        return self.kernel.against(self.inputs)

    def times(self, factor: float) -> "GaussianProcess":
        return replace(
            self,
            offset=factor * self.offset,
            prior_variance=factor**2 * self.prior_variance,
            outcome_scale=factor * self.outcome_scale,
            matrix=factor * self.matrix,
        )

    def with_baseline(self, points: Array, inverse_root: Array) -> "GaussianProcess":
        """Also give loadings = cov(x, points) L⁻ᵀ, for `p x d` points and `inverse_root` L⁻¹."""
        xp, root, (n, width), p = self.xp, self.matrix[:, 1:], self.matrix.shape, len(points)
        Z = self.input_map(points[None])[0]
        explained = root @ (self._rows(Z)[0][0, :, :n] @ root).T
        matrix = xp.zeros((n + p, width + p))
        matrix[:n, :width] = self.matrix
        matrix[:n, width:] = -explained @ inverse_root.T
        matrix[n:, width:] = self.prior_variance * inverse_root.T
        return replace(self, inputs=xp.concatenate([self.inputs, Z[0]]), matrix=matrix, baseline=p)

    def inverse_lengthscale(self, X: Array) -> Array:
        """The inverse lengthscale of each feature, in the caller's units, near each of `X`."""
        Z, pullback = self.input_map(X)
        return added(pullback(self.xp.zeros_like(Z) + self.kernel.inverse_lengthscale), 0.0 * X)

    @cached_property
    def _projection(self) -> Projection:
        xp, kernel, (n, width), p = self.xp, self.kernel, self.matrix.shape, self.baseline
        if xp.loops and kernel.radial in COMPILED and n <= _MOST_COMPILED:
            constants = kernel.inverse_lengthscale, self.inputs, self.matrix, self.prior_variance, p
            return compiled_moments.projection(xp.loops, COMPILED.index(kernel.radial), *constants)
        rows, matrix, prior_variance = self._rows, self.matrix, self.prior_variance

        def project(Z: Array) -> tuple[Array, Array, Callable[[Moments], Array | None]]:
            (b, q, _), (K, to_Z) = Z.shape, rows(Z)
            projected = xp.product(K.reshape(b * q, -1)[:, :n], matrix).reshape(b, q, width)
            v = projected[..., 1 : width - p]

            def pullback(by: Moments) -> Array | None:
                # With S = by.covariance + its transpose: by_v = -S v.
                both = by.covariance + by.covariance.mT
                columns = [by.mean[..., None], -both * v if q == 1 else -both @ v]
                by_projected = xp.concatenate([*columns, by.loadings] if p else columns, -1)
                by_rows = xp.product(by_projected.reshape(b * q, width), matrix.T)
                return to_Z(
                    xp.concatenate([by_rows.reshape(b, q, n), prior_variance * by.covariance], -1)
                )

            return projected, prior_variance * K[..., n:] - v @ v.mT, pullback

        return project

    def __call__(self, X: Array) -> tuple[Moments, MomentsPullback]:
        xp, p, (Z, to_X) = self.xp, self.baseline, self.input_map(X)
        projected, covariance, to_Z = self._projection(Z)
        mean = projected[..., 0] + self.offset
        if self.prior_mean is not None:
            prior_mean, through_prior_mean = self.prior_mean(Z)
            mean = mean + self.outcome_scale * prior_mean
        if self.observed is not None:
            noise = self.outcome_scale**2 * self.observed(Z)[0]
            covariance = covariance + noise[..., None] * xp.eye(Z.shape[1])
        if self.round_off_shift is not None:
            in_mean, in_variance = self._round_off(self.round_off_shift.epsilon, self._rows(Z)[0])
            mean = mean + self.round_off_shift.mean * in_mean
            covariance = covariance + self.round_off_shift.variance * in_variance * xp.eye(
                Z.shape[1]
            )

        def pullback(by: Moments) -> Array:
            by_Z = to_Z(by)
            if self.prior_mean is not None:
                by_Z = added(by_Z, through_prior_mean(self.outcome_scale * by.mean))
            by_X = None if by_Z is None else to_X(by_Z)
            return xp.zeros_like(X) if by_X is None else by_X

        return Moments(mean, covariance, projected[..., -p:] if p else None), pullback

    def _round_off(self, epsilon: float, K: Array) -> tuple[float, float]:
        """By how much a mean and a variance may be off, if computed with precision `epsilon`."""
        scaled = (self.inputs - self.inputs.mean(0)) * self.kernel.inverse_lengthscale
        in_kernel = 8 * epsilon * (1 + float((scaled * scaled).sum(-1).mean()))
        if self.kernel.cusp:
            in_kernel **= 0.5
        size, split = float(abs(K).max()), self.matrix.shape[1] - self.baseline
        weights, root, loadings = (
            size * float(self.xp.linalg.norm(self.matrix[:, part]))
            for part in (slice(1), slice(1, split), slice(split, None))
        )
        in_variance = size * self.prior_variance + (size * self.prior_variance) ** 0.5 * (
            root + loadings
        )
        return in_kernel * (abs(self.offset) + weights + loadings), in_kernel * in_variance
